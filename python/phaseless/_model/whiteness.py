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
from .._base.arrays import Array, ratio
from .._base.statistics import chance_limit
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
    """With the prediction: a background, saturation, or a camera that is not linear."""
    totals, variances = residuals.by_brightness(r, r * r)
    return Pull.of(totals, variances, residuals.counts)


def _neighbours(r: Array, residuals: Residuals) -> Pull:
    """In a frame, or from one row of a matrix to the next: a blur, a wrong geometry, or a drift."""
    lines = r if residuals.problem.map.framed else r.swapaxes(1, 2)
    terms = (lines[..., 1:] * lines[..., :-1]).reshape(len(r), 1, -1)
    return Pull.of(terms.sum(axis=2), np.vecdot(terms, terms), residuals.counts)


def _exposures(r: Array, residuals: Residuals) -> Pull:
    """What the signals or the pixels of an exposure have in common: a beam that flickers."""
    terms = r * np.sqrt(residuals.light)
    totals, variances = (each.sum(axis=(0, 2))[None] for each in (terms, terms * terms))
    return Pull.of(totals, variances, residuals.counts.sum(keepdims=True))


PATTERNS: dict[str, Callable[[Array, Residuals], Pull]] = {
    "trend": _trend,
    "neighbours": _neighbours,
    "exposures": _exposures,
}


class Whiteness:
    """The same on every rank."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, r = residuals, residuals.unbiased()
        self.pulls = {name: pattern(r, residuals) for name, pattern in PATTERNS.items()}

    @cached_property
    def has_strays(self) -> Array:
        """For each signal."""
        problem, flags = self._residuals.problem, self._residuals.strays()
        flags = flags if problem.outliers is None else flags & ~problem.outliers
        return problem.map.ranks.sum(np.count_nonzero(flags, axis=1)) > 0

    def of_each(self) -> Array:
        """Whether each signal's residuals are noise."""
        white = ~self.has_strays
        for pull in self.pulls.values():
            white &= pull.share < thresholds.FAINT_PATTERN
        return white

    def patterns(self) -> list[str]:
        """The names of those that the signals show together, though each may be too faint alone."""
        return [
            name for name, pull in self.pulls.items() if pull.pooled().share[0] >= thresholds.FAINT_PATTERN
        ]
