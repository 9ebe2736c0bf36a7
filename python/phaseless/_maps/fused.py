"""The built-in Fourier operators on the compiled kernel, which takes a frame there and back in cache."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._backends import frames
from .._backends.frames import Camera, Operands, Optics, Schedule, pass_over_frames
from .._backends.protocol import MISFIT, Pointwise
from .._base.arrays import Array, Rng, private_rng, spans
from ..operators._framed import FramedOperator
from .base import Setting
from .blocks import Block
from .counts import Amplitudes, Counts
from .detector import Detector
from .framed import FramedMap, Frames

_SLAB = 2**26  # pixels in one kernel call: Ctrl-C is heard between calls


def can_fuse(operator: FramedOperator, setting: Setting) -> bool:
    native = setting.kernels.name == "native" and not operator._is_blind
    return native and frames.has_fast_transform(operator._frame_shape)


class _FusedFrames(Frames):
    def __init__(self, owner: "FusedMap", chosen: slice) -> None:
        super().__init__(owner._operator, chosen, owner.kernels.threads)
        self._kernels, self._dtype = owner.kernels, owner.measured_dtype
        self._optics = owner._optics.of_frames(chosen)
        self._schedule = Schedule.from_the_top(self._optics.corners)
        self.order = chosen.start + self._schedule.order

    def forward(self, z: Array) -> Array:
        u = np.empty((len(z), self.rows.stop - self.rows.start), self._dtype)
        pass_over_frames(self._kernels, self._optics, self._schedule, Operands(z, fields=u))
        return u

    def adjoint(self, u: Array, total: Array | None) -> Array:
        if total is None:
            total = np.zeros((len(u), *self._optics.signal_shape), self._dtype)
        operands = Operands(target=total, fields=np.require(u, self._dtype, ("C", "A")))
        pass_over_frames(self._kernels, self._optics, self._schedule, operands)
        return total


def camera_for(
    frame_shape: tuple[int, ...],
    loss: Pointwise,
    y: Amplitudes,
    weights: Array | None,
    detector: Detector | None,
) -> Camera:
    def stacked(array: Array | None, signals: int = 1) -> Array | None:
        return None if array is None else array.reshape(signals, -1, *frame_shape)

    stored = y.values if isinstance(y, Counts) else y
    shaped = stored.reshape(len(y), -1, *frame_shape)
    camera = Camera(loss.kind, loss.for_signals(len(y)), shaped, weights=stacked(weights))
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


class FusedMap(FramedMap):
    @cached_property
    def _optics(self) -> Optics:
        optics = self._operator._optics()
        factors, transfer = (
            None if each is None else frames.as_factor(each, self.measured_dtype)
            for each in (optics.factors, optics.transfer)
        )
        return optics._replace(factors=factors, transfer=transfer)

    @cached_property
    def _every_frame(self) -> Array:
        return Schedule.from_the_top(self._optics.corners).order

    def _block(self, chosen: slice) -> Frames:
        return _FusedFrames(self, chosen)

    def _slabs(self, signals: int) -> list[Schedule]:
        size = max(_SLAB // (signals * self.pixels), 1)
        return [Schedule.at_once(self._every_frame[span]) for span in spans(self._operator._frames, size)]

    def _run(
        self, operands: Operands, camera: Camera | None = None, schedules: list[Schedule] | None = None
    ) -> Array:
        """Over all frames unless told otherwise. Returns the sums if there is a camera."""
        signals = operands.target if operands.source is None else operands.source
        assert signals is not None
        parts = [
            pass_over_frames(self.kernels, self._optics, schedule, operands, camera)
            for schedule in schedules or self._slabs(len(signals))
        ]
        return parts[0] if camera is None else sum(parts[1:], parts[0])

    def _camera(
        self, loss: Pointwise, y: Amplitudes, weights: Array | None = None, detector: Detector | None = None
    ) -> Camera:
        return camera_for(self._optics.frame_shape, loss, y, weights, detector)

    @staticmethod
    def _is_readable(y: Amplitudes) -> bool:
        return frames.is_readable(y.values if isinstance(y, Counts) else y)

    # The entered basis

    def _images(self, z: Array) -> Array:
        return np.require(z, self.measured_dtype, ("C", "A")).reshape(len(z), *self.input_shape)

    def _blank(self, signals: int) -> Array:
        return np.zeros((signals, *self.input_shape), self.measured_dtype)

    def _change_basis(self, operands: Operands) -> None:
        shape, origin = self.input_shape, np.zeros((1, 2), np.int64)
        plain = Optics(shape, shape, shape, origin, centered=self._operator._centers_spectrum)
        pass_over_frames(self.kernels, plain, Schedule.at_once(origin[:, 0]), operands)

    def _enter(self, z: Array) -> Array:
        images = self._images(z)
        if not self._operator._acts_on_spectrum:
            return images
        spectra = np.empty_like(images)
        self._change_basis(Operands(images, fields=spectra))
        return spectra

    def _leave(self, total: Array) -> Array:
        if self._operator._acts_on_spectrum:
            spectra, total = self._images(total), self._blank(len(total))
            self._change_basis(Operands(target=total, fields=spectra))
        return total.reshape(len(total), -1)

    # Passes

    def forward(self, z: Array) -> Array:
        self.passes += len(z) / 2
        u = np.empty((len(z), self.m), self.measured_dtype)
        self._run(Operands(self._enter(z), fields=u))
        return u

    def adjoint(self, u: Array) -> Array:
        self.passes += len(u) / 2
        total = self._blank(len(u))
        self._run(Operands(target=total, fields=np.require(u, self.measured_dtype, ("C", "A"))))
        return self.ranks.sum(self.as_signal(self._leave(total)))

    def misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None = None) -> Array:
        if not self._is_readable(y):
            return super().misfit(y, z, loss, detector)
        self.passes += len(z) / 2
        return self.ranks.sum(self._run(Operands(self._enter(z)), self._camera(loss, y, None, detector)))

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
        if not self._is_readable(y):
            return super().evaluate(loss, y, weights, z, v, scale, detector)
        entered = [self._enter(vector) for vector in ((z,) if v is None else (z, v))]
        self.passes += len(entered) * len(z)
        totals = [self._blank(len(z)) for _ in entered]
        sums = self._run(_paired(entered, totals, scale), self._camera(loss, y, weights, detector))
        return self.ranks.sum_each([sums, *(self.as_signal(self._leave(total)) for total in totals)])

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
        real_spectrum = self._operator._acts_on_spectrum and not self.complex_signal
        if project or self.ranks.size > 1 or real_spectrum or not self._is_readable(y):
            return super().sweep(loss, y, z, v, step, goal, rng, project)
        # Nothing comes between the blocks, so the kernel takes them all and updates in place.
        vectors = [z] if v is None else [z, v]
        self.passes += len(vectors) * len(z)
        blocks = [_order_of(block) for block in self._sweep_blocks(private_rng(rng))]
        slabs = [
            blocks[span] for span in spans(len(blocks), _SLAB // (len(z) * len(blocks[0]) * self.pixels))
        ]
        schedules = [Schedule(np.concatenate(slab), np.cumsum([0, *map(len, slab)])) for slab in slabs]
        entered = [self._enter(vector) for vector in vectors]
        update = _paired(entered, entered, -step / (self._coverage.peak or 1))
        update = update._replace(boost=self._coverage.boost, real_signal=not self.complex_signal)
        sums = self._run(update, self._camera(loss, y), schedules)
        for vector, moved in zip(vectors, entered, strict=True):
            if not np.may_share_memory(vector, moved):
                vector[...] = self.as_signal(self._leave(moved))
        return sums[:, MISFIT], False

    def _changes(
        self, block: Block, loss: Pointwise, y: Amplitudes, vectors: list[Array]
    ) -> tuple[Array, list[Array]]:
        if not self._is_readable(y):
            return super()._changes(block, loss, y, vectors)
        changes = [self._blank(len(y)) for _ in vectors]
        operands = _paired([self._enter(vector) for vector in vectors], changes, 1.0)
        schedule = Schedule.at_once(_order_of(block))
        sums = self._run(operands._replace(boost=self._coverage.boost), self._camera(loss, y), [schedule])
        return sums, changes


def _order_of(block: Block) -> Array:
    assert isinstance(block, _FusedFrames)
    return block.order


def _paired(sources: list[Array], targets: list[Array], scale: float) -> Operands:
    if len(sources) == 1:
        return Operands(sources[0], None, targets[0], scale=scale)
    return Operands(sources[0], sources[1], targets[0], targets[1], scale=scale)
