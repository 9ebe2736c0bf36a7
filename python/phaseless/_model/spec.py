"""What the user asks of the model: `fit`, `noise` and `saturation`."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._base.validation import check_choice, check_number
from .noise import AMPLITUDE_NOISE, READ_NOISE, SHOT_NOISE, Noise
from .parameters import Parameter

# The law, or None to choose it, and whether outliers are looked for.
NOISES: dict[str, tuple[Noise | None, bool]] = {
    "auto": (None, True),
    "amplitude": (AMPLITUDE_NOISE, False),
    "poisson": (SHOT_NOISE, False),
    "intensity": (READ_NOISE, False),
    "robust": (AMPLITUDE_NOISE, True),
}
JUST_BELOW = 1 - 1e-6  # so that rounding keeps a saturated value at the ceiling
FITS = (
    "background",
    "gain",
    "blur",
    "gamma",
    "reference",
    "response",
    "probe",
    "pupil",
    "positions",
    "shifts",
    "distances",
    "focus",
)


def ceiling_of(saturation: Any, intensity: bool) -> float:
    if saturation is None:
        return math.inf
    check_number("saturation", saturation)
    return float(saturation) ** (0.5 if intensity else 1) * JUST_BELOW


@dataclass(frozen=True)
class ModelSpec:
    noise: Noise | None
    finds_outliers: bool
    names: tuple[str, ...]  # of what is to be fitted in any case
    finds_parameters: bool  # whether to add what the data show
    ceiling: float  # the amplitude at which y saturates
    precision: float  # to which a noisy fit is polished, where that is finer than the noise calls for
    parameters: tuple[Parameter, ...] = ()  # those of the names, once A is known
    may_share: bool = True  # one chunk of signals decides what all share
    finds_readout: bool = True
    intensity: bool = True  # what y is said to hold
    may_restart: bool = False  # with a reference, which the pipeline then adds

    @classmethod
    def parse(
        cls, fit: Any, noise: Any, saturation: Any, tol: float | None, *, intensity: bool, automatic: bool
    ) -> "ModelSpec":
        """A published method stays as published, so "auto" means nothing unless the method is `automatic`."""
        check_choice("noise", noise, NOISES)
        if not isinstance(fit, str | list | tuple | set | frozenset):
            raise TypeError(f'fit is of type {type(fit).__name__}; it must be "auto" or a list of names')
        names = [fit] if isinstance(fit, str) else list(fit)
        for name in names:
            check_choice("fit" if isinstance(fit, str) else "a name in fit", name, ("auto", *FITS))
        return cls(
            *NOISES["amplitude" if noise == "auto" and not automatic else noise],
            tuple(each for each in FITS if each in names),
            automatic and "auto" in names,
            ceiling_of(saturation, intensity),
            math.inf if tol is None else tol,
            intensity=intensity,
        )

    @property
    def finds_reference(self) -> bool:
        return self.finds_parameters and self.may_restart and "reference" not in self.names

    @property
    def robust(self) -> bool:
        """Whether the user expects outliers."""
        return self.noise is not None and self.finds_outliers

    @property
    def explicit(self) -> bool:
        """Whether even an exact fit of the plain model has to go on to another."""
        other_noise = self.robust or (self.noise is not None and self.noise.on_intensities)
        return bool(self.names) or self.ceiling < math.inf or other_noise

    def for_later_chunks(self) -> "ModelSpec":
        own = tuple(each for each in self.parameters if not each.shared)
        return replace(self, parameters=own, may_share=False, finds_readout=False)
