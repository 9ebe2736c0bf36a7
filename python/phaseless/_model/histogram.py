"""What each signal's intensities tell before any fit, if A is random: their histogram is then that of
speckle, which reaches down to 0 and has a long tail."""

from functools import cached_property

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio
from .noise_law import quantum_of
from .problem import Problem


class Histogram:
    """In normalised units, and the same on every rank."""

    def __init__(self, problem: Problem) -> None:
        y = problem.map.ranks.join(problem.measured[:, :])
        self._problem, self._count = problem, np.maximum(problem.good, 1)
        self._ranked = np.sort(y * abs(y))  # NaN comes last
        self._present = ~np.isnan(self._ranked)
        self.mean = self._mean(self._ranked)
        centred = self._ranked - self.mean.astype(y.dtype)[:, None]
        squares = centred * centred
        self.variance = self._mean(squares)
        self._skew = ratio(self._mean(squares * centred), self.variance**1.5)

    def _mean(self, values: Array) -> Array:
        whole = values if self._problem.complete else np.where(self._present, values, 0)
        return whole.sum(axis=1) / self._count

    def _quantile(self, share: float) -> Array:
        places = np.minimum(share * self._count, self._count - 1).astype(int)
        return self._ranked[np.arange(len(places)), places].astype(float)

    @cached_property
    def _quantum(self) -> Array:
        return quantum_of(np.where(self._present, self._ranked, np.inf), self._count)

    def lowest(self) -> Array:
        return self._quantile(0.005)

    def floor(self) -> Array:
        """The dark level: two low quantiles, continued to 0 by the law of complex or of real speckle."""
        low, high = self._quantile(0.05), self._quantile(0.25)
        return low - (0.217 if self._problem.map.measured_dtype.kind == "c" else 0.040) * (high - low)

    def lacks_speckle(self) -> Array:
        """The tail is no longer than that of noise or counting: there is no light, or a strong reference."""
        skew = self._skew - thresholds.SIGNIFICANT * np.sqrt(6 / self._count)
        deviation = np.sqrt(self.variance)
        of_counts = ratio(deviation, self.mean - self.lowest(), np.inf)  # above the camera's offset
        if (doubtful := (skew > 0) & (skew < of_counts)).any():
            of_counts = np.minimum(of_counts, ratio(self._quantum, deviation))
        return (skew <= 0) | doubtful & (skew < of_counts)

    def ceiling(self) -> Array:
        """The amplitude at which the camera saturates, if the values pile up there; else infinity."""
        unit = self._problem.intensity_unit
        top = ratio(np.max(self._quantile(1) * unit), unit)
        at, near = (
            np.count_nonzero(self._ranked >= (share * top).astype(self._ranked.dtype)[:, None])
            for share in (1 - 1e-5, 0.95)
        )
        piled = at >= 3 + (near - at) / 2 and np.median(top - 30 * self._quantum) > 0
        return np.sqrt(top) if piled else np.full(len(top), np.inf)
