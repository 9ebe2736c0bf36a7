"""Is the residual noise? Each pattern that it may hold is tested against its own standard error.

A pattern is a few features d, such as the slopes of the prediction by a term that the model lacks. The
standardised residuals r pull at each by z = sum(r d) / sqrt(sum((r d)^2)), a normal deviate if they are
white, whatever the law of the noise. To test for another pattern, add its features to `PATTERNS`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio, real_view
from .._base.statistics import chance_limit
from .._maps import LinearMap
from .residuals import Residuals


class Pull(NamedTuple):
    """Each array has an entry for each signal, or one for a pattern that they share."""

    squares: Array  # of z, summed over the features
    features: Array  # those that have data
    residuals: Array  # how many

    @classmethod
    def of(cls, totals: Array, variances: Array, count: Array) -> "Pull":
        """From the sums of r d and of their squares, with a column for each feature."""
        return cls(ratio(totals**2, variances).sum(axis=1), np.count_nonzero(variances, axis=1), count)

    def pooled(self) -> "Pull":
        return Pull(*(each.sum(keepdims=True) for each in self))

    @property
    def share(self) -> Array:
        """Of the residuals' variance, what the pattern explains beyond chance."""
        return ratio(np.maximum(self.squares - chance_limit(self.features), 0), self.residuals)


def _trend(r: Array, residuals: Residuals) -> Pull:
    """With the prediction: a background, saturation, or a camera that is not linear. Noise that is clipped
    or counted has a trend of its own where there is less light than noise."""
    r = r * residuals.above_noise
    totals, variances = residuals.by_brightness(r, r * r)
    return Pull.of(totals, variances, residuals.counts)


def _along(terms: Array, residuals: Residuals) -> Pull:
    """For one feature, from the products r d."""
    counts, terms = (
        residuals.counts * terms[0].size / residuals.kept[0].size,
        terms.reshape(len(terms), 1, -1),
    )
    return Pull.of(terms.sum(axis=2), np.vecdot(terms, terms), counts)


def _gamma(r: Array, residuals: Residuals) -> Pull:
    """With the logarithm of the light, beyond what the size of x makes up for."""
    size = residuals.light * residuals.sensitivity * residuals.above_noise
    slopes = size * np.log(np.maximum(residuals.light, 1e-9))
    along = ratio(residuals.mean(slopes * size), residuals.mean(size * size))
    return _along(r * (slopes - along[:, None, None].astype(r.dtype) * size), residuals)


def _neighbours(r: Array, residuals: Residuals) -> Pull:
    """In a frame, or from one row of a matrix to the next: a blur, a wrong geometry, or a drift."""
    if not residuals.problem.map.framed:
        return _along(r[:, 1:] * r[:, :-1], residuals)
    return _along(r[..., residuals.lines[0]] * r[..., residuals.lines[1]], residuals)


def _blur(r: Array, residuals: Residuals) -> Pull:
    """With the curvature of the prediction."""
    before, middle, after = residuals.lines
    light = residuals.light
    slopes = light[..., before] + light[..., after] - 2 * light[..., middle]
    return _along((r * residuals.sensitivity)[..., middle] * slopes, residuals)


def _reference(r: Array, residuals: Residuals) -> Pull:
    """With the phase of A x: light that a modulator has left alone."""
    terms = real_view(residuals.field * ratio(r, abs(residuals.field)))
    return Pull.of(terms.sum(axis=1), np.sum(terms**2, axis=1), residuals.counts)


def _pixels(r: Array, residuals: Residuals) -> Pull:
    """What a pixel has in all frames: a background or a flat field."""
    totals, variances = (each.sum(axis=(0, 1))[None] for each in (r, r * r))
    return Pull.of(totals, variances, residuals.counts.sum(keepdims=True))


def _exposures(r: Array, residuals: Residuals) -> Pull:
    """What the signals or the pixels of an exposure have in common: a beam that flickers."""
    terms = r * np.sqrt(residuals.light)
    totals, variances = (each.sum(axis=(0, 2))[None] for each in (terms, terms * terms))
    return Pull.of(totals, variances, residuals.counts.sum(keepdims=True))


class Pattern(NamedTuple):
    pull: Callable[[Array, Residuals], Pull]
    cause: str
    needs: Callable[[LinearMap], bool] = lambda A: True


PATTERNS = {
    "trend": Pattern(_trend, "a background, or a detector that is not linear"),
    "gamma": Pattern(_gamma, "a detector that is not linear"),
    "neighbours": Pattern(_neighbours, "a wrong geometry or optics, or a thick or moving sample"),
    "exposures": Pattern(_exposures, "a beam whose power changes"),
    "pixels": Pattern(_pixels, "stray light, or pixels that differ in their gain", lambda A: A.framed),
    "blur": Pattern(_blur, "a blur, vibration or partial coherence", lambda A: A.framed),
    "reference": Pattern(_reference, "light that the modulator leaves alone", lambda A: A.matrix is not None),
}


class Whiteness:
    """The same on every rank."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, self._r = residuals, residuals.unbiased()
        self.names = [name for name, each in PATTERNS.items() if each.needs(residuals.problem.map)]
        self._pulls: dict[str, Pull] = {}

    def _pull(self, name: str) -> Pull:
        if name not in self._pulls:
            self._pulls[name] = PATTERNS[name].pull(self._r, self._residuals)
        return self._pulls[name]

    def share(self, name: str) -> float:
        """Of the variance of all signals' residuals, what this pattern explains beyond chance."""
        return float(self._pull(name).pooled().share[0])

    @cached_property
    def has_strays(self) -> Array:
        """For each signal."""
        problem, flags = self._residuals.problem, self._residuals.strays()
        flags = flags if problem.outliers is None else flags & ~problem.outliers
        return problem.map.ranks.sum(np.count_nonzero(flags, axis=1)) > 0

    def of_each(self) -> Array:
        """Whether each signal's residuals are noise."""
        white = ~self.has_strays
        for name in self.names:
            white &= self._pull(name).share < thresholds.FAINT_PATTERN
        return white

    def patterns(self) -> list[str]:
        """The names of those that the signals show together, though each may be too faint alone."""
        return [name for name in self.names if self.share(name) >= thresholds.FAINT_PATTERN]
