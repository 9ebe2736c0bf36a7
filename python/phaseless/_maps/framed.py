"""The built-in Fourier operators, a few frames at a time."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backends.protocol import MISFIT, Pointwise
from .._base.arrays import Array, Rng, ratio, spans
from ..operators._framed import FramedOperator
from .base import LinearMap, Setting
from .blocks import Block
from .counts import Amplitudes
from .detector import Detector
from .whitening import Whitener

_BLOCK_PIXELS = 2**16  # enough for a call to outweigh Python's overhead
_LEAST_SWEEP_BLOCKS = 16


class _Coverage(NamedTuple):
    """A^H A in the entered basis."""

    total: Array
    peak: float  # the most that any block of a sweep puts on any unknown
    boost: Array | None  # for the steps of unknowns that get less


class Frames(Block):
    rows: slice

    def __init__(self, operator: FramedOperator, frames: slice, workers: int) -> None:
        self._operator, self.frames, self._workers = operator, frames, workers
        size = math.prod(operator._frame_shape)
        self.rows = slice(frames.start * size, frames.stop * size)

    @property
    def exposures(self) -> slice:
        return self.frames

    def forward(self, z: Array) -> Array:
        fields = self._operator._forward(z, self.frames, self._workers)
        return np.ascontiguousarray(fields).reshape(len(z), -1)

    def adjoint(self, u: Array, total: Array | None) -> Array:
        frames = u.reshape(len(u), -1, *self._operator._frame_shape)
        return self._operator._adjoint(frames, self.frames, self._workers, total)


class FramedMap(LinearMap):
    is_imaging = True

    def __init__(self, operator: FramedOperator, setting: Setting) -> None:
        super().__init__(setting, operator._precision, True, operator.input_shape, operator.output_shape)
        self._operator, self.pixels = operator, math.prod(operator._frame_shape)
        self.centered = operator._centered
        if operator._is_plain_fourier() and self.ranks.size == 1:
            self.trivial_ambiguities = (
                "One Fourier magnitude cannot tell x from its shifts or from its conjugate mirror image."
            )
            if sum(size > 1 for size in self.input_shape) == 1:
                self.non_uniqueness = "in one dimension, many different signals share each Fourier magnitude"
        # A block costs a few operations on the whole signal, so it should hold as many pixels.
        together = max(_BLOCK_PIXELS, self.n) // self.pixels
        self._in_order = self._grouped(together)
        self._for_sweeps = self._grouped(min(together, operator._frames // _LEAST_SWEEP_BLOCKS))
        self._shuffled: list[Block] = []

    def _block(self, chosen: slice) -> Frames:
        return Frames(self._operator, chosen, self.kernels.threads)

    def _grouped(self, size: int) -> list[Frames]:
        return [self._block(each) for each in spans(self._operator._frames, size)]

    def _blocks(self) -> list[Block]:
        return list(self._in_order)

    def _sweep_blocks(self, rng: Rng) -> list[Block]:
        # One shuffle serves every sweep: a new one would bring some frames round again too soon.
        if not self._shuffled:
            self._shuffled = [self._for_sweeps[i] for i in rng.permutation(len(self._for_sweeps))]
            for block in self._shuffled:
                block.load = self._coverage.peak
        return self._shuffled

    def _enter(self, z: Array) -> Array:
        images = z.astype(self.measured_dtype, copy=False).reshape(len(z), *self.input_shape)
        return self._operator._enter(images, self.kernels.threads)

    def _leave(self, total: Array) -> Array:
        return self._operator._leave(total, self.kernels.threads).reshape(len(total), -1)

    @cached_property
    def _coverage(self) -> _Coverage:
        total, peaks = (np.zeros(self.input_shape, self.real) for _ in range(2))
        for block in self._for_sweeps:
            part = self._operator._coverage(block.frames)
            total += part
            np.maximum(peaks, part, out=peaks)
        if not np.isfinite(total).all():
            raise ValueError(f"A is too large to square in {self.real}; scale it down")
        peak = float(peaks.max())
        even = peaks.min(initial=peak, where=peaks > 0) >= 0.99 * peak
        # Full steps on dimly lit unknowns would fill them with noise.
        return _Coverage(self.ranks.sum(total), peak, None if even else peak / np.maximum(peaks, peak / 4))

    def _changes(
        self, block: Block, loss: Pointwise, y: Amplitudes, vectors: list[Array]
    ) -> tuple[Array, list[Array]]:
        sums, changes = super()._changes(block, loss, y, vectors)
        if (boost := self._coverage.boost) is not None:
            for change in changes:
                change *= boost
        return sums, changes

    def column_energy(self, weights: Array | None = None) -> Array:
        total = self._coverage.total.reshape(-1)
        return np.full_like(total, total.mean()) if self._operator._acts_on_spectrum else total

    def least_misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None) -> Array:
        own = np.zeros(len(z))
        if len(self._in_order) > 1:
            self.passes += len(z) * math.ceil(32 / len(self._in_order)) / 64  # sums of these are exact
            middle = self._in_order[len(self._in_order) // 2]  # a scan's first frames may be empty
            own = self._respond(middle, loss, y, None, [self._enter(z)], detector)[0][:, MISFIT]
        return self.ranks.sum(own)

    def touched(self, y: Amplitudes, rng: Rng) -> Array:
        # In the far field each pixel depends on the whole lit part of its window.
        enough = np.any if self.centered is not None else np.all
        goods = (~np.isnan(y[:, block.rows]).reshape(len(y), -1, self.pixels) for block in self._in_order)
        whole = all(enough(good, axis=2).all() for good in goods)
        if self.ranks.sum(int(whole)) < self.ranks.size:
            return super().touched(y, rng)
        return np.broadcast_to(self.column_energy() > 0, (len(y), self.n))

    def has_orthogonal_columns(self) -> bool:
        diagonal = self._operator._gram_is_diagonal() and not self._operator._acts_on_spectrum
        return bool(self.ranks.collect(diagonal).all())

    def start(self) -> Array | None:
        proposal = self._operator._start()
        wanted = self.ranks.sum(int(proposal is not None)) == self.ranks.size
        return proposal.reshape(-1).astype(self.dtype) if proposal is not None and wanted else None

    def whitener(self, weights: Array | None, support: Array | None) -> Whitener:
        coverage = self._coverage.total
        factor = ratio(1, np.sqrt(coverage))
        inside = 1 if support is None else support

        def half(z: Array) -> Array:
            return self.as_signal(self._leave(self._enter(z) * factor))

        commutes = not self._operator._acts_on_spectrum or (support is None and self.complex_signal)
        exact = self.ranks.sum(int(commutes and self._operator._gram_is_diagonal())) == self.ranks.size
        rank = np.count_nonzero(coverage.reshape(-1) * inside)
        return Whitener(
            lambda c: half(c) * inside, lambda g: half(g * inside), np.ones(rank) if exact else None
        )
