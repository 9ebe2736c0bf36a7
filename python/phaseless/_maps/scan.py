"""A scan whose probe and positions are being fitted. A pass can also find the gradients by them."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._backends.frames import pass_over_frames
from .._backends.frames_scipy import incoherently
from .._backends.optics import Operands, Optics, Schedule
from .._backends.protocol import MISFIT, SUMS, Pointwise
from .._base.arrays import Array, Box, Rng, energy, fft, ratio, shape_of, spans
from ..operators._framed import FramedOperator
from .base import LinearMap, Setting
from .blocks import Block
from .counts import Amplitudes
from .detector import Detector
from .framed import SLAB, FramedMap, Frames
from .whitening import Whitener

# Beyond a pupil, a frame sees only the ringing of its shift. Full steps there would fill x with ripples.
_UNSEEN = 0.3


@dataclass(frozen=True, eq=False)
class Instrument:
    """In Fourier ptychography the window moves over the centred spectrum, and the probe is the pupil.
    Released pickles name this class."""

    shape: tuple[int, ...]  # of the signal
    probe: Array  # (modes, height, width)
    positions: Array  # of the frames of all ranks
    corners: Array  # whole pixels near them, which stay during a descent so that the loss is smooth
    centered: bool | None  # None: the frames are images
    transfer: Array | None = None
    wavefront: Array | None = None  # a phase that multiplies the signal
    rotation: Array | None = None  # what was done to the positions that the user gave
    damping: float = 0.01  # unknowns with less than this share of the most light are moved with caution

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.probe.shape[1:]

    def at(self, positions: Array) -> Self:
        corners = np.clip(np.round(positions), 0, np.subtract(self.shape, self.frame_shape))
        return replace(self, positions=positions, corners=corners.astype(np.int64, order="C"))

    def following(self) -> Self:
        """With new corners for the frames that have left theirs. Each change of one makes the loss jump."""
        far = abs(self.positions - self.corners) > 0.9
        return replace(self, corners=np.where(far, self.at(self.positions).corners, self.corners))


class ScanMap(FramedMap):
    """For a lone signal. Frames are numbered over all ranks."""

    local = self_calibrating = True
    field_of_view: Box = np.s_[:, :]  # the part of the signal that is x

    def __init__(self, operator: FramedOperator, instrument: Instrument, setting: Setting) -> None:
        shape = (operator._frames, *instrument.frame_shape)
        LinearMap.__init__(self, setting, instrument.probe.dtype, True, instrument.shape, shape)
        self.operator, self.pixels = operator, math.prod(instrument.frame_shape)
        self.instrument, self.centered = instrument, instrument.centered
        self.visited = np.arange(self.total_exposures)  # a pass skips the others, whose data must be hidden

    def changed(self, instrument: Instrument, visited: Array | None = None) -> Self:
        other = copy(self)
        for name in "_order", "_in_order", "coverage", *["optics"] * (instrument is not self.instrument):
            vars(other).pop(name, None)
        other.instrument, other.visited = instrument, self.visited if visited is None else visited
        other.input_shape, other.n = instrument.shape, math.prod(instrument.shape)
        other.centered = instrument.centered
        return other

    def thinned(self, every: int) -> Self:
        return self.changed(self.instrument, self.visited[::every])

    def own(self, frames: Array) -> Array:
        """Those of this rank, by its own numbers."""
        mine = self.exposures
        return frames[(mine.start <= frames) & (frames < mine.stop)] - mine.start

    @cached_property
    def optics(self) -> Optics:
        instrument, window = self.instrument, self.instrument.frame_shape
        corners = instrument.corners[self.exposures]
        shifts = np.ascontiguousarray(instrument.positions[self.exposures] - corners)
        spectra = fft(instrument.probe, 2, 1, overwrite=False)[None]
        transfer = None if instrument.transfer is None else instrument.transfer[None, None]
        last = instrument.centered is None, bool(instrument.centered)
        return Optics(instrument.shape, window, window, corners, spectra, transfer, *last, shifts)

    @cached_property
    def _order(self) -> Array:
        return Schedule.from_the_top(self.optics.corners, self.own(self.visited)).order

    def enter(self, z: Array) -> Array:
        wavefront = self.instrument.wavefront
        return super().enter(z if wavefront is None else z * wavefront.reshape(-1))

    def leave(self, total: Array) -> Array:
        wavefront, z = self.instrument.wavefront, super().leave(total)
        return z if wavefront is None else z * wavefront.conj().reshape(-1)

    # Products, with a row for each mode

    def forward(self, z: Array) -> Array:
        return np.hstack([u for _, u in self.images(z)])

    adjoint = LinearMap.adjoint

    def amplitudes(self, u: Array) -> Array:
        return abs(u) if len(u) == 1 else np.sqrt(np.sum(abs(u) ** 2, axis=0, keepdims=True))

    def _respond(
        self,
        block: Block,
        loss: Pointwise,
        y: Amplitudes,
        weights: Array | None,
        entered: list[Array],
        detector: Detector | None = None,
    ) -> tuple[Array, list[Array]]:
        u = [block.forward(vector) for vector in entered]
        return incoherently(partial(self.pointwise, block, loss, y, weights, detector), 0, *u), u

    def responses(
        self, loss: Pointwise, y: Amplitudes, z: Array, detector: Detector | None
    ) -> Iterator[tuple[Block, Array]]:
        if 2 * len(self.visited) > self.total_exposures:
            return super().responses(loss, y, z, detector)
        self.passes += len(self.visited) / self.total_exposures / 2
        own, entered = self.own(self.visited).tolist() or [0], [self.enter(z)]
        blocks = (Frames(self, slice(k, k + 1)) for k in own)
        return ((each, self._respond(each, loss, y, None, entered, detector)[1][0]) for each in blocks)

    def least_misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None) -> Array:
        self.passes += 1 / 16
        some = [Schedule.at_once(self._order[::8].copy())]
        sums = self._run(Operands(self.enter(z)), self._camera(loss, y, None, detector), some)
        return self.ranks.sum(sums[:, MISFIT])

    def intensities(self, signal: Array, frames: Array) -> Array:
        """Of an entered signal, in those frames that this rank has, before any gain or background."""
        self.passes += len(frames) / self.total_exposures / 2
        own, probe = self.own(frames), self.instrument.probe
        light = np.empty((len(own), *probe.shape[1:]), self.real)
        for span in spans(len(own), 2**18 // probe.size):
            optics, fields = (
                self.optics.of_frames(own[span]),
                np.empty((len(own[span]), *probe.shape), self.dtype),
            )
            pass_over_frames(
                self.kernels, optics, Schedule.from_the_top(optics.corners), Operands(signal, fields=fields)
            )
            light[span] = (fields.real**2 + fields.imag**2).sum(axis=1)
        return light

    # Passes

    def gradients(
        self, loss: Pointwise, y: Amplitudes, signal: Array, detector: Detector | None, box: Box | None = None
    ) -> list[Array]:
        """The sums, and the total loss's gradients by this part of an entered signal, probe and positions."""
        self.passes += len(self.visited) / self.total_exposures
        optics, sums = self._within(box), np.zeros((1, SUMS))
        by_signal, by_spectra = np.zeros_like(signal), np.zeros_like(self.instrument.probe)
        by_positions, camera = (
            np.zeros(self.instrument.positions.shape),
            self._camera(loss, y, None, detector),
        )
        operands = Operands(
            signal, None, by_signal, factor_gradient=by_spectra, shift_gradient=by_positions[self.exposures]
        )
        for span in spans(len(self._order), SLAB // by_spectra.size):
            sums += pass_over_frames(
                self.kernels, optics, Schedule.at_once(self._order[span]), operands, camera
            )
        return self.ranks.sum_each([sums, by_signal, fft(by_spectra, 2, 1, inverse=True), by_positions])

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
        sums, gradient, by_probe, by_positions = self.gradients(loss, y, self.enter(z), detector)
        gradient = self.leave(gradient)
        detector.tallies.by_part.update(probe=by_probe, positions=by_positions, signal=gradient)
        return [sums, gradient * scale]

    # How much light the visited frames put where, in the entered basis

    def box(self) -> Box:
        corners = self.instrument.corners[self.visited]
        return tuple(map(slice, corners.min(axis=0), corners.max(axis=0) + self.instrument.frame_shape))

    def _within(self, box: Box | None) -> Optics:
        if box is None:
            return self.optics
        corners = np.zeros_like(self.optics.corners)
        corners[self._order] = self.optics.corners[self._order] - [each.start for each in box]
        return self.optics._replace(signal_shape=shape_of(box), corners=corners)

    def _windows(self, box: Box | None) -> list[Box]:
        (height, width), corners = self.instrument.frame_shape, self.optics.corners[self._order]
        corners = corners if box is None else corners - [each.start for each in box]
        return [np.s_[row : row + height, column : column + width] for row, column in corners.tolist()]

    def on_signal(self, box: Box | None = None) -> Array:
        """The sum of |probe|^2 over the frames."""
        light = energy(self.instrument.probe).sum(axis=0).astype(self.real)
        total = np.zeros(self.input_shape if box is None else shape_of(box), self.real)
        for window in self._windows(box):
            total[window] += light
        return self.ranks.sum(total)

    def on_probe(self, signal: Array, box: Box | None = None) -> Array:
        """The sum of |window|^2 over the frames."""
        total, light = np.zeros(self.instrument.frame_shape, self.real), signal.real**2 + signal.imag**2
        for window in self._windows(box):
            total += light[window]
        return self.ranks.sum(total)

    def shift_curvature(self, signal: Array) -> Array:
        """For each visited frame, the squared change of its wave for a move of one pixel. It may be
        the probe that moves or the signal, and the smoother of the two sets the bound."""

        def steepness(images: Array) -> Array:
            down, across = (energy(images - np.roll(images, 1, axis)) for axis in (-2, -1))
            return (down + across) / 2

        probe = self.instrument.probe
        pairs = (steepness(signal), energy(probe).sum(axis=0)), (energy(signal), steepness(probe).sum(axis=0))
        found = np.zeros(self.total_exposures)
        found[self.exposures][self._order] = [
            min(np.einsum("ij,ij", image[window], weight) for image, weight in pairs)
            for window in self._windows(None)
        ]
        return self.ranks.sum(found)[self.visited]

    @cached_property
    def coverage(self) -> Array:
        return self.on_signal()

    def change(self, z: Array, other: Array) -> float:
        """About how far the waves differ, relative to their size."""
        gap, size = (np.sum(self.coverage * energy(self.enter(each)[0])) for each in (other - z, z))
        return float(np.sqrt(ratio(gap, size)))

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.coverage))

    def well_lit(self) -> Array:
        inside = np.zeros(self.input_shape, bool)
        inside[self.field_of_view] = True
        return inside.reshape(-1) & super().well_lit()

    def touched(self, y: Amplitudes, rng: Rng) -> Array:
        return self.column_energy()[None] > 0

    def whitener(self, weights: Array | None, support: Array | None) -> Whitener:
        factor = ratio(1, np.sqrt(self.coverage + self.instrument.damping * self.coverage.max()))
        factor[self.coverage == 0] = _UNSEEN * self.coverage.max() ** -0.5
        return Whitener(
            lambda c: self.leave(self._images(c) * factor),
            lambda g: (self.enter(g) * factor).reshape(1, -1),
            None,
        )
