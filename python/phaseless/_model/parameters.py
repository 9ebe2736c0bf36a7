"""What can be fitted beside x. A parameter holds nothing itself: its values are in the problem."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._backends.protocol import BY_BACKGROUND, BY_GAIN, SLOPE
from .._base import thresholds
from .._base.arrays import Array
from .._maps.detector import Tallies
from .problem import Problem


@dataclass(frozen=True)
class Pass:
    """What one evaluation of the objective has found out."""

    z: Array
    sums: Array  # the kernels', over each signal's measurements
    tallies: Tallies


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
    needs_tallies: ClassVar[bool] = True

    def anchored(self, problem: Problem, z: Array) -> Self:
        """For a descent from here, if its basis or its curvature depend on where that starts."""
        return self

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

    def cleared(self, problem: Problem) -> Problem:
        """As if it had never been fitted."""
        return self.write(problem, 0 * self.read(problem))

    def freedom(self, problem: Problem) -> float:
        """Each signal's share of the numbers to find."""
        return self.read(problem).shape[1] / (problem.model.sharers if self.shared else 1)

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        """After a descent, fixes the gauge: what trades against z or another parameter."""
        return problem, z

    def reported(self, problem: Problem) -> Array | None:
        """In the user's units, with an entry for each signal unless `shared`. None for a part of A."""
        return None

    def fields(self, reported: Any) -> dict[str, Any]:
        """Of `FittedModel`."""
        return {self.name: reported}

    def is_physical(self, problem: Problem) -> bool:
        """Whether an instrument could have these values."""
        return True

    def recalled(self, problem: Problem, reported: Array) -> Problem:
        """With the values that were reported, if several signals can share it."""
        raise NotImplementedError

    def words(self, reported: Array, counts: bool) -> str:
        """What was fitted, and its size. `counts` tells that y holds intensities."""
        return ""


@dataclass(frozen=True, eq=False)
class Found:
    """What a prior's own search has fitted. It is reported as a parameter is, and no descent moves it."""

    name: str
    value: Any
    phrase: str
    shared = True

    def freedom(self, problem: Problem) -> float:
        return 0

    def reported(self, problem: Problem) -> Any:
        return self.value

    def fields(self, reported: Any) -> dict[str, Any]:
        return {self.name: reported}

    def words(self, reported: Array, counts: bool) -> str:
        return self.phrase


def _in_units(value: float, counts: bool) -> str:
    return f"{value:.3g} {'counts' if counts else 'in the square of y'}"


class Background(Parameter):
    """A level for each signal."""

    name, shared, needs_tallies = "background", False, False
    _least = -np.inf

    def anchored(self, problem: Problem, z: Array) -> Self:
        """Below 0 it would undo a blur. Too much may have been subtracted, but that leaves values at 0."""
        if not problem.model.readout:
            return self
        lowest = np.min([np.nanmin(problem.measured[:, rows], initial=np.inf) for rows in problem.slabs()])
        bounded = copy(self)
        bounded._least = 0.0 if problem.map.ranks.collect(lowest).min() > 0 else -np.inf
        return bounded

    def read(self, problem: Problem) -> Array:
        return problem.model.level[:, None]

    def write(self, problem: Problem, values: Array) -> Problem:
        return problem.with_model(level=np.maximum(values[:, 0], self._least))

    def gradient(self, problem: Problem, found: Pass) -> Array:
        slopes = found.sums[:, SLOPE, None]
        return np.where(self.read(problem) > self._least, slopes, np.minimum(slopes, 0))

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.by_signal[:, None]

    def reported(self, problem: Problem) -> Array:
        return problem.model.level * problem.intensity_unit

    def words(self, reported: Array, counts: bool) -> str:
        size = _in_units(np.median(reported), counts)
        return f"a background of {size}" + (" (the median of the signals)" if reported.size > 1 else "")


@dataclass(frozen=True)
class BackgroundPattern(Parameter):
    """Of a lone signal, by frame or by pixel. It is what differs from a fitted level; or, if `whole`, all of
    the background, which is then fitted by its root to keep it positive where there is hardly other light."""

    by_frame: bool
    whole: bool = False
    name = "background"

    @property
    def field(self) -> str:
        """Of the model, and of the information."""
        return "by_exposure" if self.by_frame else "by_pixel"

    def _values(self, problem: Problem) -> Array:
        values, linear_map = getattr(problem.model, self.field), problem.map
        size = linear_map.total_exposures if self.by_frame else linear_map.pixels
        return np.zeros((1, size)) if values is None else values[None]

    def read(self, problem: Problem) -> Array:
        return np.sqrt(self._values(problem)) if self.whole else self._values(problem)

    def write(self, problem: Problem, values: Array) -> Problem:
        # The model keeps no sign, so a root that has crossed 0 stays there.
        return problem.with_model(**{self.field: np.maximum(values[0], 0) ** 2 if self.whole else values[0]})

    def cleared(self, problem: Problem) -> Problem:
        return problem.with_model(**{self.field: None})

    def gradient(self, problem: Problem, found: Pass) -> Array:
        total = problem.map.ranks.join if self.by_frame else problem.map.ranks.sum
        slopes = total(getattr(found.tallies, self.field)[BY_BACKGROUND])[None]
        return 2 * self.read(problem) * slopes if self.whole else slopes

    def curvature(self, problem: Problem, information: Information) -> Array:
        own = getattr(information, self.field)[None]
        if not self.whole:
            return own
        # At most that of the amplitudes' loss where the background is all there is.
        count = problem.good / max(np.count_nonzero(own), 1)
        return 2 * information.of_signals * np.minimum(4 * self._values(problem) * own + 0.05 * count, count)

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        if self.whole:
            return problem, z
        values = self.read(problem)
        mean = values[values != 0].mean() if values.any() else 0.0  # what has no data stays at the level
        settled = self.write(problem, values - mean * (values != 0))
        return settled.with_model(level=problem.model.level + mean), z

    def reported(self, problem: Problem) -> Array:
        frame = problem.map.output_shape[1:]
        shape = (-1,) + (1,) * len(frame) if self.by_frame else frame
        return self._values(problem).reshape(shape) * problem.intensity_unit

    def words(self, reported: Array, counts: bool) -> str:
        if self.whole:
            return f"a background of {_in_units(reported.mean(), counts)} on average"
        each = "frame" if self.by_frame else "pixel"
        return f"a background that varies by {reported.std():.3g} from {each} to {each}"


class Gain(Parameter):
    """One for each exposure, as its logarithm. Their mean is 1, without those of longer exposures."""

    name = "gain"

    def read(self, problem: Problem) -> Array:
        gain = problem.model.gain
        return np.zeros((1, problem.map.total_exposures)) if gain is None else np.log(gain)[None]

    def write(self, problem: Problem, values: Array) -> Problem:
        return problem.with_model(gain=np.exp(np.clip(values[0], -30, 30)))

    def cleared(self, problem: Problem) -> Problem:
        return problem.with_model(gain=None)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return problem.map.ranks.join(found.tallies.by_exposure[BY_GAIN])[None] * problem.model.gain

    def curvature(self, problem: Problem, information: Information) -> Array:
        own = information.of_gains[None]
        # Where the instrument is not known yet, that of a dim frame would collapse and give up the frame.
        return own + 0.02 * own.max() * (own > 0) if problem.map.self_calibrating else own

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        gain, (count, light) = self.reported(problem), problem.exposure_totals()
        # There, too, x can stand in for the gain of a dark frame, which must not set the scale.
        usual = (count > 0) & ~(_prolonged(gain, light) & problem.map.local)
        mean = np.average(gain, weights=usual * light if problem.map.self_calibrating else usual)
        if problem.geometry.constraints.functions or (
            problem.regulariser and problem.regulariser.fixes_scale
        ):
            mean = 1.0
        power = 0.5 / problem.model.gamma
        return problem.with_model(gain=np.where(count > 0, gain / mean, 1)), z * float(mean**power)

    def reported(self, problem: Problem) -> Array:
        return np.exp(self.read(problem)[0])

    def recalled(self, problem: Problem, reported: Array) -> Problem:
        return problem.with_model(gain=reported)

    def words(self, reported: Array, counts: bool) -> str:
        return f"a gain for each exposure (from {reported.min():.3g} to {reported.max():.3g})"


def _prolonged(gain: Array, light: Array) -> Array:
    """Marks dim frames that were given a longer exposure: they stand apart, above all the bright ones."""
    order = np.argsort(np.where(light > 0, gain, np.inf))[: np.count_nonzero(light)]
    steps = np.flatnonzero(gain[order[1:]] > thresholds.LONGER_EXPOSURE * gain[order[:-1]])
    incident = (light / gain)[order]
    for step in steps + 1:
        if np.median(incident[step:]) * thresholds.LONGER_EXPOSURE < np.median(incident[:step]):
            return np.isin(np.arange(len(gain)), order[step:])
    return np.zeros(len(gain), bool)


BACKGROUND, GAIN = Background(), Gain()
FRAME_BACKGROUND, PIXEL_BACKGROUND = BackgroundPattern(by_frame=True), BackgroundPattern(by_frame=False)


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
