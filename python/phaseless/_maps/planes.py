"""Planes on a stage that is not exact. A pass can also find the gradient by the phase of their transfer."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._backends.optics import Operands, Optics
from .._backends.protocol import Pointwise
from .._base.arrays import Array
from .._base.ranks import Ranks
from ..operators import MultiPlane
from ..operators._propagation import FreeSpace, frequencies
from .base import Setting
from .counts import Amplitudes
from .detector import Detector
from .framed import FramedMap


def turns(angles: Array, dtype: np.dtype[Any]) -> Array:
    """exp(i angles), several times faster."""
    found = np.empty(angles.shape, dtype)
    angles = angles.astype(found.real.dtype, copy=False)
    found.real, found.imag = np.cos(angles), np.sin(angles)
    return found


def _free_space_of_all(operator: MultiPlane, ranks: Ranks) -> FreeSpace | None:
    own = operator._free_space
    optics = ranks.collect([0.0, 0.0] if own is None else [float(own.wavelength), float(own.pixel_size)])
    if own is None or (optics != optics[0]).any():
        return None
    return own._replace(distances=ranks.join(own.distances))


class PlaneMap(FramedMap):
    """Planes are numbered over all ranks."""

    wavefront: Array | None = None  # a phase that multiplies the signal
    band: Array | None = None  # the waves that reach the planes, if x is to have no others
    _moved = False

    def __init__(self, operator: MultiPlane, setting: Setting, view: tuple[int, ...] | None = None) -> None:
        """`view` is the camera's shape. What lies beyond it is a margin, which wraps around."""
        super().__init__(operator, setting)
        self._setting, self.view = setting, tuple(map(slice, view or self.input_shape))
        self.has_margin = view not in (None, self.input_shape)
        self.space = _free_space_of_all(operator, self.ranks)
        self.in_free_space = self.space is not None
        self.shifts = np.zeros((self.total_exposures, len(self.input_shape)))  # of the images, in pixels
        self.distances = np.zeros((self.total_exposures, 1))  # beyond those of the operator
        self._known: dict[str, Any] = {}  # which no change touches

    def changed(self, **changes: Any) -> Self:
        other = copy(self)
        vars(other).update(changes)
        if changes.keys() & {"shifts", "distances"}:
            other._moved, other._shuffles = True, {}
            for name in "optics", "_in_order", "_for_sweeps":
                vars(other).pop(name, None)
        return other

    def resized(self, operator: MultiPlane, **setting: Any) -> "PlaneMap":
        """The same stage and camera, for a signal of another shape, field or precision."""
        other = PlaneMap(operator, replace(self._setting, **setting), tuple(each.stop for each in self.view))
        other.band = self.band if self.band is None else other.coverage > 0
        return other.changed(shifts=self.shifts, distances=self.distances) if self._moved else other

    def for_complex_signals(self) -> "PlaneMap":
        return self.resized(self.operator, field="complex")

    def in_single_precision(self) -> "PlaneMap":
        return self.resized(self.operator, single=True)

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        if name not in self._known:
            self._known[name] = make()
        return self._known[name]

    @property
    def _coverage(self) -> Any:
        return self._once("coverage", lambda: super(PlaneMap, self)._coverage)

    @property
    def lag(self) -> Array:
        shape, space = self.input_shape, self.space
        return self._once("lag", lambda: np.zeros(shape) if space is None else space.lag(shape))

    @property
    def rank(self) -> int:
        if not self.has_margin:
            return self.n if self.band is None else int(np.count_nonzero(self.band))
        return self._once("rank", self._waves_in_view)

    def _waves_in_view(self) -> int:
        """From the first plane to the last, each wave carries a strip of the margin into the view."""
        assert self.space is not None
        sines = self.space.squared_sines(self.input_shape)
        walk = np.ptp(self.space.distances) / self.space.pixel_size * np.sqrt(np.mean(sines[sines < 1]) / 2)
        sides = [min(each.stop + walk, side) for each, side in zip(self.view, self.input_shape, strict=True)]
        return int(np.prod(sides) * (1 if self.band is None else self.band.mean()))

    def seen(self, z: Array) -> Array:
        return z if self.band is None else self.as_signal(self.leave(self.enter(z) * self.band))

    def well_lit(self) -> Array:
        inside = np.zeros(self.input_shape, bool)
        inside[self.view] = True
        return inside.reshape(-1)

    def motion(self, shifts: Array, distances: Array) -> Array:
        """For each of these moves, what multiplies the spectrum."""
        dtype, shape = self.measured_dtype, self.input_shape
        # The lag is even along each axis, and its sines are the dearest part.
        half = self.lag[tuple(slice(side // 2 + 1) for side in shape)]
        total = turns(np.multiply.outer(distances[:, 0], half), dtype)
        for axis, side in enumerate(shape, 1):
            total = total.take(np.minimum(np.arange(side), side - np.arange(side)), axis)
        for along, f in zip(shifts.T, frequencies(shape), strict=True):
            total *= turns(np.multiply.outer(-2 * np.pi * along, f), dtype)
        return total

    @cached_property
    def optics(self) -> Optics:
        shifts, distances = self.shifts[self.exposures], self.distances[self.exposures]
        nominal: Optics = self._once("optics", lambda: super(PlaneMap, self).optics)
        if not (shifts.any() or distances.any()):
            return nominal
        factors = self.motion(shifts, distances)[:, None]
        factors *= nominal.factors
        return nominal._replace(factors=factors)

    def enter(self, z: Array) -> Array:
        return super().enter(z if self.wavefront is None else z * self.wavefront)

    def leave(self, total: Array) -> Array:
        z = super().leave(total)
        return z if self.wavefront is None else z * self.wavefront.conj()

    def evaluate(
        self,
        loss: Pointwise,
        y: Amplitudes,
        weights: Array | None,
        z: Array,
        v: Array | None,
        scale: float,
        detector: Detector | None = None,
    ) -> list[Array]:
        if detector is None or detector.tallies is None:
            return super().evaluate(loss, y, weights, z, v, scale, detector)
        if not self._moved:
            sums, gradient = super().evaluate(loss, y, weights, z, v, scale, detector)
            detector.tallies.by_part.update(signal=gradient / scale)
            return [sums, gradient]
        self.passes += 1
        factors, total = self.optics.factors, self._blank(1)
        assert factors is not None
        by_factors = np.zeros(factors.shape, self.measured_dtype)
        operands = Operands(self.enter(z), None, total, factor_gradient=by_factors)
        sums = self._run(operands, self._camera(loss, y, weights, detector))
        by_shifts, by_distances = np.zeros(self.shifts.shape), np.zeros(self.distances.shape)
        for k, (factor, slope) in enumerate(zip(factors, by_factors, strict=True), self.exposures.start):
            by_phase = (slope[0] * factor[0].conj()).imag
            by_distances[k] = np.vdot(self.lag, by_phase)
            for axis, side in enumerate(by_phase.shape):
                along = by_phase.sum(tuple(set(range(by_phase.ndim)) - {axis}))
                by_shifts[k, axis] = -2 * np.pi * np.fft.fftfreq(side) @ along
        sums, gradient, by_shifts, by_distances = self.ranks.sum_each(
            [sums, self.as_signal(self.leave(total)), by_shifts, by_distances]
        )
        detector.tallies.by_part.update(shifts=by_shifts, distances=by_distances, signal=gradient)
        return [sums, gradient * scale]
