"""What the residuals of a fit say about the noise and the model. A large problem is judged by a sample."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array, ratio
from .problem import Problem

MAD = 1.4826  # a normal distribution's deviation over its median absolute value
EVEN_IN_INTENSITY = 16.0  # an offset, in mean intensities, from which the variance is as good as constant
_SAMPLE = 2**17
_LAW_SAMPLE = 2**14
_OFFSETS = EVEN_IN_INTENSITY * 4.0 ** np.arange(-8, 1)
_CLEAR_LAW = 20.0  # twice the gain in log-likelihood that it takes to leave even noise on the amplitudes
_BIN = 300  # residuals that give a median to about 7%


class _Table(NamedTuple):
    """Intensities, shaped (signals, exposures, pixels)."""

    predicted: Array
    light: Array  # the part of that which is not background
    measured: Array  # NaN where missing or saturated
    kept: Array  # neither that nor an outlier


def stabilised(predicted: Array, measured: Array, offset: Any) -> tuple[Array, Array]:
    """Residuals that are even if the variance goes as offset + intensity, and what they were divided by.
    With no offset they are those of the amplitudes."""
    divisor = np.sqrt(np.maximum(predicted, 0) + offset) + np.sqrt(np.fmax(measured, 0) + offset)
    return (measured - predicted) / divisor, divisor


def medians(values: Array, kept: Array, share: Any = 0.5) -> Array:
    """Of each signal's kept values; 0 if there are none."""
    kept = kept.reshape(len(kept), -1)
    ranked, count = np.sort(np.where(kept, values.reshape(kept.shape), np.inf)), kept.sum(axis=1)
    return np.where(
        count > 0, ranked[np.arange(len(kept)), np.maximum(share * count - 0.5, 0).astype(int)], 0
    )


def chance_limit(freedom: float) -> float:
    """What a chi-square variable with this many degrees of freedom exceeds about one time in 30,000."""
    return freedom + 2 * math.sqrt(6 * freedom) + 12


class Residuals:
    """The same on every rank."""

    def __init__(self, problem: Problem, z: Array) -> None:
        self.problem, self._z = problem, z
        self._held = None if problem.streams else list(self._tables())
        linear_map = problem.map
        share = min(_SAMPLE / (problem.signals * linear_map.total_rows), 1)
        # Some pixels of every frame, or some rows of a matrix.
        axis, least = (2, 128) if linear_map.pixels > 1 else (1, 512 // linear_map.ranks.size)
        count = linear_map.pixels if axis == 2 else linear_map.m
        wanted = min(max(int(share * count), least), count)
        chosen = (
            np.sort(np.random.default_rng(0).choice(count, wanted, replace=False)) if wanted < count else None
        )
        parts = []
        for rows, table in self._each():
            own = (
                chosen
                if axis == 2 or chosen is None
                else chosen[slice(*np.searchsorted(chosen, [rows.start, rows.stop]))] - rows.start
            )
            parts.append(table if own is None else [each.take(own, axis) for each in table])
        whole = [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]
        joined = [
            linear_map.ranks.join(each.reshape(len(each), -1)).reshape(len(each), -1, each.shape[2])
            for each in whole
        ]
        self.predicted, self.light, self.measured, self.kept = joined

    def _tables(self) -> Iterator[tuple[slice, _Table]]:
        problem = self.problem
        for rows, u in problem.images(self._z):
            gain, background = problem.gain_and_background(rows)
            light, y = gain * np.abs(u) ** 2, problem.measured[:, rows]
            measured = np.where(y < problem.model.ceiling[:, None], y * abs(y), np.nan)
            kept = ~np.isnan(measured)
            if problem.outliers is not None:
                kept &= ~problem.outliers[:, rows]
            arrays = light + background, light, measured, kept
            yield rows, _Table(*(each.reshape(len(u), -1, problem.map.pixels) for each in arrays))

    def _each(self) -> Iterator[tuple[slice, _Table]]:
        return self._tables() if self._held is None else iter(self._held)

    def _by_signal(self, values: Array) -> Array:
        return values.astype(self.predicted.dtype)[:, None, None]

    def mean(self, values: Array) -> Array:
        return ratio(np.sum(values, axis=(1, 2), where=self.kept, dtype=np.float64), self._counts)

    @cached_property
    def _counts(self) -> Array:
        return np.asarray(np.count_nonzero(self.kept, axis=(1, 2)))

    @cached_property
    def _of_amplitudes(self) -> Array:
        return np.sqrt(np.fmax(self.measured, 0)) - np.sqrt(np.maximum(self.predicted, 0))

    @cached_property
    def misfit(self) -> Array:
        """The root mean square of the amplitudes' residuals."""
        return np.sqrt(self.mean(self._of_amplitudes**2))

    # The law of the noise

    @cached_property
    def quantum(self) -> Array:
        """The step between the lowest intensities, where these are counts; else 0."""
        ranked = np.sort(np.where(self.kept, self.measured, np.inf).reshape(len(self.kept), -1))
        steps = np.diff(np.minimum(ranked, 1e30))
        quantum = np.zeros(len(ranked))
        tied = np.count_nonzero((steps == 0) & (ranked[:, 1:] < np.inf), axis=1) > 0.3 * self._counts
        for k in np.flatnonzero(tied):
            lowest = steps[k, (steps[k] > 0) & (ranked[k, 1:] < np.inf)][:5]
            quantum[k] = np.sort(lowest)[(len(lowest) - 1) // 2] if len(lowest) else 0
        return quantum

    @cached_property
    def photon_limited(self) -> Array:
        """Whether the data are counts, and counting alone explains the residual."""
        return self.misfit**2 * (1 + self.problem.absorbed) < 0.6 * self.quantum

    @cached_property
    def least_offset(self) -> Array:
        """What even noise on the amplitudes amounts to."""
        typical = MAD * medians(abs(self._of_amplitudes), self.kept)
        return np.maximum(np.maximum(typical, self._rounding) ** 2, self.quantum / 4)

    @property
    def _rounding(self) -> float:
        return 3 * self.problem.tol + 30 * self.problem.eps

    @cached_property
    def offset(self) -> float:
        """e, if the variance of an intensity I clearly goes as e + I; else 0."""
        signals = max(min(len(self.kept), _LAW_SAMPLE // self.kept[0].size), 1)
        stride = self.kept[0].size // _LAW_SAMPLE | 1
        predicted, measured, kept = (
            each[:signals].reshape(signals, -1)[:, ::stride].copy()
            for each in (self.predicted, self.measured, self.kept)
        )
        least = self.least_offset[:signals, None]

        def deviance(offset: float) -> float:
            """By Student's distribution, which forgives outliers."""
            t, divisor = stabilised(predicted, measured, np.maximum(least, offset).astype(predicted.dtype))
            size = np.maximum(medians(abs(t), kept), 1e-30).astype(t.dtype)[:, None]
            terms = 7 * np.log1p((t / size) ** 2 / 11.7) + 2 * np.log(divisor * size)
            return float(np.sum(terms, where=kept, dtype=np.float64))

        even, typical = deviance(0), float(np.median(least))
        if min(deviance(30 * typical), deviance(EVEN_IN_INTENSITY)) > even:
            return 0.0
        gains = {
            each: even - deviance(each) for each in _OFFSETS if each > 4 * typical or each == _OFFSETS[-1]
        }
        best = max(gains, key=gains.__getitem__)
        # Noise on an amplitude cannot make its square negative.
        needed = 2 if (kept & (measured < 0)).any() else max(_CLEAR_LAW, 0.005 * np.count_nonzero(kept))
        return float(best) if gains[best] > needed else 0.0

    @cached_property
    def _offsets(self) -> Array:
        return self._by_signal(np.maximum(self.least_offset, self.offset))

    @cached_property
    def _stabilised(self) -> tuple[Array, Array]:
        return stabilised(self.predicted, self.measured, self._offsets)

    @cached_property
    def _scale(self) -> Array:
        """Each signal's deviation, before the fit took its share."""
        typical = MAD * medians(abs(self._stabilised[0]), self.kept) * np.sqrt(1 + self.problem.absorbed)
        return self._by_signal(np.maximum(typical, self._rounding))

    @cached_property
    def _growth(self) -> tuple[Array, Array, float]:
        """How the deviation grows with the predicted amplitude, whatever the cause: some amplitudes, its
        factors there, and its factor for each unit of the brightest."""
        sizes = (abs(self._stabilised[0]) / self._scale)[self.kept]
        amplitudes = np.sqrt(np.maximum(self.predicted[self.kept], 0))
        if len(sizes) < _BIN:
            return np.zeros(1), np.ones(1), 0.0
        order = np.argsort(amplitudes)
        bins, top = np.array_split(order, min(len(order) // _BIN, 8)), order[-max(len(order) // 500, 40) :]
        factors = np.array([MAD * _median(sizes[each]) for each in bins])
        slope = MAD * _median(sizes[top]) / (_median(amplitudes[top]) or np.inf)
        return np.array([amplitudes[each[len(each) // 2]] for each in bins]), np.maximum(factors, 1), slope

    def _deviation(self, predicted: Array) -> Array:
        places, factors, slope = self._growth
        amplitude = np.sqrt(np.maximum(predicted, 0))
        deviation = self._scale * np.maximum(np.interp(amplitude, places, factors), slope * amplitude)
        if not self.quantum.any():
            return deviation
        # Where nearly all counts are 0, a median knows nothing of the next one.
        step = stabilised(predicted, predicted + self._by_signal(self.quantum), self._offsets)[0]
        return np.maximum(deviation, 0.7 * step)

    @cached_property
    def _deviations(self) -> Array:
        return self._deviation(self.predicted)

    @cached_property
    def standardised(self) -> Array:
        """In deviations; 0 where not kept."""
        return np.where(self.kept, self._stabilised[0] / self._deviations, 0)

    # Outliers

    @cached_property
    def heavy_tails(self) -> Array:
        return self.mean(abs(self.standardised) > 3) > 0.02 + ratio(2, self._counts)

    def strays(self) -> Array:
        """Marks those of this rank's measurements that noise cannot explain, former outliers or not."""
        problem = self.problem
        # One fit in some hundreds has a false alarm, with Student's allowance for a deviation that is
        # itself estimated.
        freedom = 0.37 * np.maximum(np.minimum(self._counts, problem.good - problem.freedom()), 3)
        surprise = 2 * math.log(500 * problem.signals * problem.map.total_rows) - 3
        limit = np.sqrt(freedom * np.expm1(np.minimum(surprise / freedom, 20)) * (1 + problem.absorbed))
        # Where outliers are common, a lesser residual is likelier one of them than noise.
        odds = np.maximum(ratio(problem.good, 4 * problem.left_out * self._scale[:, 0, 0], np.inf), 40)
        even_odds = np.sqrt(2 * np.log(odds) * (1 + problem.absorbed))
        limit = self._by_signal(
            np.where(problem.left_out > 0.02 * problem.good, np.minimum(limit, even_odds), limit)
        )
        flags = np.zeros((problem.signals, problem.map.m), bool)
        for rows, table in self._each():
            sizes = abs(stabilised(table.predicted, table.measured, self._offsets)[0]) / limit
            if (sizes > self._scale).any():
                flags[:, rows] = (sizes > self._deviation(table.predicted)).reshape(len(flags), -1)
        return flags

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
        return self._sensitivity * self.light if of_gain else self._sensitivity

    @cached_property
    def _sensitivity(self) -> Array:
        return self.kept / (2 * np.sqrt(np.maximum(self.predicted, 0) + 4 * self._offsets) * self._deviations)

    @cached_property
    def _clipped(self) -> Array:
        clipped = np.clip(self.standardised, -4, 4)
        return clipped / self._by_signal(np.maximum(np.sqrt(self.mean(clipped**2)), 0.5))

    def trend(self) -> Array:
        """For each signal, the root mean square of that part of the amplitudes' residuals which the predicted
        amplitude foretells, beyond chance."""
        edges = np.array([0.15, 0.35, 0.6, 0.9, 1.3, 1.8, 2.5, 4]) ** 2
        groups = (
            np.searchsorted(edges, self.predicted)
            + (len(edges) + 1) * np.arange(len(self.kept))[:, None, None]
        )
        count, total = (
            np.bincount(groups[self.kept], weights, len(self.kept) * (len(edges) + 1)).reshape(
                len(self.kept), -1
            )
            for weights in (None, self._of_amplitudes[self.kept])
        )
        explained = ratio(total**2, count).sum(axis=1) - chance_limit(len(edges)) * self.misfit**2
        return np.sqrt(ratio(np.maximum(explained, 0), self._counts))

    def smooth_part(self) -> Array:
        """For each signal, the root mean square of that part of the amplitudes' residuals which neighbours in
        a frame have in common."""
        totals = np.zeros((2, self.problem.signals))
        for _, table in self._each():
            residual = np.sqrt(np.fmax(table.measured, 0)) - np.sqrt(np.maximum(table.predicted, 0))
            residual = np.where(table.kept, residual, 0)
            totals[0] += np.sum(residual[..., 1:] * residual[..., :-1], axis=(1, 2))
            totals[1] += np.count_nonzero(table.kept, axis=(1, 2))
        shared, count = self.problem.map.ranks.sum(totals)
        return np.sqrt(np.maximum(ratio(shared, count), 0))


def _median(values: Array) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _by_exposure(table: Array) -> Array:
    return table.swapaxes(0, 1).reshape(table.shape[1], -1)


def weighted_medians(values: Array, weights: Array, share: Any = 0.5) -> Array:
    """Of each row."""
    order = np.argsort(values, axis=1)
    below = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1, dtype=np.float64)
    places = np.argmax(below >= (share * below[:, -1])[:, None], axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, places]]
