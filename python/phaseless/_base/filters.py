"""Filters of images that several wings share."""

from functools import lru_cache

import numpy as np

from .arrays import Array


def _circulant(transfer: Array) -> Array:
    places = np.arange(len(transfer))
    return np.fft.ifft(transfer).real[places[:, None] - places]


@lru_cache(4)
def half_curvature(side: int) -> Array:
    """The slope of `blurred` by its variance at 0, along one axis."""
    return _circulant(-2 * (np.pi * np.fft.fftfreq(side)) ** 2)


def blurred(images: Array, variance: float) -> Array:
    """By a Gaussian, along the last two axes and with periodic edges."""
    down, across = (
        _circulant(np.exp(-2 * max(variance, -0.5) * (np.pi * np.fft.fftfreq(side)) ** 2)).astype(
            images.dtype
        )
        for side in images.shape[-2:]
    )
    return down @ (images.reshape(-1, len(across)) @ across).reshape(images.shape)


def filled(image: Array, gaps: Array) -> Array:
    """The gaps take the values of the nearest other pixels."""
    from scipy.ndimage import distance_transform_edt

    return image[tuple(distance_transform_edt(gaps, return_distances=False, return_indices=True))]


def brightest_neighbours(image: Array) -> Array:
    from scipy.ndimage import maximum_filter

    return maximum_filter(image, footprint=np.arange(9).reshape(3, 3) != 4, mode="wrap")
