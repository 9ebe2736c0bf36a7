"""What the residuals of a fit, measured against its noise, say about outliers and about the model."""

import math
from functools import cached_property

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio
from .._base.statistics import chance_limit, medians, weighted_medians
from .noise_law import NoiseLaw, stabilised
from .sample import Table

_EDGES = np.array([0.15, 0.35, 0.6, 0.9, 1.3, 1.8, 2.5, 4]) ** 2  # of ranges of intensity


class Residuals(NoiseLaw):
    isolated: Array  # the `strays` that are not part of a patch, such as a wrong instrument leaves

    # Outliers

    @cached_property
    def heavy_tails(self) -> Array:
        return self.mean(abs(self.standardised) > 3) > 0.02 + ratio(2, self.counts)

    def strays(self) -> Array:
        """Marks those of this rank's measurements that noise cannot explain, former outliers or not."""
        problem = self.problem
        # One fit in some hundreds has a false alarm, with Student's allowance for a deviation that is
        # itself estimated.
        freedom = 0.37 * np.maximum(np.minimum(self.counts, problem.good - problem.freedom()), 3)
        surprise = 2 * math.log(500 * problem.signals * problem.map.total_rows) - 3
        limit = np.sqrt(freedom * np.expm1(np.minimum(surprise / freedom, 20)) * (1 + problem.absorbed))
        # Where outliers are common, a lesser residual is likelier one of them than noise.
        odds = np.maximum(ratio(problem.good, 4 * problem.left_out * self._scale[:, 0, 0], np.inf), 40)
        even_odds = np.sqrt(2 * np.log(odds) * (1 + problem.absorbed))
        limit = self._by_signal(
            np.where(problem.left_out > 0.02 * problem.good, np.minimum(limit, even_odds), limit)
        )
        flags = np.zeros((problem.signals, problem.map.m), bool)
        self.isolated = np.zeros_like(flags) if problem.map.self_calibrating else flags
        for rows, table in self._each():
            sizes = abs(stabilised(table.predicted, table.measured, self._offsets)[0]) / limit
            if not (found := sizes > self._scale).any():
                continue
            if problem.signals == 1:
                found[found] = sizes[found] > self._deviation(table.predicted[found]).ravel()
            else:
                found &= sizes > self._deviation(table.predicted)
            flags[:, rows] = found.reshape(len(flags), -1)
            if problem.map.self_calibrating and found.any():
                self.isolated[0, rows][found.ravel()] = self._stand_out(table, found)
        return flags

    def _stand_out(self, table: Table, flags: Array) -> Array:
        """For each of these measurements, whether it does from the residuals around it."""
        shape = self.problem.map.frame_shape
        down, across = np.indices((5, 5)).reshape(2, 1, -1) - 2
        frame, row, column = (each[:, None] for each in np.nonzero(flags.reshape(-1, *shape)))
        around = frame, (row + down) % shape[0], (column + across) % shape[1]
        measured, predicted = (each.reshape(-1, *shape)[around] for each in (table.measured, table.predicted))
        sizes = abs(np.sqrt(np.maximum(measured, 0)) - np.sqrt(np.maximum(predicted, 0)))
        return sizes[:, 12] > thresholds.ISOLATED * medians(sizes, ~np.isnan(sizes), 0.7)

    def exposure_misfits(self) -> Array:
        """For each exposure, a typical size of the residuals where its light is, in deviations."""
        present = ~np.isnan(self.measured)
        sizes = np.where(present, abs(self._stabilised[0]) / self._deviations, 0)
        light = np.where(present, np.sqrt(self.light), 0)
        return weighted_medians(_by_exposure(sizes), _by_exposure(light))

    def exposure_ratios(self) -> Array:
        """For each exposure, a typical ratio of measured to predicted light; 1 where there is none."""
        usable = ~np.isnan(self.measured) & (self.light > 0)
        ratios = np.where(usable, 1 + (self.measured - self.predicted) / np.where(usable, self.light, 1), 1)
        return weighted_medians(_by_exposure(ratios), _by_exposure(self.light * usable))

    # What the model lacks

    def scores(self, of_gain: bool, axis: tuple[int, ...]) -> Array:
        """For a gain or a background in each group that `axis` sums over: how many standard errors the
        residuals pull at it. Groups without data are left out."""
        scores = np.sum(self._feature(of_gain) * self._clipped, axis=axis)
        sizes = np.sqrt(np.sum(self._feature(of_gain) ** 2, axis=axis))
        return np.asarray(scores / np.where(sizes > 0, sizes, 1))[sizes > 0]

    def gain_share(self) -> float:
        """Of the amplitudes' squared residuals, what a gain for each exposure would take up."""
        a, r = np.sqrt(self.light) * self.kept, np.where(self.kept, self.of_amplitudes, 0)
        return float(ratio(np.sum(a * r, axis=(0, 2)) ** 2, np.sum(a * a, axis=(0, 2))).sum() / np.sum(r * r))

    def level(self) -> tuple[Array, Array]:
        """For each signal, the background that the residuals ask for, and its standard errors."""
        own, other = self._feature(False), self._feature(True)

        def dot(a: Array, b: Array) -> Array:
            return np.asarray(np.sum(a * b, axis=(1, 2), dtype=np.float64))

        own = own - self._by_signal(ratio(dot(own, other), dot(other, other))) * other  # the size of x adapts
        return ratio(dot(own, self._clipped), dot(own, own)), ratio(
            dot(own, self._clipped), np.sqrt(dot(own, own))
        )

    def _feature(self, of_gain: bool) -> Array:
        """How a standardised residual answers to a gain or a background."""
        return self.sensitivity * self.light if of_gain else self.sensitivity

    @cached_property
    def above_noise(self) -> Array:
        return self.predicted > 9 * self._by_signal(self.least_offset)

    @cached_property
    def sensitivity(self) -> Array:
        """How a standardised residual answers to an intensity."""
        return self.kept / (2 * np.sqrt(np.maximum(self.predicted, 0) + 4 * self._offsets) * self._deviations)

    @cached_property
    def _clipped(self) -> Array:
        clipped = np.clip(self.standardised, -4, 4)
        return clipped / self._by_signal(np.maximum(np.sqrt(self.mean(clipped**2)), 0.5))

    def unexplained_share(self) -> Array:
        """Of the residual that the detector would leave with no x: with a level for each frame, and for each
        pixel if those have a background."""
        left = np.sqrt(np.fmax(self.measured, 0)) * self.kept
        for axis in (2,) if self.problem.model.by_pixel is None else (2, 1):
            count = self.kept.sum(axis, keepdims=True)
            left = (left - ratio(left.sum(axis, keepdims=True), count)) * self.kept
            left *= np.sqrt(ratio(count, count - 1))  # a mean takes up some noise too
        return ratio(self.misfit, np.sqrt(self.mean(left**2)))

    def diversity(self) -> float:
        """The share of the predicted amplitudes' variance that no gains could imitate: near 1 for frames or
        independent signals, and 0 for repeats of one signal."""
        amplitudes = np.sqrt(self.light)
        amplitudes = _by_exposure(amplitudes * self._by_signal(ratio(1, amplitudes.mean(axis=(1, 2)))))
        within = amplitudes.var(axis=1, ddof=1).mean()
        return float(np.minimum(ratio(within, np.asarray(amplitudes.var())), 1))

    def by_brightness(self, *tables: Array | None) -> list[Array]:
        """Each table's sums, or for None the counts, by signal and by range of the predicted intensity."""
        signals, size = len(self.kept), len(_EDGES) + 1
        groups = sum((self.predicted > edge).view(np.int8) for edge in _EDGES.tolist())
        groups = (groups + size * np.arange(signals)[:, None, None])[self.kept]
        return [
            np.bincount(groups, None if each is None else each[self.kept], signals * size).reshape(-1, size)
            for each in tables
        ]

    def trend(self) -> Array:
        """For each signal, the root mean square of that part of the amplitudes' residuals which the predicted
        amplitude foretells, beyond chance."""
        count, total = self.by_brightness(None, self.of_amplitudes)
        explained = ratio(total**2, count).sum(axis=1) - chance_limit(len(_EDGES)) * self.misfit**2
        return np.sqrt(ratio(np.maximum(explained, 0), self.counts))

    def smooth_part(self) -> Array:
        """For each signal, the root mean square of that part of the amplitudes' residuals which neighbours in
        a frame have in common, beyond chance: along the rows or the columns, whichever is more."""
        problem, totals = self.problem, np.zeros((5, self.problem.signals))
        for _, table in self._each():
            measured, predicted = np.fmax(table.measured, 0), np.maximum(table.predicted, 0)
            if problem.model.noise.on_intensities:  # the roots of few counts fall short together
                residual = (table.measured - predicted) / (2 * np.sqrt(predicted + self._offsets))
            else:
                residual = np.sqrt(measured) - np.sqrt(predicted)
            residual = np.where(table.kept, residual, 0).reshape(problem.signals, -1)
            for k, step in enumerate((1, problem.map.output_shape[-1] % problem.map.pixels or 1)):
                products = residual[:, step:] * residual[:, :-step]
                totals[2 * k : 2 * k + 2] += products.sum(axis=1), np.vecdot(products, products)
            totals[4] += np.count_nonzero(table.kept, axis=(1, 2))
        totals = problem.map.ranks.sum(totals)
        shared = np.sqrt(np.maximum(np.maximum(totals[0:4:2], 0) ** 2 - chance_limit(1) * totals[1:4:2], 0))
        return np.sqrt(ratio(shared.max(axis=0), totals[4]))


def _by_exposure(table: Array) -> Array:
    return table.swapaxes(0, 1).reshape(table.shape[1], -1)
