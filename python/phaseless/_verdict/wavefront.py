"""What speaks for a pupil of a few modes: it leaves only noise, noise hardly moves it, and it has no twin."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio
from .._base.filters import blurred
from .._model.wavefront import LEVEL, Wavefront
from .case import Case, Evidence


def _residuals(problem: Wavefront, z: Array) -> tuple[Array, Array, Array]:
    """Over the root of their variance; that; and the light. All are 0 where nothing was measured."""
    predicted, present = problem.predicted(z).astype(float), problem.present
    variance = np.maximum(predicted + problem.offset, problem.floor)
    light = predicted - problem.rows(z)[0, LEVEL]
    return (predicted - problem.counts) * present / np.sqrt(variance), variance, light.clip(0) * present


def dispersion(problem: Wavefront, z: Array) -> float:
    """The variance of the residuals over the one that was assumed, where the light is."""
    residuals, variance, light = _residuals(problem, z)
    return float(ratio(np.sum(residuals**2 * light / variance), np.asarray(np.sum(light / variance)))) + 1e-30


def unexplained(problem: Wavefront, z: Array, deviations: float = 0) -> float:
    """The relative residual of the amplitudes without the noise, which neighbouring pixels do not share.
    So many standard `deviations` of that estimate are added."""
    residuals, variance, light = _residuals(problem, z)
    # Where neither the images nor the model have light, a pattern is the camera's.
    level = problem.rows(z)[0, LEVEL]
    either = np.maximum(light, blurred((problem.counts - level) * problem.present, 4.0))
    weights = either / (either + problem.floor)
    residuals *= weights
    products = residuals * (np.roll(residuals, 1, 1) + np.roll(residuals, 1, 2)) / 2
    shared = products.sum() + deviations * np.linalg.norm(products)
    places = 2 * np.pi * problem.modes.aperture.radius * problem.modes.aperture.places
    alike = max(np.mean(np.cos(places.real) + np.cos(places.imag)) / 2, 0.3)  # are neighbours in a speckle
    return (
        math.sqrt(
            ratio(max(shared, 0) / alike, np.asarray(np.sum((weights * light) ** 2 / variance)), np.inf)
        )
        / 2
    )


@dataclass(frozen=True)
class Modal(Evidence):
    unexplained: float
    noise: float  # the standard error of the phase beyond its tilt, in radians rms
    twin: bool
    stretch: float  # of the fitted distances over those given
    own_model = True

    @cached_property
    def error(self) -> float:
        return math.hypot(self.noise, 2**0.5 * self.unexplained)

    def disobeyed(self, case: Case) -> bool | str:
        if self.hides_errors(case):  # the rest is then too uncertain to be the cause
            return False
        if not 1 / thresholds.MOST_STRETCH < self.stretch < thresholds.MOST_STRETCH:
            return (
                f"The best fit has the planes {self.stretch:.2g} times as far apart as was given. Check the "
                "distances, their unit and the aperture."
            )
        return self.unexplained > thresholds.LARGEST_PUPIL_MISFIT and (
            f"No pupil of these terms was found that explains the images: beside the noise, a residual of "
            f"{self.unexplained:.2g} is left. Check the optics, the distances and where the images have "
            "their centre, or take more terms."
        )

    def hides_errors(self, case: Case) -> bool | str:
        return not self.noise <= thresholds.LARGEST_PUPIL_NOISE and (
            f"The noise leaves the phase uncertain by {self.noise:.2g} radians rms. Add light, or planes "
            "farther from focus, or take fewer terms."
        )

    def has_twin(self, case: Case) -> bool | str:
        return self.twin and (
            "A pupil with the opposite sign of the even terms, such as astigmatism, fits as well. Add a "
            "plane at a clearly different distance."
        )
