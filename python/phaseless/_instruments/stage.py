"""What can be fitted of the stage that takes several planes: the shift and the distance of each."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, energy, phase, ratio
from .._maps.planes import PlaneMap, turns
from .._model.parameters import Information, Parameter, Pass
from .._model.problem import Problem
from ..operators._propagation import frequencies


def planes_of(problem: Problem) -> PlaneMap:
    assert isinstance(problem.map, PlaneMap)
    return problem.map


def with_planes(problem: Problem, **changes: Any) -> Problem:
    return replace(problem, geometry=problem.geometry.renewed(planes_of(problem).changed(**changes)))


def ramp(frequency: Any, shape: tuple[int, ...]) -> Array:
    """The phase of a plane wave with these cycles per pixel."""
    return np.tensordot(2 * np.pi * np.asarray(frequency), np.indices(shape), 1)


def lit_frames(problem: Problem) -> list[tuple[int, Array]]:
    """This rank's planes that have any: their numbers, and their intensities with a mean of 1."""
    planes, found = problem.map, []
    for own, k in enumerate(range(planes.exposures.start, planes.exposures.stop)):
        y = problem.data[:, own * planes.pixels : (own + 1) * planes.pixels].reshape(planes.input_shape)
        if (y > 0).any():
            found.append((k, (y**2 / np.nanmean(y**2)).astype(np.float32)))
    return found


def shifts_between_frames(problem: Problem) -> Array:
    """In whole and half pixels, from each plane to the next. The fringes of two planes may agree or be
    opposite, so the square of their cross spectrum is taken, which shows twice the shift."""
    from scipy.fft import irfft2, rfft2

    planes, frames = planes_of(problem), dict(lit_frames(problem))
    assert planes.space is not None
    shape, lit = np.array(planes.input_shape), problem.exposure_totals()[1] > 0
    shifts, earlier, at = np.zeros(planes.shifts.shape), None, np.zeros(2)
    for k in (each for each in np.argsort(planes.space.distances, kind="stable") if lit[each]):
        light = planes.ranks.sum(frames.get(k, np.zeros(shape, np.float32)))
        spectrum = rfft2(np.nan_to_num(light - 1))
        if earlier is not None:
            cross = spectrum * earlier.conj()
            match = irfft2(cross * phase(cross), shape)
            if match.max() > thresholds.CLEAR_MATCH * match.std():
                at = at + ((np.unravel_index(match.argmax(), shape) + shape // 2) % shape - shape // 2) / 2
        shifts[k], earlier = at, spectrum
    return shifts - shifts[lit].mean(axis=0) * lit[:, None]


def is_beam(problem: Problem) -> bool:
    """Whether the edges of the frames are dark."""
    shape, totals = problem.map.input_shape, np.zeros(2)
    for rows in problem.slabs():
        light = np.fmax(problem.data[:, rows], 0).reshape(-1, *shape) ** 2
        totals += sum(light.take(0, axis).mean() for axis in range(1, light.ndim)), light.mean()
    edges, whole = problem.map.ranks.sum(totals)
    return bool(edges < 0.2 * whole)


def drift_as_tilt(problem: Problem, z: Array) -> tuple[Problem, Array] | None:
    """A steady drift moves the images as slanting light does. This is the same fit with such light, where a
    periodic x allows it."""
    planes, lit = planes_of(problem), problem.exposure_totals()[1] > 0
    space, shape = planes.space, np.array(planes.input_shape)
    if space is None or planes.has_margin or not planes.complex_signal or problem.nonlinear:
        return None
    places = space.distances - space.distances[lit].mean()
    drift = ratio(places[lit] @ planes.shifts[lit], places[lit] @ places[lit])
    cycles = drift * shape * space.pixel_size**2 / space.wavelength
    if not is_beam(problem):
        if abs(cycles - cycles.round()).max() > 0.2 or not cycles.round().any():
            return None
        cycles = cycles.round()
    rest = planes.shifts - np.outer(space.distances, drift)
    offset = rest[lit].mean(axis=0, keepdims=True) * (problem.geometry.support is None)
    z = planes.leave(planes.enter(z) * planes.motion(offset, np.zeros((1, 1))))
    return with_planes(problem, shifts=rest - offset), z * turns(
        ramp(cycles / shape, planes.input_shape), planes.dtype
    ).ravel()


class Move(Parameter):
    """Of each plane. It turns each wave of the spectrum in proportion to its value."""

    sizes = np.zeros((1, 1))  # the squared change of a plane's wave for a unit of each value

    @abstractmethod
    def slopes(self, planes: PlaneMap) -> list[Array]:
        """Of the spectrum's phase, by each of a plane's values."""

    def anchored(self, problem: Problem, z: Array) -> Self:
        planes, move = planes_of(problem), copy(self)
        power = energy(planes.enter(z * problem.geometry.scale)[0]) * planes.coverage / planes.total_exposures
        sizes = np.array([np.sum(power * each**2) for each in self.slopes(planes)])
        # A flat x shows no move at all, and must not make the steps endless.
        sizes += 1e-3 * power.sum() * np.array([np.mean(each**2) for each in self.slopes(planes)])
        move.sizes = np.tile(sizes, planes.total_exposures)[None]
        return move

    def read(self, problem: Problem) -> Array:
        return np.reshape(getattr(problem.map, self.name), (1, -1))

    def write(self, problem: Problem, values: Array) -> Problem:
        return with_planes(problem, **{self.name: values.reshape(problem.map.total_exposures, -1)})

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return found.tallies.by_part[self.name].reshape(1, -1)

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.of_signals * self.sizes


class Shifts(Move):
    name = "shifts"

    def slopes(self, planes: PlaneMap) -> list[Array]:
        return [-2 * np.pi * each for each in frequencies(planes.input_shape)]


class Distances(Move):
    name = "distances"

    def slopes(self, planes: PlaneMap) -> list[Array]:
        return [planes.lag]


SHIFTS, DISTANCES = Shifts(), Distances()
