"""Losses for `Objective`. Each is the mean, over the good measurements, of a term in u = A z and y."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ._backends.protocol import Kind, Pointwise
from ._base.validation import check_choice, check_number

__all__ = ["Amplitude", "Intensity", "Loss", "Poisson", "Robust", "SmoothedAmplitude"]


class Loss(ABC):
    """The base of the settings objects below. It is not for subclassing: a loss lives in the kernels."""

    @abstractmethod
    def _pointwise(self) -> Pointwise: ...


@dataclass(frozen=True)
class SmoothedAmplitude(Loss):
    """`"saf"`: (gamma(t) - 1)^2 y^2 / 2 at t = |u| / y, where gamma(t) is t above `beta`, and
    t^2 / (2 beta) + beta / 2 below."""

    beta: float = 0.5

    def __post_init__(self) -> None:
        check_number("beta", self.beta, 0, 1)

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.SMOOTHED_AMPLITUDE, self.beta)


@dataclass(frozen=True)
class Amplitude(Loss):
    """`"amplitude"`: (|u| - y)^2 / 2."""

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.AMPLITUDE)


@dataclass(frozen=True)
class Intensity(Loss):
    """`"intensity"`: (|u|^2 - y^2)^2 / 4."""

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.INTENSITY)


@dataclass(frozen=True)
class Poisson(Loss):
    """`"poisson"`: (I - c + c log(c / I)) / 4, where I and c are the predicted and the measured intensity,
    each plus `offset`. For a variance a + b I the offset is a / b; the default suits counts of photons."""

    offset: float = 0.3

    def __post_init__(self) -> None:
        check_number("offset", self.offset)

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.POISSON, self.offset)


@dataclass(frozen=True)
class Robust(Loss):
    """scale^2 log(1 + 2 t / scale^2) / 2, where t is the term of `SmoothedAmplitude(beta)`: a residual far
    beyond `scale`, which is an amplitude, hardly pulls."""

    scale: float
    beta: float = 0.5

    def __post_init__(self) -> None:
        check_number("scale", self.scale)
        check_number("beta", self.beta, 0, 1)

    def _pointwise(self) -> Pointwise:
        return Pointwise.of(Kind.CAUCHY, self.beta, self.scale)


_BY_NAME = {
    "saf": SmoothedAmplitude(),
    "amplitude": Amplitude(),
    "intensity": Intensity(),
    "poisson": Poisson(),
}


def _resolve(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    check_choice("loss", loss, _BY_NAME)
    return _BY_NAME[loss]
