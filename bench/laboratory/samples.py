"""Samples made of the photographs that come with scikit-image."""

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from skimage import data

from .optics import FINE, Rng

_PHOTOGRAPHS = ("camera", "moon", "coins", "cell", "brick", "grass", "gravel", "text", "page", "astronaut")


@cache
def _photograph(name: str) -> np.ndarray:
    return np.atleast_3d(getattr(data, name)()).mean(axis=2)


def _standard(image: np.ndarray) -> np.ndarray:
    return (image - image.mean()) / image.std()


def picture(rng: Rng, pixels: int, detail: float = 0.8) -> np.ndarray:
    """A part of a photograph without its slow shading, with a mean of 0 and an rms of 1."""
    whole = np.rot90(_photograph(rng.choice(_PHOTOGRAPHS)), rng.integers(4))
    steps = (np.arange(FINE * pixels) - FINE * pixels / 2) * rng.uniform(0.8, 1.6)
    places = np.meshgrid(*(rng.uniform(0.35, 0.65) * side + steps for side in whole.shape), indexing="ij")
    part = gaussian_filter(map_coordinates(whole, places, order=1, mode="mirror"), FINE * detail)
    return _standard(np.tanh(_standard(part - gaussian_filter(part, FINE * 5, truncate=3)) / 2))


def exponent(rng: Rng, pixels: int, detail: float = 0.8) -> np.ndarray:
    """The logarithm of a transmission. A flat answer to it has an error of 0.4 or more."""
    absorbed, delayed = picture(rng, pixels, detail), picture(rng, pixels, detail)
    return rng.uniform(0.1, 0.25) * absorbed + 1j * rng.uniform(0.45, 0.8) * delayed


def smooth(rng: Rng, shape: tuple[int, ...], width: float) -> np.ndarray:
    """A random field with a mean of 0 and an rms of 1."""
    return _standard(gaussian_filter(rng.standard_normal(shape), width))
