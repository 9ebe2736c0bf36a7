"""What the user asks of the model: `fit`, `noise` and `saturation`."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._base.validation import check_choice, check_number
from .._maps import LinearMap
from .modulator import Response
from .parameters import BACKGROUND, GAIN, Parameter

NOISES = ("auto", "amplitude", "poisson", "intensity", "robust")
JUST_BELOW = 1 - 1e-6  # so that rounding keeps a saturated value at the ceiling
FITS = ("background", "gain", "reference", "response", "probe", "pupil", "positions")


def ceiling_of(saturation: Any, intensity: bool) -> float:
    if saturation is None:
        return math.inf
    check_number("saturation", saturation)
    return float(saturation) ** (0.5 if intensity else 1) * JUST_BELOW


@dataclass(frozen=True)
class Wishes:
    noise: str
    names: tuple[str, ...]  # of what is to be fitted in any case
    finds_parameters: bool  # whether to add what the data show
    ceiling: float  # the amplitude at which y saturates
    precision: float  # to which a noisy fit is polished, where that is finer than the noise calls for
    parameters: tuple[Parameter, ...] = ()  # those of the names, once A is known
    may_share: bool = True  # one chunk of signals decides what all share

    @classmethod
    def parse(
        cls, fit: Any, noise: Any, saturation: Any, tol: float | None, *, intensity: bool, automatic: bool
    ) -> "Wishes":
        """A published method stays as published, so "auto" means nothing unless the method is `automatic`."""
        check_choice("noise", noise, NOISES)
        if not isinstance(fit, str | list | tuple | set | frozenset):
            raise TypeError(f'fit is of type {type(fit).__name__}; it must be "auto" or a list of names')
        names = [fit] if isinstance(fit, str) else list(fit)
        for name in names:
            check_choice("fit" if isinstance(fit, str) else "a name in fit", name, ("auto", *FITS))
        ceiling = ceiling_of(saturation, intensity)
        noise = "amplitude" if noise == "auto" and not automatic else noise
        return cls(
            noise,
            tuple(each for each in FITS if each in names),
            automatic and "auto" in names,
            ceiling,
            math.inf if tol is None else tol,
        )

    @property
    def explicit(self) -> bool:
        """Whether even an exact fit of the plain model has to go on to another."""
        return bool(self.names) or self.ceiling < math.inf or self.noise not in ("auto", "amplitude")

    def for_map(self, linear_map: LinearMap, signals: int) -> "Wishes":
        """Raises ValueError if something cannot be fitted with this A."""
        parameters: list[Parameter] = []
        for name in self.names:
            if name == "background":
                parameters.append(BACKGROUND)
            elif name == "gain":
                if signals * linear_map.pixels < 2:
                    raise ValueError(
                        'fit names "gain", but each exposure has one measurement, which any gain would '
                        "explain; it takes frames, or several signals that share the rows of A"
                    )
                parameters.append(GAIN)
            elif name == "response":
                parameters.append(Response.of(linear_map, "reference" in self.names))
            elif name != "reference":  # which is part of the map
                raise ValueError(f"fit names {name!r}, which this A does not have")
        return replace(self, parameters=tuple(parameters))

    def for_later_chunks(self) -> "Wishes":
        return replace(
            self, parameters=tuple(each for each in self.parameters if not each.shared), may_share=False
        )
