"""What can be fitted beside x. A parameter holds nothing itself: its values are in the problem's model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._backends.protocol import BY_BACKGROUND, BY_GAIN, SLOPE
from .._base.arrays import Array
from .._maps.detector import Tallies
from .problem import Problem


@dataclass(frozen=True)
class Pass:
    """What one evaluation of the objective has found out."""

    z: Array
    sums: Array  # the kernels', over each signal's measurements
    tallies: Tallies | None


@dataclass(frozen=True)
class Information:
    """Totals of w, the curvature of the loss by the intensity I, over the good measurements."""

    by_signal: Array
    by_exposure: Array  # over all signals, like the next two
    by_pixel: Array
    of_gains: Array  # of w I^2, by exposure
    of_signals: float  # the mean curvature by a whitened z


class Parameter(ABC):
    """Values are real, in a row for each signal, or in one row if `shared`. Gradient and curvature are those
    of the total loss over the measurements of all ranks."""

    name: ClassVar[str]  # in `fit` and in `Result.model`
    shared: ClassVar[bool] = True
    needs_tallies: ClassVar[bool] = False

    @abstractmethod
    def read(self, problem: Problem) -> Array:
        """The current values, or the start where it has not been fitted yet."""

    @abstractmethod
    def write(self, problem: Problem, values: Array) -> Problem: ...

    @abstractmethod
    def gradient(self, problem: Problem, found: Pass) -> Array: ...

    @abstractmethod
    def curvature(self, problem: Problem, information: Information) -> Array:
        """The diagonal of the Hessian, roughly; 0 holds a value fixed."""

    def freedom(self, problem: Problem) -> float:
        """Each signal's share of the numbers to find."""
        return self.read(problem).shape[1] / (problem.model.sharers if self.shared else 1)

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        """Fixes what trades against z or another parameter without changing any prediction."""
        return problem, z

    @abstractmethod
    def reported(self, problem: Problem) -> Array:
        """In the user's units; with an entry for each signal unless `shared`."""

    @abstractmethod
    def words(self, reported: Array, counts: bool) -> str:
        """What was fitted, and its size. `counts` tells that y holds intensities."""


def _intensity_unit(problem: Problem) -> Array:
    return (problem.unit / problem.geometry.scale) ** 2


def _row(values: Array | None, length: int) -> Array:
    return np.zeros((1, length)) if values is None else values[None]


def _of_exposures(problem: Problem, found: Pass, row: int) -> Array:
    assert found.tallies
    return problem.map.ranks.join(found.tallies.by_exposure[row])[None]


class Background(Parameter):
    """A level for each signal."""

    name, shared = "background", False

    def read(self, problem: Problem) -> Array:
        return problem.model.level[:, None]

    def write(self, problem: Problem, values: Array) -> Problem:
        return problem.with_model(level=values[:, 0])

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return found.sums[:, SLOPE, None]

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.by_signal[:, None]

    def reported(self, problem: Problem) -> Array:
        return problem.model.level * _intensity_unit(problem)

    def words(self, reported: Array, counts: bool) -> str:
        size = f"{np.median(reported):.3g} {'counts' if counts else 'in the square of y'}"
        return f"a background of {size}" + (" (the median of the signals)" if reported.size > 1 else "")


class _BackgroundPattern(Parameter):
    """What a lone signal's background has beyond its level."""

    name, needs_tallies = "background", True
    _field: ClassVar[str]
    _of: ClassVar[str]

    def write(self, problem: Problem, values: Array) -> Problem:
        return problem.with_model(**{self._field: values[0]})

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        values = self.read(problem)
        mean = values[values != 0].mean() if values.any() else 0.0  # what has no data stays at the level
        settled = self.write(problem, values - mean * (values != 0))
        return settled.with_model(level=problem.model.level + mean), z

    def words(self, reported: Array, counts: bool) -> str:
        return f"a background that varies by {reported.std():.3g} from {self._of} to {self._of}"


class FrameBackground(_BackgroundPattern):
    _field, _of = "by_exposure", "frame"

    def read(self, problem: Problem) -> Array:
        return _row(problem.model.by_exposure, problem.map.total_exposures)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return _of_exposures(problem, found, BY_BACKGROUND)

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.by_exposure[None]

    def reported(self, problem: Problem) -> Array:
        shape = (-1,) + (1,) * (len(problem.map.output_shape) - 1)
        return self.read(problem).reshape(shape) * _intensity_unit(problem)


class PixelBackground(_BackgroundPattern):
    _field, _of = "by_pixel", "pixel"

    def read(self, problem: Problem) -> Array:
        return _row(problem.model.by_pixel, problem.map.pixels)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        assert found.tallies
        return problem.map.ranks.sum(found.tallies.by_pixel[BY_BACKGROUND])[None]

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.by_pixel[None]

    def reported(self, problem: Problem) -> Array:
        return self.read(problem).reshape(problem.map.output_shape[1:]) * _intensity_unit(problem)


class Gain(Parameter):
    """One for each exposure, as its logarithm. Their mean is 1."""

    name, needs_tallies = "gain", True

    def read(self, problem: Problem) -> Array:
        gain = problem.model.gain
        return _row(None if gain is None else np.log(gain), problem.map.total_exposures)

    def write(self, problem: Problem, values: Array) -> Problem:
        return problem.with_model(gain=np.exp(np.clip(values[0], -30, 30)))

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return _of_exposures(problem, found, BY_GAIN) * problem.model.gain

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.of_gains[None]

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        gain, seen = self.reported(problem), np.zeros(problem.map.m // problem.map.pixels, bool)
        for rows in problem.slabs():
            table = problem.data[:, rows].reshape(problem.signals, -1, problem.map.pixels)
            seen[rows.start // problem.map.pixels :][: table.shape[1]] = ~np.isnan(table).all(axis=(0, 2))
        seen = problem.map.ranks.join(seen)
        # A user's projection may fix the size of x.
        mean = 1.0 if problem.geometry.constraints.functions else gain[seen].mean()
        return problem.with_model(gain=np.where(seen, gain / mean, 1)), z * float(mean**0.5)

    def reported(self, problem: Problem) -> Array:
        return np.exp(self.read(problem)[0])

    def words(self, reported: Array, counts: bool) -> str:
        return f"a gain for each exposure (from {reported.min():.3g} to {reported.max():.3g})"


BACKGROUND, FRAME_BACKGROUND, PIXEL_BACKGROUND, GAIN = (
    Background(),
    FrameBackground(),
    PixelBackground(),
    Gain(),
)


def information_of(problem: Problem, residual: Array) -> Information:
    """From the data alone, which stand in for the predictions."""
    linear_map, pixels, model = problem.map, problem.map.pixels, problem.model
    floor = np.maximum(4 * np.minimum(residual, 0.3) ** 2, 0.01)
    by_signal, by_pixel, of_signals = np.zeros(problem.signals), np.zeros(pixels), np.zeros(1)
    by_exposure = np.zeros((2, linear_map.m // pixels))
    for rows in problem.slabs():
        intensity = problem.data[:, rows] ** 2
        missing, unshifted = np.isnan(intensity), intensity - model.shift.astype(intensity.dtype)[:, None]
        weight = np.where(missing, 0, model.curvature(np.fmax(unshifted, 0), floor))
        light = np.fmax(unshifted - problem.gain_and_background(rows)[1], 0)
        table = np.stack([weight, weight * light**2]).reshape(2, problem.signals, -1, pixels)
        by_signal += weight.sum(axis=1)
        by_pixel += table[0].sum(axis=(0, 1))
        by_exposure[:, rows.start // pixels : rows.stop // pixels] = table.sum(axis=(1, 3))
        of_signals += np.vdot(weight, light)
    by_signal, by_pixel, of_signals = linear_map.ranks.sum_each([by_signal, by_pixel, of_signals])
    # A magnitude sees one of the two parts of a complex measurement.
    of_signals *= (2 if linear_map.measured_dtype.kind == "c" else 4) / max(problem.good.sum(), 1)
    totals, of_gains = linear_map.ranks.join(by_exposure)
    return Information(by_signal, totals, by_pixel, of_gains, max(float(of_signals[0]), 1e-3))
