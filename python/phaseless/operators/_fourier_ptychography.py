"""A microscope whose sample is lit from one direction after another."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.ranks import Ranks
from .._base.validation import check_number
from ._framed import factors, precision_of
from ._ptychography import coordinates, plane_shape
from ._scanned import Scanned


def pupil_coordinates(shape: tuple[int, ...], cutoff: float) -> Array:
    """(2, *shape): frequencies about the middle of the array, in units of `cutoff` cycles per pixel."""
    axes = [(np.arange(side) - side // 2) / (side * cutoff) for side in shape]
    return np.array(np.meshgrid(*axes, indexing="ij"))


def ideal_pupil(shape: tuple[int, ...], cutoff: float) -> Array:
    """A disc, whose edge pixels hold the share that it covers."""
    radius = np.hypot(*pupil_coordinates(shape, cutoff))
    return np.clip((1 - radius) * cutoff * min(shape) + 0.5, 0, 1)


def spectral_positions(tilts: Array, window: tuple[int, ...], finer: int) -> Array:
    """The corners of windows about these frequencies, in a centred spectrum `finer` times as large."""
    sides = np.array(window)
    return tilts * sides + finer * sides // 2 - sides // 2


class FourierPtychography(Scanned):
    """Frame k images the part of the spectrum of x that the pupil passes about `+leds[k] / wavelength`.

    x is the high-resolution image of the frames' field of view, with a whole number of pixels to each of
    theirs.

    Args:
        frame_shape: (height, width) of a frame.
        leds: For each frame, the sines (row, column) of the direction from the sample to its LED.
        wavelength: In any unit.
        pixel_size: Of the frames, at the sample, in that unit.
        numerical_aperture: Of the objective.
        pupil: Shaped like a frame, with its zero frequency in the middle or at index 0. Without one,
            `forward` takes an ideal pupil and `solve` fits one.

    Example:
        >>> leds = phaseless.scans.led_grid(5, pitch=4, height=70)
        >>> microscope = phaseless.operators.FourierPtychography((16, 16), leds, 0.5, 1.25, 0.1)
        >>> microscope.input_shape, microscope.output_shape
        ((32, 32), (25, 16, 16))
    """

    _acts_on_spectrum = _centers_spectrum = True
    _window_name = "pupil"

    def __init__(
        self,
        frame_shape: Sequence[int],
        leds: ArrayLike,
        wavelength: float,
        pixel_size: float,
        numerical_aperture: float,
        *,
        pupil: ArrayLike | None = None,
    ) -> None:
        self._frame_shape = plane_shape("frame_shape", frame_shape)
        self._nominal = coordinates("leds", leds)
        check_number("wavelength", wavelength)
        check_number("pixel_size", pixel_size)
        check_number("numerical_aperture", numerical_aperture, 0, 2)
        self._cycles_per_sine = float(pixel_size / wavelength)
        self._cutoff = float(numerical_aperture) * self._cycles_per_sine
        self._check_optics(numerical_aperture)
        self._pupil = (
            None if pupil is None else self._centred(factors("pupil", pupil, (2,), "(height, width)"))
        )
        self._precision = None if self._pupil is None else precision_of(self._pupil)
        self._cover(self._nominal)

    def _cover(self, leds: Array) -> None:
        """Makes x fine enough for these LEDs."""
        from scipy.fft import next_fast_len

        self._finer = int(
            next_fast_len(int(np.ceil(2 * abs(leds).max() * self._cycles_per_sine + 1)), real=True)
        )
        self.input_shape = tuple(self._finer * side for side in self._frame_shape)
        self._place(spectral_positions(self._nominal * self._cycles_per_sine, self._frame_shape, self._finer))
        known = ideal_pupil(self._frame_shape, self._cutoff) if self._pupil is None else self._pupil
        self._probe = known / self._finer  # so that a clear sample gives bright frames of 1
        vars(self).pop("_probe_spectrum", None)

    def _shared_by(self, ranks: Ranks) -> Self:
        if ranks.size == 1:
            return self
        shared = copy(self)
        shared._cover(ranks.join(self._nominal.T).T)
        return shared

    def _window_is_unknown(self, automatic: bool) -> bool:
        return automatic and self._pupil is None

    def _calibrates(self, names: tuple[str, ...], automatic: bool) -> bool:
        # Even with a known pupil the corners of the spectrum stay unseen, so only a prediction can judge x.
        return automatic or super()._calibrates(names, automatic)

    def _check_optics(self, aperture: float) -> None:
        steepest = float(np.hypot(*self._nominal.T).max())
        if steepest > 2:
            raise ValueError(
                f"leds reaches {steepest:.3g}; it must hold the sines of the angles, not positions or degrees"
            )
        if self._cutoff > 0.5:
            raise ValueError(
                f"pixel_size is {self._cycles_per_sine:.3g} wavelengths, but a numerical aperture of "
                f"{aperture:g} needs at most {0.5 / aperture:.3g}. It is the camera's pixel divided by the "
                "magnification, in the unit of wavelength"
            )
        if self._cutoff * min(self._frame_shape) < 1:
            raise ValueError(
                f"pixel_size is {self._cycles_per_sine:.3g} wavelengths, which makes the pupil smaller than "
                "a pixel of the frames' spectrum; give both in one unit"
            )

    def _centred(self, pupil: Array) -> Array:
        if pupil.shape != self._frame_shape:
            raise ValueError(f"pupil has shape {pupil.shape}; it must match frame_shape, {self._frame_shape}")
        disc, shifted = ideal_pupil(self._frame_shape, self._cutoff), np.fft.fftshift(pupil)
        return shifted if np.vdot(disc, abs(shifted)) > np.vdot(disc, abs(pupil)) else pupil
