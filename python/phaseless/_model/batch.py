"""Some signals' data and their model, in units that make them all alike.

The entries of A and each signal's y have a mean square of 1, so x has a norm near 1. Published step
sizes then hold as they are, and no result depends on the user's units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._base.arrays import Array, ratio, scaled, spans
from .._base.machine import require_memory, usable_memory
from .._maps import LinearMap
from .._maps.counts import Amplitudes, Counts
from .._maps.detector import Detector
from .geometry import Geometry
from .model import Model
from .regularisers import Regulariser

_WORKING_COPIES = 12  # of the data, in a method that works on all measurements at once
_SLAB = 2**18  # measurements that NumPy takes at a time


@dataclass(frozen=True)
class Batch:
    """Arrays have one row for each signal: z is (signals, n), and y and u are (signals, m)."""

    geometry: Geometry
    measured: Amplitudes  # NaN where missing; negative where the intensity is
    data: Amplitudes  # what is fitted: the same, shifted or clipped as the model says, and without outliers
    good: Array  # how many of the latter are not missing
    unit: Array  # x = unit * z
    index: Array  # which of the user's signals these are
    tol: float
    model: Model
    outliers: Array | None = None  # marks this rank's
    regulariser: Regulariser | None = None

    @classmethod
    def normalised(cls, geometry: Geometry, y: Amplitudes, first: int, tol: float) -> Self:
        """Takes over `y`, the amplitudes of the user's signals from `first` on."""
        linear_map, signals = geometry.map, len(y)
        size, good = _size_and_count(linear_map, y)
        unit = geometry.scale * size
        limits = np.finfo(linear_map.real)
        if any(0 < each < limits.tiny / limits.eps or each > float(limits.max) for each in unit.tolist()):
            raise ValueError(f"the sizes of y and A put x outside the range of {limits.dtype}; rescale them")
        data: Amplitudes
        if isinstance(y, Counts):
            y = data = y.scaled(ratio(1, size, 1.0))
        else:
            y /= np.where(size > 0, size, 1).astype(y.dtype)[:, None]
            y = y.astype(linear_map.real, copy=False)
            data = np.maximum(y, 0) if np.fmin.reduce(y, axis=None) < 0 else y
        return cls(
            geometry, y, data, good, unit, np.arange(first, first + signals), tol, Model.plain(signals)
        )

    @property
    def map(self) -> LinearMap:
        return self.geometry.map

    @cached_property
    def y(self) -> Array:
        """`data` in memory. What should stream takes `slabs` instead."""
        if not isinstance(self.data, Counts):
            return self.data
        require_memory(self.signals * self.map.m * self.map.real.itemsize * _WORKING_COPIES, "this method")
        return self.data.whole()

    def fits_in_memory(self) -> bool:
        needed = self.signals * self.map.m * self.map.real.itemsize * _WORKING_COPIES
        return bool(self.map.ranks.collect(needed < usable_memory() / 2).all())

    @property
    def streams(self) -> bool:
        return isinstance(self.data, Counts)

    @property
    def signals(self) -> int:
        return len(self.good)

    @cached_property
    def complete(self) -> bool:
        """Nothing is missing."""
        return bool(self.good.min() == self.map.total_rows)

    @property
    def eps(self) -> float:
        return self.map.eps

    @property
    def intensity_unit(self) -> Array:
        """Each signal's, in the user's units."""
        return (self.unit / self.geometry.scale) ** 2

    def normalised_amplitude(self, amplitude: float) -> Array:
        """The user's, for each signal."""
        return amplitude * self.geometry.scale / self.unit

    @property
    def unknowns(self) -> int:
        support = self.geometry.support
        return self.map.n if support is None else int(np.count_nonzero(support))

    @property
    def lit_unknowns(self) -> int:
        count = self.geometry.lit_unknowns
        return count if self.regulariser is None else self.regulariser.unknowns(count)

    def freedom(self, unknowns: Any = None) -> Any:
        """Real numbers to find for each signal, the model's too; the global phase is not one of them."""
        count = self.lit_unknowns if unknowns is None else unknowns
        return (2 * count - 1 if self.map.complex_signal else count) + self._fitted_freedom

    @cached_property
    def _fitted_freedom(self) -> float:
        return sum(parameter.freedom(self) for parameter in self.model.fitted)

    @cached_property
    def absorbed(self) -> Array:
        """The share of the objective by which noise puts its minimum below its value at the true z."""
        return np.minimum(ratio(self.freedom(), self.good - self.freedom(), 1.0), 1)

    @cached_property
    def left_out(self) -> Array:
        """How many outliers each signal has."""
        if self.outliers is None:
            return np.zeros(self.signals, int)
        return self.map.ranks.sum(np.count_nonzero(self.outliers, axis=1))

    @property
    def nonlinear(self) -> bool:
        """Whether `project` does more than keep to a support."""
        return self.geometry.constraints.nonlinear

    @property
    def is_modelled(self) -> bool:
        """Whether it is more than least squares on all the amplitudes."""
        return self.outliers is not None or not self.model.is_plain

    @property
    def modelled(self) -> Array:
        """The same for each signal: one's outliers are nothing to the others."""
        return (self.left_out > 0) | (not self.model.is_plain)

    def same_rows(self) -> bool:
        """Whether all signals lack the same measurements."""
        return (
            self.complete
            or self.signals == 1
            or not self.map.ranks.sum(int((np.isnan(self.y) != np.isnan(self.y[0])).any()))
        )

    # Related batches

    def take(self, which: Array) -> Self:
        """Only the signals that a boolean array marks."""
        return self if which.all() else self._of_signals(which)

    def repeated(self, times: int) -> Self:
        """With copies of each signal in a row, in memory."""
        loaded = replace(self, measured=self.measured[:, :], data=self.y)
        return loaded._of_signals(np.arange(self.signals).repeat(times))

    def _of_signals(self, which: Array) -> Self:
        data = self.data[which]
        return replace(
            self,
            measured=data if self.measured is self.data else self.measured[which],
            data=data,
            good=self.good[which],
            unit=self.unit[which],
            index=self.index[which],
            model=self.model.take(which),
            outliers=None if self.outliers is None else self.outliers[which],
        )

    def with_data(self, y: Array) -> Self:
        """With other values in place of those that are not missing, and the plain model."""
        values = np.ascontiguousarray(
            y if self.complete else np.where(np.isnan(self.y), np.nan, y), self.map.real
        )
        return replace(self, measured=values, data=values, model=Model.plain(self.signals), outliers=None)

    def with_model(self, **changes: Any) -> Self:
        problem = replace(self, model=replace(self.model, **changes))
        return problem.leaving_out(self.outliers) if "shift" in changes else problem

    def sharing(self, leader: "Batch") -> Self:
        """With the instrument, gains and readout that were fitted to other signals, held fixed."""
        shared = {name: getattr(leader.model, name) for name in ("gain", "readout", "instrument")}
        problem = self.with_model(**shared)
        return replace(problem, geometry=leader.geometry)

    def leaving_out(self, outliers: Array | None) -> Self:
        """With these outliers in place of the former ones. They must not be missing anyway."""
        y, shift = self.measured, self.model.shift
        data: Amplitudes
        if isinstance(y, Counts):
            data = y if outliers is None else y.without(outliers)
        else:
            data = np.maximum(y * abs(y) + shift.astype(y.dtype)[:, None] if shift.any() else y, 0)
            if shift.any():
                np.sqrt(data, out=data)
            if outliers is not None:
                data[outliers] = np.nan
        problem = replace(self, data=data, outliers=outliers)
        return replace(problem, good=self.good + self.left_out - problem.left_out)

    def also_leaving_out(self, flags: Array) -> Self:
        return self.leaving_out(flags if self.outliers is None else flags | self.outliers)

    def renormalised(self, z: Array) -> tuple[Self, Array]:
        """In the units of what is left, for outliers may have set the old ones."""
        if self.map.self_calibrating:  # its starts and its held-out frames keep to the first ones
            return self, z
        factor = ratio(1, np.sqrt(np.maximum(self.mean_square() - self.model.shift, 0)), 1.0)
        y = self.measured
        measured = y.scaled(factor) if isinstance(y, Counts) else scaled(factor, y)
        problem = replace(self, measured=measured, unit=self.unit / factor, model=self.model.rescaled(factor))
        return problem.leaving_out(self.outliers), scaled(factor, z)

    def in_single_precision(self, keep: bool = False) -> Self:
        """Of a lone signal before a model is chosen, where that pays. With `keep`, a copy of A stays."""
        geometry = self.geometry
        usual = self.signals == 1 and 1e-10 < geometry.scale < 1e10 and 1e-20 < self.unit[0] < 1e20
        if not (
            usual
            and self.map.real != np.float32
            and geometry.once(f"narrows {keep}", lambda: self.map.gains_by_narrowing(keep))
        ):
            return self

        def narrowed() -> Geometry:
            return self.geometry.renewed(self.map.in_single_precision())

        geometry = geometry.once("single", narrowed) if keep or self.map.framed else narrowed()
        measured, data = (
            replace(y, dtype=geometry.map.real) if isinstance(y, Counts) else y.astype(np.float32)
            for y in (self.measured, self.data)
        )
        return replace(self, geometry=geometry, measured=measured, data=data, tol=max(self.tol, 1e-5))

    def without_model(self) -> Self:
        return replace(self, model=Model.plain(self.signals))

    def plain(self) -> Self:
        """With gains, backgrounds and gamma taken out of the data, for what knows only y = |A z|."""
        model = self.model
        if model.is_plain:
            return self
        if not (model.has_detector or model.level.any() or model.shift.any() or model.readout):
            return self.without_model()
        gain, background = self.gain_and_background(slice(0, self.map.m))
        light = np.maximum(self.y**2 - model.shift[:, None] - background, 0)
        light = light / gain
        return self.with_data(
            np.sqrt(model.readout.linear(light, self.intensity_unit) if model.readout else light)
        )

    def linearised(self) -> Self:
        """For the loss LINEARISED, which asks only which measurements count: saturated ones do not."""
        problem, ceiling = self, self.model.ceiling
        if np.isfinite(ceiling).any():
            saturated = np.hstack([self.measured[:, rows] >= ceiling[:, None] for rows in self.slabs()])
            problem = self.also_leaving_out(saturated)
        return problem.without_model()

    def equalised(self) -> Self:
        """The same solutions if there is no noise, but every row counts alike."""
        return replace(self, geometry=self.geometry.equalised())

    # Measurement by measurement

    def mean(self, values: Array) -> Array:
        """For each signal, over its good measurements on all ranks."""
        present = values if self.complete else np.where(np.isnan(self.y), 0, values)
        return ratio(self.map.ranks.sum(present.sum(axis=1, dtype=np.float64)), self.good)

    def mean_square(self) -> Array:
        return _size_and_count(self.map, self.data)[0] ** 2

    def exposure_totals(self) -> Array:
        """For each exposure, how many good measurements it has, and the sum of their squares."""
        tables = (self.data[:, rows].reshape(self.signals, -1, self.map.pixels) for rows in self.slabs())
        totals = [[np.sum(each, axis=(0, 2)) for each in (~np.isnan(y), np.fmax(y, 0) ** 2)] for y in tables]
        return self.map.ranks.join(np.hstack(totals, dtype=float))

    def slabs(self) -> list[slice]:
        """This rank's rows, in runs of whole exposures that are small enough for NumPy."""
        pixels = self.map.pixels
        return spans(self.map.m, pixels * max(_SLAB // (pixels * self.signals), 1))

    @cached_property
    def detector(self) -> Detector | None:
        model, own = self.model, self.map.exposures
        if not model.has_detector:
            return None
        parts = (model.gain, own), (model.by_exposure, own), (model.by_pixel, slice(None))
        gain, by_exposure, by_pixel = (
            None if each is None else each[part].astype(self.map.real) for each, part in parts
        )
        return Detector(gain, by_exposure, by_pixel)

    def read_out(self, light: Array) -> Array:
        """|A z|^2 on a run of whole exposures, as the detector sees it before gains and backgrounds."""
        if not (readout := self.model.readout):
            return light
        return readout(self.map.as_frames(light), self.intensity_unit).reshape(light.shape)

    def gain_and_background(self, rows: slice) -> tuple[Any, Array]:
        """Of a run of whole exposures; they broadcast against (signals, rows)."""
        level, pixels = self.model.level.astype(self.map.real)[:, None], self.map.pixels
        if self.detector is None:
            return 1, level
        exposures = slice(rows.start // pixels, rows.stop // pixels)
        gain, background = self.detector.expanded(exposures, rows.stop - rows.start, pixels)
        return 1 if gain is None else gain, level if background is None else level + background


def _size_and_count(linear_map: LinearMap, y: Amplitudes) -> tuple[Array, Array]:
    """For each signal, the root mean square of the amplitudes, a negative one being 0, and their number."""
    if isinstance(y, np.ndarray) and y.dtype == float and linear_map.ranks.size == 1:
        squares = np.vecdot(clipped := np.maximum(y, 0), clipped)
        if 1e-200 < squares.min() <= squares.max() < np.inf:  # the usual case, with no NaN
            return np.sqrt(squares / linear_map.m), np.full(len(y), linear_map.m)
    size, count = np.zeros(len(y)), np.zeros(len(y), int)
    for rows in spans(linear_map.m, max(_SLAB // len(y), 1024)):
        part = y[:, rows]
        count += part.shape[1] - np.count_nonzero(np.isnan(part), axis=1)
        part = np.fmax(part, 0)
        peak = part.max(axis=1)
        part /= np.where(peak > 0, peak, 1)[:, None]  # squares can no longer overflow
        size = np.hypot(size, peak * np.sqrt(np.vecdot(part, part), dtype=np.float64))
    everyone = linear_map.ranks.collect([size, count])
    count = everyone[:, 1].sum(axis=0).astype(int)
    return np.hypot.reduce(everyone[:, 0], axis=0) / np.sqrt(np.maximum(count, 1)), count
