"""The words of a result: what happened, and what to try."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._base.arrays import Array
from .._maps import LinearMap
from .._result import Status, succeeded

POOR_FIT = 0.05  # a residual that a wrong model explains as well as noise does


class Doubt(IntEnum):
    """Why a status was given, where the status alone does not say."""

    NONE = 0
    FEW = 1
    DEPENDENT = 2
    OPERATOR = 3
    CHANCE = 4
    INTENSITIES = 5
    UNCHECKED = 6
    SWAMPED = 7
    RIVAL = 8
    COMPLEX = 9


_BY_STATUS = {
    Status.EXACT: "x fits the data to a residual of {residual}.",
    Status.FITTED: "Starts of different kinds agree on this fit, which leaves a residual of {residual}.",
    Status.STATIONARY: (
        "Progress ended at a residual of {residual}, and nothing confirms that this is the best fit."
    ),
    Status.LIMIT: (
        "max_iter or max_seconds ran out at a residual of {residual}. Raise it, or pass x as init."
    ),
    Status.DIVERGED: (
        "The iterates blew up, so x is the best finite one. Take a smaller step, or method='auto'."
    ),
    Status.STOPPED: "Stopped on request at a residual of {residual}. To carry on, pass x as init.",
}

_BY_DOUBT = {
    Doubt.FEW: (
        "There are too few distinct good measurements to determine x: it takes more than {limit} for each "
        "unknown, and {enough} to be safe. Add measurements, or give a support as the constraint."
    ),
    Doubt.DEPENDENT: (
        "The data do not determine x: A has dependent columns (or nearly so), too few independent rows, "
        "or groups of unknowns that no measurement links. Drop or merge such unknowns, or add measurements "
        "that tell them apart."
    ),
    Doubt.OPERATOR: "The data cannot determine x: {non_uniqueness}. Add masks or planes.",
    Doubt.CHANCE: (
        "A residual of {residual} proves nothing with this number of measurements: unrelated signals fit "
        "as well. Add measurements, or lower the noise or tol."
    ),
    Doubt.INTENSITIES: (
        "A residual of {residual} is left, and the square root of y would fit far better: if y holds "
        "intensities, pass intensity=True."
    ),
    Doubt.UNCHECKED: (
        "x fits to a residual of {residual}, but the solve ended before the check that it is the only "
        "fit. Pass x as init to finish."
    ),
    Doubt.COMPLEX: "A residual of {residual} is left, and a complex x would fit far better.",
    Doubt.RIVAL: (
        "A clearly different x fits as well as this one, to a residual of {residual}: A has a symmetry. Add "
        "measurements of another kind, such as random patterns."
    ),
    Doubt.SWAMPED: (
        "x fits to a residual of {residual}, but noise of that size may make up a third of x or more: some "
        "columns of A are weak or nearly dependent. Drop or merge those unknowns, or add measurements."
    ),
}


@dataclass(frozen=True)
class Messenger:
    linear_map: LinearMap
    intensity: bool  # as the user gave it
    searched: bool  # other starts have been tried already

    def compose(self, status: Array, doubt: Array, residual: Array, untouched: int) -> str:
        """One message for all signals."""
        parts = []
        for name, reason in sorted(set(zip(status.tolist(), doubt.tolist(), strict=True))):
            group = (status == name) & (doubt == reason)
            count = "" if len(status) == 1 else f"{np.count_nonzero(group)} of {len(status)} signals {name}: "
            parts.append(
                count + self._explain(Status(name), Doubt(reason), float(np.median(residual[group])))
            )
        if untouched:
            parts.append(f"No good measurement touches {untouched} of the unknowns; they are returned as 0.")
        if succeeded(status).any():
            if self.linear_map.has_twins:
                parts.append("A is real, so x and its complex conjugate fit equally well.")
            parts.append(self.linear_map.trivial_ambiguities)
        return " ".join(filter(None, parts))

    def _explain(self, status: Status, doubt: Doubt, residual: float) -> str:
        limit = 2 if self.linear_map.complex_signal else 1
        text = (_BY_DOUBT[doubt] if doubt else _BY_STATUS[status]).format(
            residual=f"{residual:.2g}",
            non_uniqueness=self.linear_map.non_uniqueness,
            limit=limit,
            enough=2 * limit,
        )
        if status == Status.STATIONARY and not doubt:
            text += (
                " More measurements would help most."
                if self.searched
                else " method='auto' tries other starts."
            )
        if status in (Status.STATIONARY, Status.LIMIT, Status.FITTED) and residual > POOR_FIT:
            if not self.intensity and doubt != Doubt.INTENSITIES:
                text += " If y holds intensities, pass intensity=True."
            if not self.linear_map.complex_signal:
                text += ' If x may be complex, pass field="complex".'
        return text
