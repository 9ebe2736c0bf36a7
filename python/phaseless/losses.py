"""Losses for `Objective`. Each is the mean, over the good measurements, of a term in u = A z and y."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ._backends.protocol import Kind, Pointwise
from ._base.validation import check_choice, check_number

__all__ = ["Amplitude", "Intensity", "Loss", "SmoothedAmplitude"]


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


_BY_NAME = {"saf": SmoothedAmplitude(), "amplitude": Amplitude(), "intensity": Intensity()}


def _resolve(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    check_choice("loss", loss, _BY_NAME)
    return _BY_NAME[loss]
