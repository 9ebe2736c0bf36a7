"""A pass over frames on SciPy's FFT, for scans that the compiled one cannot take: under Numba, or with a
prime factor above 5 in a side. It serves one signal, shared factors, and windows as large as the frames."""

import numpy as np

from .._base.arrays import Array, ratio, spans
from .frames import Camera, Operands, Optics
from .protocol import SUMS, TALLIES, Kernels

_BLOCK_PIXELS = 2**17


def ramps(shifts: Array, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Array:
    """(frames, *shape): times a spectrum, each moves the image by its (row, column) shift."""
    down, across = (
        np.exp(-2j * np.pi * np.outer(shifts[:, axis], np.fft.fftfreq(shape[axis]))).astype(dtype)
        for axis in (0, 1)
    )
    return down[:, :, None] * across[:, None, :]


def scipy_pass(
    kernels: Kernels, optics: Optics, order: Array, operands: Operands, camera: Camera | None = None
) -> Array:
    """As `pass_over_frames` with one block, for the fields, or with a camera for sums and gradients."""
    sums = np.zeros((1, SUMS))
    for span in spans(len(order), _BLOCK_PIXELS // (optics.modes * int(np.prod(optics.frame_shape)))):
        sums += _Block(kernels, optics, order[span]).run(operands, camera)
    return sums


class _Block:
    """Arrays are (frames, modes, height, width)."""

    def __init__(self, kernels: Kernels, optics: Optics, frames: Array) -> None:
        self._kernels, self._optics, self._frames = kernels, optics, frames
        height, width = optics.frame_shape
        self._windows = [np.s_[r : r + height, c : c + width] for r, c in optics.corners[frames].tolist()]

    def _fft(self, a: Array, inverse: bool = False) -> Array:
        import scipy.fft

        transform = scipy.fft.ifft2 if inverse else scipy.fft.fft2
        return transform(a, norm="ortho", workers=self._kernels.threads)

    def run(self, operands: Operands, camera: Camera | None) -> Array | float:
        optics, frames = self._optics, self._frames
        assert operands.source is not None
        assert optics.factors is not None
        signal = operands.source.reshape(optics.signal_shape)
        factors, transfer = optics.factors, optics.transfer
        if optics.shifts is not None:
            ramp = ramps(optics.shifts[frames], optics.frame_shape, signal.dtype)[:, None]
            moved = factors * ramp
            factors = self._fft(moved, inverse=True)
            transfer = None if transfer is None else transfer * ramp.conj()
        windows = np.stack([signal[window] for window in self._windows])[:, None]
        waves = factors * windows
        if transfer is not None:
            spectra = self._fft(waves)
            waves = spectra * transfer
        u = self._fft(waves, optics.inverse)
        u = np.fft.fftshift(u, (2, 3)) if optics.centered else u
        if camera is None:
            assert operands.fields is not None
            operands.fields[0, frames] = u
            return 0.0
        sums = self._respond(u, camera)
        if operands.target is None:
            return sums

        back = self._fft(np.fft.ifftshift(u, (2, 3)) if optics.centered else u, not optics.inverse)
        back *= operands.scale
        slopes = np.zeros((len(frames), 2))
        if transfer is not None:
            back *= transfer.conj()
            slopes += _slopes(spectra, back)
            back = self._fft(back, inverse=True)
        target = operands.target.reshape(optics.signal_shape)
        for window, change in zip(self._windows, (factors.conj() * back).sum(axis=1), strict=True):
            target[window] += change
        if operands.factor_gradient is not None:
            back *= windows.conj()
            if optics.shifts is not None:
                back = self._fft(back)
                slopes -= _slopes(moved, back)
                back *= ramp.conj()
            operands.factor_gradient[...] += back.sum(axis=0)
        if operands.shift_gradient is not None:
            operands.shift_gradient[frames] += slopes
        return sums

    def _respond(self, u: Array, camera: Camera) -> Array:
        """Replaces u by psi. The pointwise kernel sees the amplitude of all modes together."""
        frames, pixels = self._frames, u[0, 0].size
        amplitude = np.linalg.norm(u, axis=1).reshape(1, -1)
        psi, real = amplitude.copy(), amplitude.dtype
        gain = None if camera.gain is None else camera.gain[frames].repeat(pixels)
        background = np.zeros((len(frames), pixels), real)
        if camera.frame_background is not None:
            background += camera.frame_background[frames, None]
        if camera.pixel_background is not None:
            background += camera.pixel_background.reshape(-1)
        each = None if camera.frame_tallies is None else np.zeros((TALLIES, psi.size), real)
        y = camera.y[0, frames].reshape(1, -1)
        sums = self._kernels.pointwise(
            camera.loss, camera.parameters, y, None, psi, None, gain, background.reshape(-1), each
        )
        if each is not None and camera.frame_tallies is not None and camera.pixel_tallies is not None:
            table = each.reshape(TALLIES, len(frames), pixels)
            camera.frame_tallies[:, frames] += table.sum(axis=2)
            camera.pixel_tallies[...] += table.sum(axis=1)
        u *= ratio(psi, amplitude).reshape(len(u), 1, *u.shape[2:])
        return sums


def _slopes(spectra: Array, gradient: Array) -> Array:
    """The gradient by each frame's shift, for spectra that carry exp(i f . shift)."""
    turn = (spectra.conj() * gradient).imag.sum(axis=1)
    down, across = (2 * np.pi * np.fft.fftfreq(side) for side in turn.shape[1:])
    return np.stack([turn.sum(axis=2) @ down, turn.sum(axis=1) @ across], axis=1)
