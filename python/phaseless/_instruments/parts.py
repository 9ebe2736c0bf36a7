"""The parts of a scan's instrument that can be fitted: probe, positions, pupil, LED array and wavefront."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, energy, ratio, real_view
from .._maps.scan import Instrument, ScanMap
from .._model.neighbours import interpolated
from .._model.parameters import Information, Parameter, Pass
from .._model.problem import Problem
from .probes import without_weak_modes

_PUPIL_POWERS = [(i, j) for i in range(7) for j in range(7 - i)]  # of its phase and its log modulus
# What moves all frames at once meets this share of their resistance, as the object gives way too.
_YIELDING = 0.2


def scan_of(problem: Problem) -> ScanMap:
    assert isinstance(problem.map, ScanMap)
    return problem.map


def with_instrument(problem: Problem, instrument: Instrument | None = None, **changes: Any) -> Problem:
    scan = scan_of(problem)
    changed = scan.changed(replace(instrument or scan.instrument, **changes))
    return replace(problem, geometry=problem.geometry.renewed(changed))


def _orthonormal(basis: Array, weights: Array) -> Array:
    """Columns that span the same, orthonormal under these weights where these determine them."""
    values, vectors = np.linalg.eigh(basis.T @ (basis * weights[:, None]))
    return basis @ (vectors * ratio(1, np.sqrt(np.maximum(values, 0) + 1e-6 * values.max())))


class Part(Parameter):
    """Its values are changes from where it was anchored."""

    _start: Instrument
    _curvature: Array  # the squared change of all waves for a unit of each value

    def anchored(self, problem: Problem, z: Array) -> Self:
        scan, part = scan_of(problem), copy(self)
        part._start = scan.instrument
        part._measure(scan, scan.enter(z * problem.geometry.scale)[0])
        return part

    @abstractmethod
    def _measure(self, scan: ScanMap, signal: Array) -> None: ...

    def read(self, problem: Problem) -> Array:
        return np.zeros((1, self._curvature.size))

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.of_signals * self._curvature.reshape(1, -1)


class Probe(Part):
    name = "probe"

    def __init__(self, weakest: float) -> None:
        """A mode with less than this share of the power is dropped."""
        self._weakest = weakest

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        power = energy(self._start.probe).sum(axis=(1, 2), keepdims=True)
        # The data hold a weak mode less firmly.
        firmness = np.sqrt(np.maximum(ratio(power, power.sum()), 0.02))
        self._curvature = (firmness * scan.on_probe(signal)).repeat(2)

    def write(self, problem: Problem, values: Array) -> Problem:
        start = self._start.probe
        change = values.astype(start.real.dtype).view(start.dtype).reshape(start.shape)
        return with_instrument(problem, probe=start + change)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return real_view(found.tallies.by_part["probe"].reshape(1, -1))

    def freedom(self, problem: Problem) -> float:
        return 2 * scan_of(problem).instrument.probe.size

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        probe = without_weak_modes(scan_of(problem).instrument.probe, self._weakest)
        return with_instrument(problem, probe=probe), z


class Positions(Part):
    name = "positions"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        own = scan.shift_curvature(signal)
        self._curvature = np.zeros(self._start.positions.shape)
        self._curvature[scan.visited] = (own + 0.1 * own.mean())[:, None]

    def write(self, problem: Problem, values: Array) -> Problem:
        return with_instrument(problem, positions=self._start.positions + values.reshape(-1, 2))

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return found.tallies.by_part["positions"].reshape(1, -1)

    def freedom(self, problem: Problem) -> float:
        return 2 * len(scan_of(problem).visited)

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        return with_instrument(problem, scan_of(problem).instrument.following()), z


def without_strays(problem: Problem, nominal: Array) -> Problem | None:
    """With the frames that have wandered off alone where their neighbours suggest, if there are any."""
    scan = scan_of(problem)
    seen, positions = scan.visited, scan.instrument.positions.copy()
    gaps = np.hypot(*(interpolated(nominal[seen], positions[seen], nominal[seen]) - positions[seen]).T)
    if not (far := gaps > max(1, thresholds.ISOLATED * np.median(gaps))).any():
        return None
    positions[seen[far]] = interpolated(nominal[seen[~far]], positions[seen[~far]], nominal[seen[far]])
    return with_instrument(problem, replace(scan.instrument, positions=positions).following())


class LedArray(Positions):
    """An affine map of all LEDs at once. The data say little of a single one."""

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        positions, weights = self._start.positions, np.zeros(scan.total_exposures)
        weights[scan.visited] = scan.shift_curvature(signal)
        offsets = positions - positions.mean(axis=0)
        terms = np.column_stack([ratio(offsets, abs(offsets).max()), np.ones(len(offsets))])
        self._basis, self._curvature = _orthonormal(terms, weights), np.full((3, 2), _YIELDING)

    def write(self, problem: Problem, values: Array) -> Problem:
        return super().write(problem, self._basis @ values.reshape(3, 2))

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return (self._basis.T @ found.tallies.by_part["positions"]).reshape(1, -1)

    def freedom(self, problem: Problem) -> float:
        return 6


class Pupil(Part):
    """Times the exponential of a complex polynomial. Free pixels would fit the noise."""

    name = "pupil"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        light = energy(self._start.probe[0])
        self._inside = light > 0
        u, v = ((each - each.mean()) / max(np.ptp(each) / 2, 1) for each in np.nonzero(self._inside))
        powers = [u**i * v**j for i, j in _PUPIL_POWERS]
        # The object's bright centre pins a few points, and the rest must not swing freely between them.
        seen = scan.on_probe(signal)[self._inside]
        self._basis = _orthonormal(np.array(powers).T, light[self._inside] * (seen + 0.2 * seen.mean()))
        self._curvature = np.ones((len(powers), 2))

    def write(self, problem: Problem, values: Array) -> Problem:
        pupil, (growth, turn) = self._start.probe.copy(), (self._basis @ values.reshape(-1, 2)).T
        pupil[0, self._inside] *= np.exp(np.minimum(growth, 5) + 1j * turn)
        return with_instrument(problem, probe=pupil)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        by_logarithm = found.tallies.by_part["probe"] * scan_of(problem).instrument.probe.conj()
        return (self._basis.T @ real_view(by_logarithm[0, self._inside]).reshape(-1, 2)).reshape(1, -1)

    def freedom(self, problem: Problem) -> float:
        return 2 * len(_PUPIL_POWERS)


class Wavefront(Part):
    """The curvature of the LEDs' light over the field of view. The object could take it up, but a descent
    would need hundreds of steps for that."""

    name = "wavefront"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        self._axes = [np.linspace(-1, 1, side, dtype=scan.real) ** 2 for side in signal.shape]
        # A quadratic phase of one radian tilts the light by a third of a pixel of the spectrum, rms.
        self._curvature = np.array([0.1 * _YIELDING * scan.shift_curvature(signal).sum()])

    def write(self, problem: Problem, values: Array) -> Problem:
        down, across = (np.exp(1j * values.item() * each) for each in self._axes)
        start, turn = self._start.wavefront, np.outer(down, across)
        return with_instrument(problem, wavefront=turn if start is None else start * turn)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        by_phase = (found.z.conj() * found.tallies.by_part["signal"]).imag * problem.geometry.scale
        return np.array([[np.vdot(by_phase, np.add.outer(*self._axes))]])

    def freedom(self, problem: Problem) -> float:
        return 0  # it is part of the object

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        wavefront = scan_of(problem).instrument.wavefront
        return with_instrument(problem, wavefront=None), z if wavefront is None else z * wavefront.reshape(-1)
