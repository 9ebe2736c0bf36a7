"""The pass over frames on SciPy's FFT: under Numba, in one or three dimensions, with a prime factor above 5
in a side, or for data in a form that the core cannot read."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.arrays import Array, energy, fft, ratio, spans
from .optics import Camera, Operands, Optics, Schedule
from .protocol import SUMS, TALLIES

_CHUNK_PIXELS = 2**16  # enough for a call to outweigh Python's overhead


def as_amplitudes(values: Array, good: Array | None, intensities: bool, units: Array, real: Any) -> Array:
    """Of stored values, whose first axis counts signals: a new array, with NaN for what is not good."""
    wide = values.dtype.kind == "f" and values.itemsize > real.itemsize
    y = np.array(values, np.float64 if wide else real, order="C")
    if good is not None:
        y[~good] = np.nan
    np.maximum(y, 0, out=y)
    if intensities:
        np.sqrt(y, out=y)
    y *= units.astype(y.dtype).reshape(-1, *(1,) * (y.ndim - 1))
    return y.astype(real, copy=False)


def coverage(optics: Optics, frames: Array, real: Any) -> Array:
    """The diagonal of A^H A for these frames; a bound, if a transfer function absorbs some light."""
    total = np.zeros(optics.signal_shape, real)
    for span in spans(len(frames), _CHUNK_PIXELS // math.prod(optics.frame_shape)):
        chunk = _Chunk(optics, frames[span], 1)
        lights = 1 if chunk.factors is None else energy(chunk.factors).sum(axis=1)
        lights = np.broadcast_to(lights, (len(chunk.windows), *optics.window_shape))
        for window, light in zip(chunk.windows, lights, strict=True):
            total[window] += light
    return total if optics.transfer is None else total * float(energy(optics.transfer).max())


def scipy_pass(
    kernels: Any, optics: Optics, schedule: Schedule, operands: Operands, camera: Camera | None = None
) -> Array:
    """As the core's. Without a camera, `kernels` only has to tell the `threads`."""
    sources, targets = (
        [each.reshape(len(each), *optics.signal_shape) for each in pair if each is not None]
        for pair in (operands[:2], operands[2:4])
    )
    signals = len((sources or targets)[0])
    sums, size = np.zeros((signals, SUMS)), signals * optics.modes * math.prod(optics.frame_shape)
    fields = operands.fields
    if fields is not None:
        fields = fields.reshape(signals, -1, optics.modes, *optics.frame_shape)
    direct = operands.boost is None and not operands.real_signal and operands.source is not operands.target
    for first, last in pairwise(schedule.bounds):
        changes = targets if direct else [np.zeros_like(each) for each in targets]
        for span in spans(last - first, _CHUNK_PIXELS // size):
            chunk = _Chunk(optics, schedule.order[first:last][span], kernels.threads)
            # The signal comes last, so that the chunk remembers its way.
            waves = [chunk.forward(each) for each in sources[::-1]][::-1]
            if camera:
                sums += _expose(kernels, camera, chunk.frames, waves)
            elif fields is not None and waves:
                fields[:, chunk.frames] = waves[0]
            elif fields is not None:
                waves = [fields[:, chunk.frames]]
            for wave, change in zip(waves, changes, strict=False):
                chunk.adjoint(wave, change, operands)
        for target, change in zip(targets, [] if direct else changes, strict=False):
            change *= 1 if operands.boost is None else operands.boost.reshape(optics.signal_shape)
            target += change.real if operands.real_signal else change
    return sums


class _Chunk:
    """A few frames on their way there and back. Arrays are (signals, frames, modes, *frame)."""

    def __init__(self, optics: Optics, frames: Array, workers: int) -> None:
        self.frames, self._workers = frames, workers
        self._own_factors = optics.factors is not None and len(optics.factors) > 1
        self._optics = optics = optics.of_frames(frames)
        self._axes, self.windows = tuple(range(-len(optics.frame_shape), 0)), optics.windows()
        self.factors, self._transfer = optics.factors, optics.transfer
        if optics.shifts is not None and self.factors is not None:
            down, across = (
                np.exp(-2j * np.pi * np.outer(by, np.fft.fftfreq(side))).astype(self.factors.dtype)
                for by, side in zip(optics.shifts.T, optics.frame_shape, strict=True)
            )
            self._ramp = down[:, None, :, None] * across[:, None, None, :]
            self._moved = self.factors * self._ramp
            self.factors = self._fft(self._moved.copy(), inverse=True)
            self._transfer = None if self._transfer is None else self._transfer * self._ramp.conj()

    def _fft(self, a: Array, inverse: bool = False) -> Array:
        return fft(a, len(self._axes), self._workers, inverse=inverse)

    def forward(self, signals: Array) -> Array:
        optics = self._optics
        # Masks all see the whole signal, so one copy serves them.
        masked = (
            self.factors is not None and len(self.factors) > 1 and optics.window_shape == optics.signal_shape
        )
        windows = self.windows[:1] if masked else self.windows
        self._seen = waves = np.stack([signals[:, *window] for window in windows], axis=1)[:, :, None]
        if self.factors is not None:
            waves = np.multiply(waves, self.factors, dtype=signals.dtype, order="C")
        if optics.frame_shape != optics.window_shape:
            spare = np.subtract(optics.frame_shape, optics.window_shape)
            waves = np.pad(waves, [(0, 0)] * 3 + [(0, each) for each in spare])
        if self._transfer is not None:
            self._spectra = self._fft(waves)
            waves = np.multiply(self._spectra, self._transfer, dtype=signals.dtype)
        waves = self._fft(waves, optics.inverse)
        return np.fft.fftshift(waves, self._axes) if optics.centered else waves

    def adjoint(self, u: Array, total: Array, operands: Operands) -> None:
        """Adds to `total`, and to the gradients that the operands want. It overwrites u."""
        optics, by_shifts = self._optics, operands.shift_gradient
        back = self._fft(np.fft.ifftshift(u, self._axes) if optics.centered else u, not optics.inverse)
        if operands.scale != 1:
            back *= operands.scale
        if self._transfer is not None:
            back *= self._transfer.conj()
            if by_shifts is not None:
                by_shifts[self.frames] += _by_shift(self._spectra, back)
            back = self._fft(back, inverse=True)
        back = back[tuple(map(slice, (*back.shape[:3], *optics.window_shape)))]
        if operands.factor_gradient is not None:
            by_factors = back * self._seen.conj()
            if optics.shifts is not None:
                by_factors = self._fft(by_factors)
                if by_shifts is not None:
                    by_shifts[self.frames] -= _by_shift(self._moved, by_factors)
                by_factors *= self._ramp.conj()
            if self._own_factors:
                operands.factor_gradient[self.frames] += by_factors.sum(axis=0)
            else:
                operands.factor_gradient[...] += by_factors.sum(axis=(0, 1))
        if self.factors is not None:
            back *= self.factors.conj()
        for window, change in zip(self.windows, back.swapaxes(0, 1), strict=True):
            total[:, *window] += change[:, 0] if optics.modes == 1 else change.sum(axis=1)


def _by_shift(spectra: Array, gradient: Array) -> Array:
    """The gradient by each frame's shift, for spectra that carry exp(i f . shift)."""
    turn = (spectra.conj() * gradient).imag.sum(axis=(0, 2))
    down, across = (2 * np.pi * np.fft.fftfreq(side) for side in turn.shape[1:])
    return np.stack([turn.sum(axis=2) @ down, turn.sum(axis=1) @ across], axis=1)


def _expose(kernels: Any, camera: Camera, frames: Array, waves: list[Array]) -> Array:
    """Replaces [u] by [psi], or [u, v] by psi and its derivative along v. Returns the sums."""
    signals, real, pixels = len(waves[0]), waves[0].real.dtype, waves[0][0, 0, 0].size
    y, good = camera.y[:, frames], None if camera.good is None else camera.good[:, frames]
    if camera.units is not None:
        y = as_amplitudes(y, good, camera.intensities, camera.units, real)
    gain, background = (
        None if each is None else each[frames].repeat(pixels)
        for each in (camera.gain, camera.frame_background)
    )
    if camera.pixel_background is not None:
        pattern = np.tile(camera.pixel_background.reshape(-1), len(frames))
        background = pattern if background is None else background + pattern
    weights = None if camera.weights is None else camera.weights[0, frames].reshape(-1)
    each = None if camera.frame_tallies is None else np.zeros((TALLIES, len(frames), pixels), real)

    def pointwise(u: Array, v: Array | None = None) -> Array:
        measured = np.ascontiguousarray(y, real).reshape(signals, -1)
        flat = [None if a is None else a.reshape(len(a), -1) for a in (u, v, each)]
        return kernels.pointwise(
            camera.loss, camera.parameters, measured, weights, *flat[:2], gain, background, flat[2]
        )

    waves[:] = map(np.ascontiguousarray, waves)
    sums = pointwise(*waves) if waves[0].shape[2] == 1 else incoherently(pointwise, 2, *waves)
    if each is not None and camera.frame_tallies is not None and camera.pixel_tallies is not None:
        camera.frame_tallies[:, frames] += each.sum(axis=2)
        camera.pixel_tallies[...] += each.sum(axis=1)
    return sums


def incoherently(pointwise: Any, axis: int, u: Array, v: Array | None = None) -> Array:
    """`pointwise` for modes along this axis, which add up in intensity: it sees their joint amplitude."""
    size = np.sqrt(energy(u).sum(axis, keepdims=True))
    psi, inverse = size.copy(), ratio(1, size)
    along = None if v is None else (u.conj() * v).real.sum(axis, keepdims=True) * inverse
    change = None if along is None else along.copy()
    sums = pointwise(psi, change)
    if v is not None:
        v[...] = (v * psi + u * (change - along * psi * inverse)) * inverse
    u *= psi * inverse
    return sums
