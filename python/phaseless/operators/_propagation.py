"""Transfer functions of free space, and warnings of optics that cannot be meant."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.validation import check_number, check_shape, finite_array

_MOST_WRAPS = 5.0  # times that a typical ray may cross the periodic field; then 99% of the pupil is aliased
_LEAST_PHASE = 0.1  # radians between the farthest planes, at the steepest ray
_UNITS = "Check that wavelength, pixel_size and distances are in one unit"


class FreeSpace(NamedTuple):
    """All in one unit of length."""

    distances: Array
    wavelength: float  # in the medium
    pixel_size: float

    def lag(self, shape: tuple[int, ...]) -> Array:
        """The phase that each wave gains on the axial one in a unit of distance; 0 if it is evanescent."""
        squares = self.squared_sines(shape)
        squares = np.where(squares < 1, squares, 0)
        return -2 * np.pi / self.wavelength * squares / (1 + np.sqrt(1 - squares))

    def squared_sines(self, shape: tuple[int, ...]) -> Array:
        return np.asarray(sum(f**2 for f in frequencies(shape))) * (self.wavelength / self.pixel_size) ** 2


def frequencies(shape: tuple[int, ...]) -> tuple[Array, ...]:
    """In cycles per pixel, along each axis; they broadcast against each other."""
    return np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)


def propagation(
    shape: Sequence[int],
    distances: ArrayLike,
    wavelength: float,
    pixel_size: float,
    index: float,
    aperture: float | None = None,
) -> Array:
    """exp(i k_z z) for each distance on the FFT's grid of frequencies. It is 0 outside the numerical
    aperture, or without one where waves are evanescent."""
    sizes = check_shape("shape", shape)
    for name, value in (("wavelength", wavelength), ("pixel_size", pixel_size), ("index", index)):
        check_number(name, value)
    z = np.atleast_1d(finite_array("distances", distances))
    if z.ndim != 1 or z.dtype.kind == "c":
        raise ValueError(f"distances has shape {z.shape} and dtype {z.dtype}; it must list real numbers")
    axes = np.meshgrid(*(np.fft.fftfreq(size, pixel_size) for size in sizes), indexing="ij", sparse=True)
    lateral = np.asarray(sum(f**2 for f in axes))
    axial = np.sqrt(np.maximum((index / wavelength) ** 2 - lateral, 0))
    lit = lateral < ((aperture or index) / wavelength) ** 2
    doubt = _doubt_of_pupil(lit, wavelength, pixel_size, aperture) or _doubt_of_distances(
        z.astype(float), np.sqrt(lateral[lit]), axial[lit], max(sizes) * pixel_size
    )
    if doubt:
        warnings.warn(doubt, stacklevel=3)
    return lit * np.exp(2j * np.pi * np.multiply.outer(z, axial))


def _doubt_of_pupil(lit: Array, wavelength: float, pixel_size: float, aperture: float | None) -> str | None:
    count = np.count_nonzero(lit)
    if count < lit.size and count <= 3 ** sum(size > 1 for size in lit.shape):
        return (
            f"only {count} of the {lit.size} spatial frequencies pass, with wavelength {wavelength:g} and "
            f"pixel_size {pixel_size:g}, so the images are nearly blank. {_UNITS}"
        )
    if aperture and pixel_size > (largest := wavelength / (2 * aperture)) * (1 + 1e-9):
        return (
            f"pixel_size is {pixel_size:g}, but numerical_aperture {aperture:g} at wavelength {wavelength:g} "
            f"needs at most {largest:.3g}, so the pupil is cut off. Give the pixel's size at the sample: the "
            f"camera's, divided by the magnification. {_UNITS}"
        )
    return None


def _doubt_of_distances(z: Array, lateral: Array, axial: Array, field: float) -> str | None:
    """`lateral` and `axial` are the frequencies of the waves that pass."""
    farthest = abs(z).max()
    wraps = farthest * np.tan(np.median(np.arctan2(lateral, axial))) / field
    if wraps > _MOST_WRAPS:
        return (
            f"over the distance {farthest:g} light spreads across {wraps:.3g} widths of the field, which is "
            f"{field:g}, so the transfer function is aliased to noise. {_UNITS}"
        )
    phase = 2 * np.pi * np.ptp(z) * np.ptp(axial)
    if len(z) > 1 and len(axial) > 1 and phase < _LEAST_PHASE:
        return (
            f"distances span only {np.ptp(z):g}, which changes the phase by {phase:.2g} radians at most, so "
            f"all planes look alike. {_UNITS}"
        )
    return None
