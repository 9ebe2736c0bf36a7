"""The words of a result: what happened, and what to try."""

from dataclasses import dataclass

import numpy as np

from .._base import thresholds
from .._base.arrays import Array
from .._base.status import Status, succeeded
from .._maps import LinearMap
from . import twins
from .checks import CHECKS
from .judge import NO_DOUBT, UNCHECKED

_BY_STATUS = {
    Status.EXACT: "x fits the data to a residual of {residual}.",
    Status.FITTED: "This is the best fit, and it leaves a residual of {residual}.",
    Status.LIMIT: (
        "max_iter or max_seconds ran out at a residual of {residual}. Raise it, or pass the result as init."
    ),
    Status.DIVERGED: (
        "The iterates blew up, so x is the best finite one. Take a smaller step, or method='auto'."
    ),
    Status.STOPPED: "Stopped on request at a residual of {residual}. To carry on, pass the result as init.",
}

_AS_INTENSITIES = "If y holds intensities, pass intensity=True."
_AS_AMPLITUDES = 'If y holds amplitudes, leave out intensity=True; if the camera has a gamma, fit "gamma".'
_WEAK = (
    ("some columns of A are weak or nearly dependent", "Drop or merge those unknowns, or add measurements."),
    ("the frames show too little of some of its detail", "Add light, or frames that differ from these."),
)
_UNCHECKED = (
    "x fits to a residual of {residual}, but the solve ended before the check that it is the only fit. "
    "Pass the result as init to finish."
)


@dataclass(frozen=True)
class Messenger:
    linear_map: LinearMap
    intensity: bool  # as the user gave it
    searched: bool  # other starts have been tried already
    with_prior: bool
    advice: str  # where held-out data are predicted badly

    def compose(
        self,
        status: Array,
        doubt: Array,
        residual: Array,
        ample: Array,
        untouched: int,
        terms: dict[str, str],
    ) -> str:
        """One message for all signals. `ample` marks those that more measurements would not help."""
        parts = []
        for name, reason in sorted(set(zip(status.tolist(), doubt.tolist(), strict=True))):
            group = (status == name) & (doubt == reason)
            count = "" if len(status) == 1 else f"{np.count_nonzero(group)} of {len(status)} signals {name}: "
            typical = float(residual[0] if len(status) == 1 else np.median(residual[group]))
            parts.append(count + self._explain(name, reason, typical, bool(ample[group].all()), terms))
        parts.append(terms.get("unexplained", ""))
        if untouched:
            parts.append(f"No good measurement touches {untouched} of the unknowns; they are returned as 0.")
        if succeeded(status).any():
            if self.linear_map.has_twins:
                parts.append("A is real, so x and its complex conjugate fit equally well.")
            parts.append("" if self.with_prior else self.linear_map.trivial_ambiguities)
        return " ".join(filter(None, parts))

    def _explain(
        self, status: Status, doubt: int, residual: float, ample: bool, terms: dict[str, str]
    ) -> str:
        if doubt in (NO_DOUBT, UNCHECKED):
            text = _BY_STATUS[status] if doubt == NO_DOUBT else _UNCHECKED
        else:
            text = terms.get("own_words") or f"{CHECKS[doubt].cause} {CHECKS[doubt].remedy}"
        text += "" if "{prediction}" in text or not terms.get("prediction") else " {prediction}"
        text = text.format(residual=f"{residual:.2g}", **self._terms(ample) | terms).replace(
            "{advice}", self.advice
        )
        hints = [] if self.intensity else [_AS_INTENSITIES]
        hints += [] if self.linear_map.complex_signal else ['If x may be complex, pass field="complex".']
        poor = status in (Status.STATIONARY, Status.LIMIT) and residual > thresholds.SUSPECT_RESIDUAL
        return " ".join([text, *(hint for hint in hints if poor and hint not in text)])

    def _terms(self, ample: bool) -> dict[str, object]:
        """What the checks' words may refer to."""
        limit, centered = 2 if self.linear_map.complex_signal else 1, self.linear_map.centered
        further = (
            "There are enough measurements, so check A and the model."
            if ample
            else "More measurements would help most."
        )
        return {
            "non_uniqueness": self.linear_map.non_uniqueness,
            "twin_remedy": twins.remedy(self.linear_map),
            "limit": limit,
            "enough": 2 * limit,
            "weak": _WEAK[self.linear_map.framed][0],
            "more_signal": _WEAK[self.linear_map.framed][1],
            "further": further if self.searched else "method='auto' tries other starts.",
            "more_data": "" if ample else " If these are right, add measurements.",
            "other_power": f"the square{'' if self.intensity else ' root'} of y would fit far better",
            "power_remedy": _AS_AMPLITUDES if self.intensity else _AS_INTENSITIES,
            "frames_centre": "in a corner" if centered else "at the centre, as cameras store them",
            "other_centered": not centered,
        }
