"""The laws of noise. Each gives the loss that suits it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .._backends.protocol import Kind
from .._base.arrays import Array


@dataclass(frozen=True, eq=False)
class Noise:
    name: str  # in `noise=` and in `Result.model`
    kind: Kind
    power: int = 2  # of the amplitudes' unit in the loss
    on_intensities: bool = False  # then negative ones count
    words: str = ""


AMPLITUDE_NOISE = Noise("amplitude", Kind.SMOOTHED_AMPLITUDE)
# The variance goes as the model's width plus the intensity.
SHOT_NOISE = Noise(
    "poisson",
    Kind.POISSON,
    2,
    True,
    "The noise was taken to be that of counts, whose variance grows with the intensity.",
)
READ_NOISE = Noise(
    "intensity",
    Kind.INTENSITY,
    4,
    True,
    "The noise was taken to be even on the intensities, as read noise is.",
)
# Only in the search for outliers. The model's width is the residual that halves a weight.
CAUCHY_NOISE = Noise("cauchy", Kind.CAUCHY)


@cache
def _roots_of_counts() -> tuple[Array, Array]:
    """Their mean and variance, for means from 0 to 30 photons."""
    from scipy.special import gammaln

    means, counts = np.geomspace(1e-6, 30, 200)[:, None], np.arange(100)
    roots = np.exp(counts * np.log(means) - means - gammaln(counts + 1)) @ np.sqrt(counts)
    return roots, means[:, 0] - roots**2


def photon_noise(amplitudes: Array) -> Array:
    """The variance of the root of a count, where these are the roots' means."""
    return np.interp(amplitudes, *_roots_of_counts(), left=0)
