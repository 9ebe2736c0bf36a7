"""A window that moves over the signal, or over its spectrum, by whole pixels and fractions of one."""

from functools import cached_property

import numpy as np

from .._backends.frames import Optics
from .._backends.frames_scipy import ramps
from .._base.arrays import Array, complex_dtype, spans
from ._framed import FramedOperator, energy, fft


def windows_at(corners: Array, shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    height, width = shape
    return [(slice(r, r + height), slice(c, c + width)) for r, c in corners.tolist()]


class Scanned(FramedOperator):
    """The window stays on whole pixels, and the probe is moved by the rest, through a Fourier ramp."""

    _probe: Array
    _transfer: Array | None = None
    _nominal: Array  # the positions or the LEDs, as the user gave them

    def _place(self, positions: Array) -> None:
        self._corners = np.round(positions).astype(np.int64, order="C")
        shifts = np.ascontiguousarray(positions - self._corners, np.float64)
        self._shifts = shifts if abs(shifts).max() > 1e-9 else None
        self._frames = len(positions)
        self.output_shape = (self._frames, *self._frame_shape)

    @cached_property
    def _probe_spectrum(self) -> Array:
        return fft(self._probe.astype(self._precision or np.complex128), 2, 1)

    def _windows(self, frames: slice) -> list[tuple[slice, slice]]:
        return windows_at(self._corners[frames], self._frame_shape)

    def _factors(self, frames: slice, workers: int) -> tuple[Array, Array | None]:
        """The probe and the transfer of these frames. In the near field, the frame is moved back."""
        if self._shifts is None:
            return self._probe, self._transfer
        ramp = ramps(self._shifts[frames], self._frame_shape, self._probe_spectrum.dtype)
        probes = fft(self._probe_spectrum * ramp, 2, workers, inverse=True)
        return probes, None if self._transfer is None else self._transfer * ramp.conj()

    def _forward(self, x: Array, frames: slice, workers: int) -> Array:
        probe, transfer = self._factors(frames, workers)
        waves = np.stack([x[:, rows, columns] for rows, columns in self._windows(frames)], axis=1)
        waves *= probe
        if transfer is not None:
            waves = fft(waves, 2, workers)
            waves *= transfer
        return self._to_detector(waves, workers)

    def _adjoint(self, u: Array, frames: slice, workers: int, total: Array | None = None) -> Array:
        probe, transfer = self._factors(frames, workers)
        waves = self._from_detector(u, workers)
        if transfer is not None:
            waves *= transfer.conj()
            waves = fft(waves, 2, workers, inverse=True)
        waves *= probe.conj()
        if total is None:
            total = np.zeros((len(u), *self.input_shape), u.dtype)
        for k, (rows, columns) in enumerate(self._windows(frames)):
            total[:, rows, columns] += waves[:, k]
        return total

    def _optics(self) -> Optics:
        probe, transfer = self._probe, self._transfer
        if self._shifts is not None:
            probe = self._probe_spectrum
            transfer = None if transfer is None else transfer.astype(complex_dtype(transfer.dtype))
        stacked = None if transfer is None else transfer[None, None]
        optics = self._optics_with(self._frame_shape, self._corners, probe[None, None], stacked)
        return optics._replace(shifts=self._shifts)

    def _coverage(self, frames: slice) -> Array:
        passed = 1 if self._transfer is None else energy(self._transfer).max()
        total = np.zeros(self.input_shape, (energy(self._probe[:1]) * passed).dtype)
        for span in spans(frames.stop - frames.start, 16):
            part = slice(frames.start + span.start, frames.start + span.stop)
            windows = self._windows(part)
            lights = energy(self._factors(part, 1)[0]) * passed
            for window, light in zip(
                windows, np.broadcast_to(lights, (len(windows), *self._frame_shape)), strict=True
            ):
                total[window] += light
        return total

    def _gram_is_diagonal(self) -> bool:
        if self._transfer is None:
            return True
        passed = energy(self._transfer)
        return bool(passed.min() > (1 - 8 * np.finfo(passed.dtype).eps) * passed.max())

    def _start(self) -> Array:
        return np.ones(self.input_shape)
