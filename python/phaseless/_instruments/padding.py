"""Between a microscope's frames and the larger ones of its fit.

A frame's edges are not periodic, so the fit has a margin of unmeasured pixels all round. Its signal is the
padded image.
"""

import numpy as np

from .._base.arrays import Array, fft
from .._base.filters import filled
from .._base.ranks import Ranks
from ..operators._fourier_ptychography import (
    FourierPtychography,
    ideal_pupil,
    pupil_coordinates,
    spectral_positions,
)


def _resampled(pupil: Array, shape: tuple[int, ...]) -> Array:
    """A centred pupil on the frequencies of frames of another size."""
    from scipy.ndimage import map_coordinates

    sides = np.array(pupil.shape)[:, None, None]
    return map_coordinates(
        pupil.astype(complex), pupil_coordinates(shape, 1) * sides + sides // 2, order=2, mode="nearest"
    )


def wraps_around(frames: Array, ranks: Ranks) -> bool:
    """Whether opposite edges join as smoothly as their neighbours do, as those of `A.forward(x)` do."""

    def step(a: int, b: int) -> float:
        steps = (np.diff(frames.take([a, b], axis), axis=axis) for axis in (1, 2))
        return float(ranks.sum(sum(np.nansum(each**2, dtype=float) for each in steps)))

    return step(0, -1) < min(0.7 * (step(0, 1) + step(-1, -2)), 0.5 * step(0, min(frames.shape[1:]) // 2))


class Padding:
    def __init__(self, operator: FourierPtychography, periodic: bool) -> None:
        from scipy.fft import next_fast_len

        self._operator, self._frame_shape = operator, operator._frame_shape
        self.window = tuple(
            side if periodic else int(next_fast_len(side + max(side // 4, 24), real=True))
            for side in self._frame_shape
        )
        self.signal_shape = tuple(operator._finer * side for side in self.window)
        spare = np.subtract(self.window, self._frame_shape).tolist()
        self._margins = [(each // 2, (each + 1) // 2) for each in spare]
        rows, columns = (
            slice(each // 2, each // 2 + side) for each, side in zip(spare, self._frame_shape, strict=True)
        )
        self.view = rows, columns  # the measured part of the window
        self.field_of_view = tuple(
            slice(operator._finer * each.start, operator._finer * each.stop) for each in self.view
        )
        self.disc = ideal_pupil(self.window, operator._cutoff)
        self.squared_radii = np.sum(pupil_coordinates(self.window, operator._cutoff) ** 2, axis=0)

    def frames(self, amplitudes: Array) -> Array:
        return np.pad(amplitudes, [(0, 0), *self._margins], constant_values=np.nan)

    def positions(self, leds: Array) -> Array:
        return spectral_positions(leds * self._operator._cycles_per_sine, self.window, self._operator._finer)

    def signal(self, image: Array) -> Array:
        """For an image of the field of view at any fineness, continued into the margin."""
        finer = len(image) // self._frame_shape[0]
        padded = np.pad(image, finer * np.array(self._margins), mode="edge").astype(complex)
        spectrum = np.fft.fftshift(fft(padded, 2, 1)) / finer
        edges = [
            (whole // 2 - side // 2, whole - side - (whole // 2 - side // 2))
            for whole, side in zip(self.signal_shape, spectrum.shape, strict=True)
        ]
        spectrum = np.pad(spectrum * (self.disc if finer == 1 else 1), edges)
        return fft(np.fft.ifftshift(spectrum), 2, 1, inverse=True).reshape(1, -1)

    def padded_pupil(self, pupil: Array) -> Array:
        """Interpolation would blur the edge, so it is given only what multiplies the disc."""
        if pupil.shape == self.window:
            return pupil
        outside = ideal_pupil(pupil.shape, self._operator._cutoff) < 1
        return self.disc * _resampled(filled(pupil, outside), self.window)

    def unpadded_pupil(self, pupil: Array) -> Array:
        inside = ideal_pupil(self._frame_shape, self._operator._cutoff) > 0
        return np.where(inside, _resampled(pupil, self._frame_shape), 0)
