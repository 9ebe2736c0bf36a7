"""The parts of a scan's instrument that can be fitted: probe, positions, pupil, LED array and wavefront.

Their curvature and their basis depend on the object, so each is made afresh for a descent, at the problem and
the signal where that starts. Its values are changes from there.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from .._base.arrays import Array, ratio, real_view
from .._maps.scan import Instrument, ScanMap
from ..operators._framed import energy
from .parameters import Information, Parameter, Pass
from .problem import Problem

_PUPIL_ORDER = 6  # of the polynomials for its phase and the logarithm of its modulus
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


class _Part(Parameter):
    _field: ClassVar[str]  # of the instrument
    _sharpness: Array  # the squared change of all waves for a unit of each value

    def __init__(self, problem: Problem, z: Array) -> None:
        scan = scan_of(problem)
        self._start = scan.instrument
        self._measure(scan, z.reshape(scan.input_shape))

    @abstractmethod
    def _measure(self, scan: ScanMap, signal: Array) -> None: ...

    def read(self, problem: Problem) -> Array:
        return np.zeros((1, self._sharpness.size))

    def curvature(self, problem: Problem, information: Information) -> Array:
        return information.of_signals * self._sharpness.reshape(1, -1)

    def reported(self, problem: Problem) -> Array:
        return getattr(scan_of(problem).instrument, self._field)


class Probe(_Part):
    name = _field = "probe"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        power = energy(self._start.probe).sum(axis=(1, 2), keepdims=True)
        # The data hold a weak mode less firmly.
        firmness = np.sqrt(np.maximum(ratio(power, power.sum()), 0.02))
        self._sharpness = (firmness * scan.on_probe(signal)).repeat(2)

    def write(self, problem: Problem, values: Array) -> Problem:
        start = self._start.probe
        change = values.astype(start.real.dtype).view(start.dtype).reshape(start.shape)
        return with_instrument(problem, probe=start + change)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return real_view(scan_of(problem).slopes.probe.reshape(1, -1))

    @staticmethod
    def words(reported: Array, counts: bool = False) -> str:
        power = energy(reported).sum(axis=(1, 2))
        shares = ", ".join(f"{share:.0%}" for share in ratio(power, power.sum()))
        return "the probe" if len(power) == 1 else f"a probe of {len(power)} modes ({shares} of its power)"


class Positions(_Part):
    name = _field = "positions"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        sharpness = scan.sharpness(signal)
        self._sharpness = np.zeros(self._start.positions.shape)
        self._sharpness[scan.visited] = (sharpness + 0.1 * sharpness.mean())[:, None]

    def write(self, problem: Problem, values: Array) -> Problem:
        return with_instrument(problem, positions=self._start.positions + values.reshape(-1, 2))

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return scan_of(problem).slopes.positions.reshape(1, -1)

    @staticmethod
    def words(reported: Array, counts: bool = False) -> str:
        """`reported` holds the corrections."""
        return f"the positions, which moved by {np.sqrt(reported.var(axis=0).sum()):.2g} pixels (rms)"


class LedArray(_Part):
    """An affine map of all LEDs at once. The data say little of a single one."""

    name = _field = "positions"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        positions, weights = self._start.positions, np.zeros(scan.total_exposures)
        weights[scan.visited] = scan.sharpness(signal)
        offsets = positions - positions.mean(axis=0)
        terms = np.column_stack([ratio(offsets, abs(offsets).max()), np.ones(len(offsets))])
        self._basis, self._sharpness = _orthonormal(terms, weights), np.full((3, 2), _YIELDING)

    def write(self, problem: Problem, values: Array) -> Problem:
        return with_instrument(problem, positions=self._start.positions + self._basis @ values.reshape(3, 2))

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return (self._basis.T @ scan_of(problem).slopes.positions).reshape(1, -1)

    @staticmethod
    def words(reported: Array, counts: bool = False) -> str:
        """`reported` is the affine map from the given sines to the fitted ones, as (3, 2)."""
        (a, b), (c, d), offset = reported
        return (
            f"the LED array (scaled by {np.sqrt(abs(a * d - b * c)):.3f}, turned by "
            f"{np.degrees(np.arctan2(b - c, a + d)):.1f} degrees, offset by {np.hypot(*offset):.2g})"
        )


class Pupil(_Part):
    """Times the exponential of a complex polynomial. Free pixels would fit the noise."""

    name, _field = "pupil", "probe"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        light = energy(self._start.probe[0])
        self._inside = light > 0
        u, v = ((each - each.mean()) / max(np.ptp(each) / 2, 1) for each in np.nonzero(self._inside))
        powers = [u**i * v**j for i in range(_PUPIL_ORDER + 1) for j in range(_PUPIL_ORDER + 1 - i)]
        # The object's bright centre pins a few points, and the rest must not swing freely between them.
        seen = scan.on_probe(signal)[self._inside]
        self._basis = _orthonormal(np.array(powers).T, light[self._inside] * (seen + 0.2 * seen.mean()))
        self._sharpness = np.ones((len(powers), 2))

    def write(self, problem: Problem, values: Array) -> Problem:
        pupil, (growth, turn) = self._start.probe.copy(), (self._basis @ values.reshape(-1, 2)).T
        pupil[0, self._inside] *= np.exp(np.minimum(growth, 5) + 1j * turn)
        return with_instrument(problem, probe=pupil)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        scan = scan_of(problem)
        by_logarithm = (scan.slopes.probe * scan.instrument.probe.conj())[0, self._inside]
        return (self._basis.T @ real_view(by_logarithm).reshape(-1, 2)).reshape(1, -1)

    @staticmethod
    def words(reported: Array, counts: bool = False) -> str:
        """`reported` is its defocus."""
        return f"a pupil with {float(reported):.1f} radians of defocus at its edge"


class Wavefront(_Part):
    """The curvature of the LEDs' light over the field of view. The object could take it up, but a descent
    would need hundreds of steps for that."""

    name = _field = "wavefront"

    def _measure(self, scan: ScanMap, signal: Array) -> None:
        self._squares = np.add.outer(
            *(np.linspace(-1, 1, side, dtype=scan.real) ** 2 for side in signal.shape)
        )
        # A bowl of one radian tilts the light by a third of a pixel of the spectrum, rms.
        self._sharpness = np.array([0.1 * _YIELDING * scan.sharpness(signal).sum()])

    def write(self, problem: Problem, values: Array) -> Problem:
        start, turn = self._start.wavefront, np.empty(self._squares.shape, problem.map.dtype)
        turn.real, turn.imag = (part(values.item() * self._squares) for part in (np.cos, np.sin))
        return with_instrument(problem, wavefront=turn if start is None else start * turn)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        slopes = scan_of(problem).slopes.wavefront
        assert slopes is not None
        return np.array([[np.vdot(slopes, self._squares)]])

    @staticmethod
    def words(reported: Array, counts: bool = False) -> str:
        """`reported` is the depth of the bowl."""
        return f"light that is curved by {float(reported):.2g} radians at the corners, which x is rid of"
