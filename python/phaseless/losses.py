"""Losses for `Objective`. Each is the mean, over the good measurements, of a term in u = A z and y."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._backends.protocol import Kind, Pointwise
from ._base.arrays import Array, ratio
from ._base.validation import as_array, check_choice, check_function, check_number, name_of

__all__ = ["Amplitude", "Custom", "Intensity", "Loss", "Poisson", "Robust", "SmoothedAmplitude"]

_NUDGE = 6e-6  # the relative step at which a central difference is most accurate


class Loss(ABC):
    """The base of the settings objects here. It is not for subclassing: `Custom` takes your own loss.

    Example:
        >>> isinstance(phaseless.losses.Poisson(), phaseless.losses.Loss)
        True
    """

    @abstractmethod
    def _pointwise(self) -> Pointwise: ...


@dataclass(frozen=True)
class SmoothedAmplitude(Loss):
    """`"saf"`: `(gamma(t) - 1)**2 * y**2 / 2` at `t = abs(u) / y`.

    `gamma(t)` is t above `beta`, which gives the amplitude loss, and `t**2 / (2 * beta) + beta / 2` below.

    Args:
        beta: Where the rounding begins, above 0 and at most 1.

    Example:
        >>> phaseless.Objective(np.eye(1), [1.0], phaseless.losses.SmoothedAmplitude(beta=1))([0.0])[0]
        0.125
    """

    beta: float = 0.5

    def __post_init__(self) -> None:
        check_number("beta", self.beta, 0, 1)

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.SMOOTHED_AMPLITUDE, self.beta)


@dataclass(frozen=True)
class Amplitude(Loss):
    """`"amplitude"`: `(abs(u) - y)**2 / 2`.

    Example:
        >>> phaseless.Objective(np.eye(1), [1.0], phaseless.losses.Amplitude())([3.0])
        (2.0, array([2.]))
    """

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.AMPLITUDE)


@dataclass(frozen=True)
class Intensity(Loss):
    """`"intensity"`: `(abs(u)**2 - y**2)**2 / 4`.

    Example:
        >>> phaseless.Objective(np.eye(1), [1.0], phaseless.losses.Intensity())([3.0])
        (16.0, array([24.]))
    """

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.INTENSITY)


@dataclass(frozen=True)
class Poisson(Loss):
    """`"poisson"`: `(I - c + c * log(c / I)) / 4`, where I is the predicted intensity and c the measured one.

    Args:
        offset: Added to both. For a variance `a + b * I` it is `a / b`; the default suits counts of photons.

    Example:
        >>> loss = phaseless.losses.Poisson(offset=1)
        >>> round(phaseless.Objective(np.eye(1), [0], loss, intensity=True)([1.0])[0], 3)
        0.077
    """

    offset: float = 0.3

    def __post_init__(self) -> None:
        check_number("offset", self.offset)

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.POISSON, self.offset)


@dataclass(frozen=True)
class Robust(Loss):
    """`scale**2 * log(1 + 2 * t / scale**2) / 2`, where t is the term of `SmoothedAmplitude`.

    Args:
        scale: An amplitude. A residual far beyond it hardly pulls.
        beta: As in `SmoothedAmplitude`.

    Example:
        >>> objective = phaseless.Objective(np.eye(1), [1.0], phaseless.losses.Robust(scale=1))
        >>> objective([101.0])[1].round(3)
        array([0.01])
    """

    scale: float
    beta: float = 0.5

    def __post_init__(self) -> None:
        check_number("scale", self.scale)
        check_number("beta", self.beta, 0, 1)

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.CAUCHY, self.beta, self.scale)


@dataclass(frozen=True, repr=False)
class Custom(Loss):
    """Your own loss.

    Args:
        f: `f(intensity, measured)` returns the terms and their slopes by `intensity`, entry by entry. It gets
            flat float64 arrays with the predicted and the measured intensities of some good measurements.

    Example:
        >>> def squares(intensity, measured):
        ...     return (intensity - measured) ** 2, 2 * (intensity - measured)
        >>> phaseless.Objective(np.eye(1), [1.0], phaseless.losses.Custom(squares))([2.0])
        (9.0, array([24.]))
    """

    f: Callable[[Array, Array], tuple[ArrayLike, ArrayLike]]

    def __post_init__(self) -> None:
        check_function("f", self.f)

    def __repr__(self) -> str:
        return f"Custom({name_of(self.f)})"

    def _pointwise(self) -> Pointwise:
        raise TypeError("the kernels cannot call a Custom loss")

    def _terms(self, intensity: Array, measured: Array) -> tuple[Array, Array]:
        """And their slopes."""
        if not len(intensity):
            return intensity, intensity
        with np.errstate(all="ignore"):
            pair = self.f(intensity.copy(), measured.copy())
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"f returned {type(pair).__name__}; it must return a pair, (terms, slopes)")
        terms, slopes = map(as_array, pair)
        for name, array in ("terms", terms), ("slopes", slopes):
            if array.dtype.kind not in "biuf" or array.shape != intensity.shape:
                raise ValueError(
                    f"f returned {name} of dtype {array.dtype} and shape {array.shape}; they must be real, "
                    f"with one for each intensity, {intensity.shape}"
                )
        # A loss on amplitudes has no slope in the dark, where the gradient is 0 all the same.
        slopes = np.where((intensity == 0) & ~np.isfinite(slopes), 0.0, slopes)
        if (undefined := (np.isnan(terms) | np.isnan(slopes)) & np.isfinite(intensity)).any():
            i = np.argmax(undefined)
            raise ValueError(
                f"f returned NaN for an intensity of {intensity[i]:g} and a measured one of {measured[i]:g}"
            )
        return terms, slopes

    def _curvatures(self, intensity: Array, measured: Array) -> Array:
        above, below = (self._terms(intensity * (1 + each), measured)[1] for each in (_NUDGE, -_NUDGE))
        return ratio(above - below, 2 * _NUDGE * intensity)

    def _slopes_by_amplitude(self, intensity: Array, y: Array) -> Array:
        """By the measured one, which is not negative."""
        step = _NUDGE * (y + 1e-3 * np.sqrt(intensity))
        high, low = y + step, np.maximum(y - step, 0)
        return ratio(self._terms(intensity, high**2)[0] - self._terms(intensity, low**2)[0], high - low)


_BY_NAME = {
    "saf": SmoothedAmplitude(),
    "amplitude": Amplitude(),
    "intensity": Intensity(),
    "poisson": Poisson(),
}


def _resolve(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if callable(loss):
        raise TypeError("loss is a function; pass losses.Custom(function)")
    check_choice("loss", loss, _BY_NAME)
    return _BY_NAME[loss]
