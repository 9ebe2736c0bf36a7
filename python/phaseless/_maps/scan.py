"""A scan whose probe and positions are being fitted. A pass also finds the gradients by them."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, NoReturn, Self

import numpy as np

from .._backends.frames import (
    Camera,
    Operands,
    Optics,
    Schedule,
    has_fast_transform,
    is_readable,
    pass_over_frames,
)
from .._backends.frames_scipy import scipy_pass
from .._backends.protocol import SUMS, Pointwise
from .._base.arrays import Array, Rng, ratio, spans
from ..operators._framed import energy, fft
from ..operators._scanned import windows_at
from .base import LinearMap, Setting
from .counts import Amplitudes, Counts
from .detector import Detector
from .fused import camera_for
from .whitening import Whitener

_SLAB = 2**25  # pixels in one kernel call: Ctrl-C is heard between calls
Box = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Instrument:
    """In Fourier ptychography the signal is a centred spectrum, and the probe is the pupil."""

    shape: tuple[int, ...]  # of the signal
    probe: Array  # (modes, height, width)
    positions: Array  # of the frames of all ranks
    corners: Array  # whole pixels near them, which stay during a descent so that the loss is smooth
    centered: bool | None  # None: the frames are images
    transfer: Array | None = None
    wavefront: Array | None = None  # a phase that multiplies the signal's inverse FFT
    damping: float = 0.01  # unknowns with less than this share of the most light are moved with caution

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.probe.shape[1:]

    def at(self, positions: Array) -> Self:
        corners = np.clip(np.round(positions), 0, np.subtract(self.shape, self.frame_shape))
        return replace(self, positions=positions, corners=corners.astype(np.int64, order="C"))


class Slopes(NamedTuple):
    """Gradients of the total loss of all ranks."""

    probe: Array
    positions: Array
    wavefront: Array | None  # by its phase in each pixel


class ScanMap(LinearMap):
    """Its modes add up in intensity, so it has passes but no products. Frames are numbered over all ranks."""

    is_imaging = True
    slopes: Slopes  # from the latest `evaluate`

    def __init__(self, instrument: Instrument, own_frames: int, setting: Setting) -> None:
        shape = instrument.frame_shape
        super().__init__(setting, instrument.probe.dtype, True, instrument.shape, (own_frames, *shape))
        self.instrument, self.pixels, self.centered = instrument, math.prod(shape), instrument.centered
        self.visited = np.arange(self.total_exposures)  # the frames that a pass takes

    def changed(self, instrument: Instrument, visited: Array | None = None) -> Self:
        other = copy(self)
        vars(other).pop("_coverage", None)
        other.instrument, other.visited = instrument, self.visited if visited is None else visited
        other.input_shape, other.n = instrument.shape, math.prod(instrument.shape)
        other.centered = instrument.centered
        return other

    def _blocks(self) -> NoReturn:
        raise TypeError("a scan with fitted modes is not a linear map")

    def _sweep_blocks(self, rng: Rng) -> NoReturn:
        self._blocks()

    def own(self, frames: Array) -> Array:
        """Those of this rank, by its own numbers."""
        mine = self.exposures
        return frames[(mine.start <= frames) & (frames < mine.stop)] - mine.start

    # Passes

    def _run(self, own: Array, operands: Operands, camera: Camera | None, box: Box | None = None) -> Array:
        """The operands' signals cover `box`. Without a camera, the fields are those of these frames alone."""
        instrument, frames = self.instrument, self.exposures if camera else own + self.exposures.start
        corners, shape = instrument.corners[frames], instrument.shape
        shifts = np.ascontiguousarray(instrument.positions[frames] - corners)
        if box:
            shape = tuple(each.stop - each.start for each in box)
            limits = np.subtract(shape, instrument.frame_shape)
            corners = np.clip(corners - [each.start for each in box], 0, limits)
        spectra = fft(instrument.probe, 2, 1, overwrite=False)[None]
        transfer = None if instrument.transfer is None else instrument.transfer[None, None]
        window, images = instrument.frame_shape, instrument.centered is None
        optics = Optics(
            shape, window, window, corners, spectra, transfer, images, bool(instrument.centered), shifts
        )
        order = own if camera else np.arange(len(own))
        order = order[np.argsort(corners[order, 0], kind="stable")].astype(np.int64)
        fused = self.kernels.name == "native" and has_fast_transform(window)
        sums = np.zeros((1, SUMS))
        for span in spans(len(order), _SLAB // instrument.probe.size):
            if fused and (camera is None or is_readable(camera.y)):
                part = pass_over_frames(self.kernels, optics, Schedule.at_once(order[span]), operands, camera)
            else:
                part = scipy_pass(self.kernels, optics, order[span], operands, camera)
            sums += part if camera else 0
        return sums

    def _count(self, frames: Array, share: float) -> None:
        self.passes += share * len(frames) / self.total_exposures

    def _enter(self, z: Array) -> Array:
        signal, wavefront = z.reshape(1, *self.input_shape), self.instrument.wavefront
        if wavefront is None:
            return signal
        image = fft(signal, 2, self.kernels.threads, inverse=True, overwrite=False)
        return fft(image * wavefront, 2, self.kernels.threads)

    def intensities(self, z: Array, frames: Array) -> Array:
        """Of those frames that this rank has, before any gain or background."""
        self._count(frames, 0.5)
        own, signal, probe = self.own(frames), self._enter(z), self.instrument.probe
        light = np.empty((len(own), *probe.shape[1:]), self.real)
        for span in spans(len(own), 2**18 // probe.size):
            fields = np.empty((1, span.stop - span.start, *probe.shape), self.dtype)
            self._run(own[span], Operands(signal, fields=fields), None)
            light[span] = (fields[0].real ** 2 + fields[0].imag ** 2).sum(axis=1)
        return light

    def misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None = None) -> Array:
        self._count(self.visited, 0.5)
        camera = camera_for(self.instrument.frame_shape, loss, y, None, detector)
        return self.ranks.sum(self._run(self.own(self.visited), Operands(self._enter(z)), camera))

    def gradients(
        self, loss: Pointwise, y: Amplitudes, signal: Array, detector: Detector | None, box: Box | None = None
    ) -> list[Array]:
        """The sums, and the total loss's gradients by this part of the signal, probe and positions."""
        self._count(self.visited, 1)
        instrument = self.instrument
        by_signal, by_spectra = np.zeros_like(signal), np.zeros_like(instrument.probe)
        by_positions = np.zeros(instrument.positions.shape)
        operands = Operands(
            signal, None, by_signal, factor_gradient=by_spectra, shift_gradient=by_positions[self.exposures]
        )
        camera = camera_for(instrument.frame_shape, loss, y, None, detector)
        sums = self._run(self.own(self.visited), operands, camera, box)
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
        assert weights is None
        assert v is None
        sums, gradient, by_probe, by_positions = self.gradients(loss, y, self._enter(z), detector)
        by_wavefront, threads = None, self.kernels.threads
        if (wavefront := self.instrument.wavefront) is not None:
            by_image = fft(gradient, 2, threads, inverse=True) * wavefront.conj()
            image = fft(z.reshape(self.input_shape), 2, threads, inverse=True, overwrite=False)
            by_wavefront, gradient = (image.conj() * by_image[0]).imag, fft(by_image, 2, threads)
        self.slopes = Slopes(by_probe, by_positions, by_wavefront)
        gradient *= scale
        return [sums, gradient.reshape(1, -1)]

    def amplitudes(self, y: Amplitudes, own: Array) -> Array:
        """These frames of this rank, with NaN where a measurement is missing."""
        if not isinstance(y, Counts):
            return y.reshape(self.output_shape)[own]
        frames = [y[:, k * self.pixels : (k + 1) * self.pixels] for k in own]
        return np.array(frames, self.real).reshape(len(own), *self.instrument.frame_shape)

    # How much light the visited frames put where

    def box(self) -> Box:
        corners = self.instrument.corners[self.visited]
        first, last = corners.min(axis=0), corners.max(axis=0) + self.instrument.frame_shape
        return slice(int(first[0]), int(last[0])), slice(int(first[1]), int(last[1]))

    def _windows(self, box: Box | None) -> list[Box]:
        corners = self.instrument.corners[self.exposures][self.own(self.visited)]
        return windows_at(corners - ([each.start for each in box] if box else 0), self.instrument.frame_shape)

    def on_signal(self, box: Box | None = None) -> Array:
        """The sum of |probe|^2 over the frames."""
        shape = tuple(each.stop - each.start for each in box) if box else self.input_shape
        total, light = np.zeros(shape, self.real), energy(self.instrument.probe).sum(axis=0)
        for window in self._windows(box):
            total[window] += light
        return self.ranks.sum(total)

    def on_probe(self, signal: Array, box: Box | None = None) -> Array:
        """The sum of |window|^2 over the frames."""
        total, light = np.zeros(self.instrument.frame_shape, self.real), signal.real**2 + signal.imag**2
        for window in self._windows(box):
            total += light[window]
        return self.ranks.sum(total)

    def sharpness(self, signal: Array) -> Array:
        """For each visited frame, the squared change of its wave for a move of one pixel. It may be
        the probe that moves or the signal, and the smoother of the two sets the bound."""

        def steepness(images: Array) -> Array:
            down, across = (energy(images - np.roll(images, 1, axis)) for axis in (-2, -1))
            return (down + across) / 2

        probe = self.instrument.probe
        pairs = (steepness(signal), energy(probe).sum(axis=0)), (energy(signal), steepness(probe).sum(axis=0))
        found = np.zeros(self.total_exposures)
        found[self.exposures][self.own(self.visited)] = [
            min(np.einsum("ij,ij", image[window], weight) for image, weight in pairs)
            for window in self._windows(None)
        ]
        return self.ranks.sum(found)[self.visited]

    @cached_property
    def _coverage(self) -> Array:
        return self.on_signal().reshape(-1)

    def column_energy(self, weights: Array | None = None) -> Array:
        return self._coverage

    def whitener(self, weights: Array | None, support: Array | None) -> Whitener:
        factor = ratio(1, np.sqrt(self._coverage + self.instrument.damping * self._coverage.max()))
        return Whitener(lambda c: c * factor, lambda g: g * factor, None)
