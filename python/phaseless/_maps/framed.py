"""The built-in Fourier operators, on the pass that takes a frame there and back in cache."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._backends.frames import as_factor, pass_over_frames
from .._backends.frames_scipy import coverage
from .._backends.optics import Camera, Operands, Optics, Schedule
from .._backends.protocol import MISFIT, SUMS, Pointwise
from .._base import thresholds
from .._base.arrays import Array, Rng, energy, private_rng, ratio, spans
from .._base.filters import filled
from ..operators._framed import FramedOperator
from .base import LinearMap, Setting
from .blocks import Block
from .counts import Amplitudes, Counts
from .detector import Detector
from .whitening import Whitener

_BLOCK_PIXELS = 2**16  # enough for a call to outweigh Python's overhead
_LEAST_SWEEP_BLOCKS = 16
_WORTH_NARROWING = 2**17  # measurements
_DIM = 0.1  # of the typical light
SLAB = 2**26  # pixels in one kernel call: Ctrl-C is heard between calls


class _Coverage(NamedTuple):
    """A^H A in the entered basis."""

    total: Array
    peak: float  # the most that any block of a sweep puts on any unknown
    boost: Array | None  # for the steps of unknowns that get less


class Frames(Block):
    rows: slice

    def __init__(self, owner: "FramedMap", frames: slice) -> None:
        self.frames, self.rows = frames, slice(frames.start * owner.pixels, frames.stop * owner.pixels)
        self._kernels, self._dtype = owner.kernels, owner.measured_dtype
        self._optics = owner.optics.of_frames(frames)
        self._schedule = Schedule.from_the_top(self._optics.corners)
        self.order = frames.start + self._schedule.order

    @property
    def exposures(self) -> slice:
        return self.frames

    def forward(self, z: Array) -> Array:
        modes, count = self._optics.modes, self.rows.stop - self.rows.start
        u = np.empty((len(z), len(self.order), modes, count // len(self.order)), self._dtype)
        pass_over_frames(self._kernels, self._optics, self._schedule, Operands(z, fields=u))
        return u.swapaxes(1, 2).reshape(-1, count)

    def adjoint(self, u: Array, total: Array | None) -> Array:
        by_mode = u.reshape(len(u) // self._optics.modes, self._optics.modes, len(self.order), -1)
        if total is None:
            total = np.zeros((len(by_mode), *self._optics.signal_shape), self._dtype)
        fields = np.require(by_mode.swapaxes(1, 2), self._dtype, ("C", "A"))
        pass_over_frames(self._kernels, self._optics, self._schedule, Operands(target=total, fields=fields))
        return total


class FramedMap(LinearMap):
    def __init__(self, operator: FramedOperator, setting: Setting) -> None:
        super().__init__(setting, operator._precision, True, operator.input_shape, operator.output_shape)
        self.operator, self.pixels = operator, math.prod(operator._frame_shape)
        self.centered = operator._centered
        if operator._is_plain_fourier() and self.ranks.size == 1:
            self.trivial_ambiguities = (
                "One Fourier magnitude cannot tell x from its shifts or from its conjugate mirror image."
            )
            if sum(size > 1 for size in self.input_shape) == 1:
                self.non_uniqueness = "in one dimension, many different signals share each Fourier magnitude"

    @cached_property
    def local(self) -> bool:  # type: ignore[override]
        return bool(self.ranks.collect(self.operator._forms_image()).all())

    @cached_property
    def scrambles(self) -> bool:
        return self.mixing and not self.ranks.sum(int(self.operator._has_lens()))

    @cached_property
    def optics(self) -> Optics:
        optics = self.operator._optics()
        factors, transfer = (
            None if each is None else as_factor(each, self.measured_dtype)
            for each in (optics.factors, optics.transfer)
        )
        return optics._replace(factors=factors, transfer=transfer)

    @cached_property
    def _order(self) -> Array:
        """The frames that a pass takes."""
        return Schedule.from_the_top(self.optics.corners).order

    def _grouped(self, most: int) -> list[Frames]:
        # A block costs a few operations on the whole signal, so it should hold as many pixels.
        together = min(max(_BLOCK_PIXELS, self.n) // self.pixels, most)
        return [Frames(self, each) for each in spans(self.operator._frames, together)]

    @cached_property
    def _in_order(self) -> list[Frames]:
        return self._grouped(self.operator._frames)

    @cached_property
    def _for_sweeps(self) -> list[Frames]:
        return self._grouped(self.operator._frames // _LEAST_SWEEP_BLOCKS)

    def _blocks(self) -> list[Block]:
        return list(self._in_order)

    def _sweep_blocks(self, rng: Rng) -> list[Block]:
        if not self._shuffles:
            self._shuffles["frames"] = [self._for_sweeps[i] for i in rng.permutation(len(self._for_sweeps))]
            for block in self._for_sweeps:
                block.load = self._coverage.peak
        return self._shuffles["frames"]

    # The entered basis

    def _images(self, z: Array) -> Array:
        return np.require(z, self.measured_dtype, ("C", "A")).reshape(len(z), *self.input_shape)

    def _blank(self, signals: int) -> Array:
        return np.zeros((signals, *self.input_shape), self.measured_dtype)

    def _change_basis(self, operands: Operands) -> None:
        shape, origin = self.input_shape, np.zeros((1, len(self.input_shape)), np.int64)
        plain = Optics(shape, shape, shape, origin, centered=self.operator._centers_spectrum)
        pass_over_frames(self.kernels, plain, Schedule.at_once(origin[:, 0]), operands)

    def enter(self, z: Array) -> Array:
        images = self._images(z)
        if not self.operator._acts_on_spectrum:
            return images
        spectra = np.empty_like(images)
        self._change_basis(Operands(images, fields=spectra))
        return spectra

    def leave(self, total: Array) -> Array:
        if self.operator._acts_on_spectrum:
            spectra, total = self._images(total), self._blank(len(total))
            self._change_basis(Operands(target=total, fields=spectra))
        return total.reshape(len(total), -1)

    # Passes

    def _run(
        self, operands: Operands, camera: Camera | None = None, schedules: list[Schedule] | None = None
    ) -> Array:
        """Over all frames unless told otherwise. Returns the sums if there is a camera."""
        signals = operands.target if operands.source is None else operands.source
        assert signals is not None
        if schedules is None:
            slabs = spans(len(self._order), SLAB // (len(signals) * self.pixels * self.optics.modes))
            schedules = [Schedule.at_once(self._order[span]) for span in slabs]
        parts = [pass_over_frames(self.kernels, self.optics, each, operands, camera) for each in schedules]
        return sum(parts if camera else [], np.zeros((len(signals), SUMS)))

    def _camera(
        self, loss: Pointwise, y: Amplitudes, weights: Array | None = None, detector: Detector | None = None
    ) -> Camera:
        def stacked(array: Array | None, signals: int = 1) -> Array | None:
            return None if array is None else array.reshape(signals, -1, *self.optics.frame_shape)

        stored = (y.values if isinstance(y, Counts) else y).reshape(len(y), -1, *self.optics.frame_shape)
        camera = Camera(loss.kind, loss.for_signals(len(y)), stored, weights=stacked(weights))
        if isinstance(y, Counts):
            units = np.ascontiguousarray(y.units, np.float64)
            camera = camera._replace(good=stacked(y.good, len(y)), units=units, intensities=y.intensities)
        if detector is None:
            return camera
        tallies = detector.tallies
        return camera._replace(
            gain=detector.gain,
            frame_background=detector.by_exposure,
            pixel_background=stacked(detector.by_pixel),
            frame_tallies=tallies.by_exposure if tallies else None,
            pixel_tallies=tallies.by_pixel if tallies else None,
        )

    def forward(self, z: Array) -> Array:
        self.passes += len(z) / 2
        u = np.empty((len(z), self.m), self.measured_dtype)
        self._run(Operands(self.enter(z), fields=u))
        return u

    def adjoint(self, u: Array) -> Array:
        self.passes += len(u) / 2
        total = self._blank(len(u))
        self._run(Operands(target=total, fields=np.require(u, self.measured_dtype, ("C", "A"))))
        return self.ranks.sum(self.as_signal(self.leave(total)))

    def misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None = None) -> Array:
        self.passes += len(z) / 2
        return self.ranks.sum(self._run(Operands(self.enter(z)), self._camera(loss, y, None, detector)))

    def least_misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None) -> Array:
        own = np.zeros(len(z))
        if len(self._in_order) > 1:
            self.passes += len(z) * math.ceil(32 / len(self._in_order)) / 64  # sums of these are exact
            middle = self._in_order[len(self._in_order) // 2]  # a scan's first frames may be empty
            own = self._respond(middle, loss, y, None, [self.enter(z)], detector)[0][:, MISFIT]
        return self.ranks.sum(own)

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
        entered = [self.enter(vector) for vector in ((z,) if v is None else (z, v))]
        self.passes += len(entered) * len(z)
        totals = [self._blank(len(z)) for _ in entered]
        sums = self._run(_paired(entered, totals, scale), self._camera(loss, y, weights, detector))
        return self.ranks.sum_each([sums, *(self.as_signal(self.leave(total)) for total in totals)])

    def sweep(
        self,
        loss: Pointwise,
        y: Amplitudes,
        z: Array,
        v: Array | None,
        step: float,
        goal: float,
        rng: Rng,
        project: Callable[[Array], Array] | None,
    ) -> tuple[Array, bool]:
        if project or self.ranks.size > 1 or (self.operator._acts_on_spectrum and not self.complex_signal):
            return super().sweep(loss, y, z, v, step, goal, rng, project)
        # Nothing comes between the blocks, so the kernel takes them all and updates in place.
        vectors = [z] if v is None else [z, v]
        self.passes += len(vectors) * len(z)
        blocks = [_order_of(block) for block in self._sweep_blocks(private_rng(rng))]
        slabs = [blocks[span] for span in spans(len(blocks), SLAB // (len(z) * len(blocks[0]) * self.pixels))]
        schedules = [Schedule(np.concatenate(slab), np.cumsum([0, *map(len, slab)])) for slab in slabs]
        entered = [self.enter(vector) for vector in vectors]
        update = _paired(entered, entered, -step / (self._coverage.peak or 1))
        update = update._replace(boost=self._coverage.boost, real_signal=not self.complex_signal)
        sums = self._run(update, self._camera(loss, y), schedules)
        for vector, moved in zip(vectors, entered, strict=True):
            if not np.may_share_memory(vector, moved):
                vector[...] = self.as_signal(self.leave(moved))
        return sums[:, MISFIT], False

    def _changes(
        self, block: Block, loss: Pointwise, y: Amplitudes, vectors: list[Array]
    ) -> tuple[Array, list[Array]]:
        changes = [self._blank(len(y)) for _ in vectors]
        operands = _paired([self.enter(vector) for vector in vectors], changes, 1.0)
        schedule = Schedule.at_once(_order_of(block))
        sums = self._run(operands._replace(boost=self._coverage.boost), self._camera(loss, y), [schedule])
        return sums, changes

    # How much light falls where

    @cached_property
    def _coverage(self) -> _Coverage:
        total, peaks = (np.zeros(self.input_shape, self.real) for _ in range(2))
        for block in self._for_sweeps:
            part = coverage(self.optics, np.sort(block.order), self.real)
            total += part
            np.maximum(peaks, part, out=peaks)
        if not np.isfinite(total).all():
            raise ValueError(f"A is too large to square in {self.real}; scale it down")
        peak = float(peaks.max())
        even = peaks.min(initial=peak, where=peaks > 0) >= 0.99 * peak
        # Full steps on dimly lit unknowns would fill them with noise.
        return _Coverage(self.ranks.sum(total), peak, None if even else peak / np.maximum(peaks, peak / 4))

    @property
    def coverage(self) -> Array:
        return self._coverage.total

    def column_energy(self, weights: Array | None = None) -> Array:
        total = self.coverage.reshape(-1)
        return np.full_like(total, total.mean()) if self.operator._acts_on_spectrum else total

    def touched(self, y: Amplitudes, rng: Rng) -> Array:
        # In the far field each pixel depends on the whole lit part of its window.
        enough = np.any if self.centered is not None else np.all
        goods = (~np.isnan(y[:, block.rows]).reshape(len(y), -1, self.pixels) for block in self._in_order)
        whole = all(enough(good, axis=2).all() for good in goods)
        if self.ranks.sum(int(whole)) < self.ranks.size:
            return super().touched(y, rng)
        return np.broadcast_to(self.column_energy() > 0, (len(y), self.n))

    def with_islands_flipped(self, z: Array, link: float = thresholds.WEAK_LINK) -> Array | None:
        if self.optics.window_shape == self.optics.signal_shape:
            return None
        from scipy.ndimage import label, maximum_filter

        light, signal = self.coverage, self.enter(z)[0]
        dim = link if self.self_calibrating else _DIM
        lit = light > dim * np.sum(light**2, dtype=float) / light.sum(dtype=float)
        if not self.operator._acts_on_spectrum:  # an opaque bar parts them too, if no window spans it
            lit &= (
                maximum_filter(abs(signal), np.maximum(np.array(self.optics.window_shape) // 4, 1))
                > _DIM * abs(signal[lit]).mean()
            )
        labels, count = label(lit)
        power = np.bincount(labels[lit], energy(signal[lit]) * light[lit], 1)
        if count < 2:
            return None
        nearest = filled(labels, ~lit)
        # The second brightest alone: a speck may well be linked, and would hide it.
        return self.as_signal(self.leave(np.where(nearest == np.argsort(power)[-2], -signal, signal)[None]))

    def gains_by_narrowing(self, kept: bool) -> bool:
        return self.total_rows >= _WORTH_NARROWING

    def in_single_precision(self) -> LinearMap:
        field = "complex" if self.complex_signal else "real"
        narrow = FramedMap(self.operator, Setting(self.kernels, self.ranks, field, True, single=True))
        narrow.for_complex_signals = cache(lambda: self.for_complex_signals().in_single_precision())
        return narrow

    def has_orthogonal_columns(self) -> bool:
        diagonal = self.operator._gram_is_diagonal() and not self.operator._acts_on_spectrum
        return bool(self.ranks.collect(diagonal).all())

    def whitener(self, weights: Array | None, support: Array | None) -> Whitener:
        factor, inside = ratio(1, np.sqrt(self.coverage)), 1 if support is None else support

        def half(z: Array) -> Array:
            return self.as_signal(self.leave(self.enter(z) * factor))

        commutes = not self.operator._acts_on_spectrum or (support is None and self.complex_signal)
        exact = self.ranks.sum(int(commutes and self.operator._gram_is_diagonal())) == self.ranks.size
        rank = np.count_nonzero(self.coverage.reshape(-1) * inside)
        return Whitener(
            lambda c: half(c) * inside, lambda g: half(g * inside), np.ones(rank) if exact else None
        )


def _order_of(block: Block) -> Array:
    assert isinstance(block, Frames)
    return block.order


def _paired(sources: list[Array], targets: list[Array], scale: float) -> Operands:
    if len(sources) == 1:
        return Operands(sources[0], None, targets[0], scale=scale)
    return Operands(sources[0], sources[1], targets[0], targets[1], scale=scale)
