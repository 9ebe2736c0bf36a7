"""From the light on a fine grid to the counts of a camera, whose dark level has been subtracted."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from .optics import FINE, Faults, Rng, binned
from .samples import smooth


def record(rng: Rng, light: np.ndarray, faults: Faults, dose: tuple[float, float]) -> np.ndarray:
    """`dose` is the range of the mean photons in a pixel."""
    photons = np.exp(rng.uniform(*np.log(dose)))
    if blur := faults["blur"]:
        light = gaussian_filter(light, FINE * blur, axes=(1, 2), mode="nearest")
    mean = _expected(rng, binned(light).astype(float) / light.mean(), faults) * photons
    counts = _response(rng, rng.poisson(mean).astype(float), faults)
    counts += faults["offset"] * photons + rng.uniform(1, 3) * rng.standard_normal(counts.shape)
    counts = np.round(counts)
    if share := faults["clipping"]:
        counts = np.minimum(counts, np.quantile(counts, 1 - share, method="lower"))
    if share := faults["dead-rows"]:
        rows = int(np.ceil(share * counts.shape[1]))
        first = rng.integers(counts.shape[1] // 8, counts.shape[1] * 7 // 8 - rows)
        counts[:, first : first + rows] = -1
    return counts


def _expected(rng: Rng, light: np.ndarray, faults: Faults) -> np.ndarray:
    shape, lag = light.shape[1:], faults["afterglow"]
    light = light * np.exp(faults["flicker"] * rng.standard_normal((len(light), 1, 1)))
    stray = np.exp(0.7 * smooth(rng, shape, shape[0] / 6))
    light += faults["uneven-background"] * stray / stray.mean()
    light *= np.exp(faults["flat-field"] * (0.8 * rng.standard_normal(shape) + 0.6 * smooth(rng, shape, 2)))
    return lfilter([1 - lag], [1, -lag], light, axis=0)


def _response(rng: Rng, electrons: np.ndarray, faults: Faults) -> np.ndarray:
    bright = np.quantile(electrons, 0.99)
    hit = rng.random(electrons.shape) < faults["cosmic-rays"]
    electrons[hit] += bright * 10 ** rng.uniform(-0.3, 1.3, np.count_nonzero(hit))
    if filled := faults["soft-saturation"]:
        electrons = -np.expm1(-filled * electrons / bright) * bright / filled
    return bright * (electrons / bright) ** (1 - faults["gamma"])
