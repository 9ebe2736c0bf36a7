"""How large the noise is at each intensity, as a sample of residuals tells it."""

from functools import cached_property
from typing import Any

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio
from .._base.statistics import MAD, medians
from .sample import Sample

EVEN_IN_INTENSITY = 16.0  # an offset, in mean intensities, from which the variance is as good as constant
_LAW_SAMPLE = 2**14
_OFFSETS = EVEN_IN_INTENSITY * 4.0 ** np.arange(-8, 1)
_BIN = 300  # residuals that give a median to about 7%


def stabilised(predicted: Array, measured: Array, offset: Any) -> tuple[Array, Array]:
    """Residuals that are even if the variance goes as offset + intensity, and what they were divided by.
    With no offset they are those of the amplitudes."""
    divisor = np.sqrt(np.maximum(predicted, 0) + offset) + np.sqrt(np.fmax(measured, 0) + offset)
    return (measured - predicted) / divisor, divisor


def _median(values: Array) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def quantum_of(ranked: Array, counts: Array) -> Array:
    """The step between each signal's lowest intensities, where these are counts; else 0. They are sorted, and
    padded with infinity."""
    steps, present = np.diff(np.minimum(ranked, 1e30)), ranked[:, 1:] < np.inf
    quantum = np.zeros(len(ranked))
    for k in np.flatnonzero(np.count_nonzero((steps == 0) & present, axis=1) > 0.3 * counts):
        lowest = sorted(steps[k, (steps[k] > 0) & present[k]][:5].tolist())
        quantum[k] = lowest[(len(lowest) - 1) // 2] if lowest else 0
    return quantum


class NoiseLaw(Sample):
    @cached_property
    def quantum(self) -> Array:
        ranked = np.sort(np.where(self.kept, self.measured, np.inf).reshape(len(self.kept), -1))
        return quantum_of(ranked, self.counts)

    @cached_property
    def photon_limited(self) -> Array:
        """Whether the data are counts, and counting alone explains the residual."""
        return self.misfit**2 * (1 + self.problem.absorbed) < 0.6 * self.quantum

    @cached_property
    def least_offset(self) -> Array:
        """What even noise on the amplitudes amounts to."""
        typical = MAD * medians(abs(self.of_amplitudes), self.kept)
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
        needed = (
            2
            if (kept & (measured < 0)).any()
            else max(thresholds.CLEAR_NOISE_LAW, 0.005 * np.count_nonzero(kept))
        )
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

    def unbiased(self) -> Array:
        """The same, clipped, and with a mean of 0 under the model's noise: roots of few counts fall short."""
        r = self.standardised
        if self.problem.model.noise.on_intensities:
            r = r * self._stabilised[1] / (2 * np.sqrt(np.maximum(self.predicted, 0) + self._offsets))
        return np.clip(np.where(self.kept, r, 0), -4, 4)

    def dark_variance(self) -> Array:
        """Of each signal's intensities where least light is predicted, which bounds the detector's own."""
        dim = self.kept & (self.light <= self._by_signal(medians(self.light, self.kept, 0.05)))
        squares = np.where(dim, self.measured - self.predicted, 0) ** 2
        return ratio(squares.sum(axis=(1, 2), dtype=np.float64), dim.sum(axis=(1, 2)))
