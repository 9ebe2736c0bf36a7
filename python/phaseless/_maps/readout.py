"""What a detector does to the light before any gain or background: it blurs it, and is not linear.

No kernel can do that pixel by pixel. But the gradient is still A^H (w A z) for some real w. So half a pass
finds w, and a fused pass with w for its data gives the gradients by z and by every part of A.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._backends.protocol import SUMS, Kind, Pointwise
from .._base.arrays import Array, Rng, random_signs, ratio
from .base import LinearMap
from .counts import Amplitudes
from .detector import Detector, Tallies

QUADRATIC = Pointwise.of(Kind.QUADRATIC)  # its gradient is A^H (w A z), with w for its data
_DARKEST = 1e-9  # of the pivot; below, the slope of a power is held
_MOST_SPREAD = 200.0
_LONGEST_PRODUCT = 256  # pixels in a side, up to which a matrix blurs faster than a filter


def spread_of(width: float) -> float:
    """For a Gaussian that is sampled at the pixels, the weight of a neighbour over that by which it falls
    short of the middle's. Unlike the width, it has a slope at 0."""
    return 1 / math.expm1(0.5 / width**2) if width > 0.03 else 0.0


def width_of(spread: float) -> float:
    return (2 * math.log1p(1 / spread)) ** -0.5 if spread > 0 else 0.0


@lru_cache(4)
def _taps(spread: float) -> Array:
    """The weights, and their slopes by the spread."""
    spread = min(spread, _MOST_SPREAD)
    reach = max(math.ceil(4 * width_of(spread)), 1)
    fall, powers = spread / (1 + spread), np.arange(-reach, reach + 1) ** 2
    weights, slopes = fall**powers, powers * fall ** np.maximum(powers - 1, 0) / (1 + spread) ** 2
    return np.array([weights, slopes - weights * slopes.sum() / weights.sum()]) / weights.sum()


@lru_cache(8)
def _circulant(spread: float, order: int, side: int, dtype: np.dtype[Any]) -> Array:
    taps, places = _taps(spread)[order], np.arange(side)
    row = np.bincount((np.arange(len(taps)) - len(taps) // 2) % side, taps, side)
    return row.astype(dtype)[places[:, None] - places]


def _along(frames: Array, spread: float, axis: int, order: int = 0) -> Array:
    """The blur along one axis, or its slope. The edges are periodic, as those of every operator are."""
    if (side := frames.shape[axis]) > _LONGEST_PRODUCT:
        from scipy.ndimage import correlate1d

        return np.asarray(correlate1d(frames, _taps(spread)[order], axis, mode="wrap"))
    matrix, rest = _circulant(spread, order, side, frames.dtype), math.prod(frames.shape[axis + 1 :])
    found = frames.reshape(-1, side) @ matrix if rest == 1 else matrix @ frames.reshape(-1, side, rest)
    return found.reshape(frames.shape)


@dataclass(frozen=True)
class Readout:
    """light -> pivot * (blurred light / pivot) ** gamma. Arrays are (signals, exposures, *frame)."""

    spread: float | None = None
    gamma: float | None = None
    pivot: float = 1.0  # the intensity that gamma leaves as it is, in the user's units

    def blurred(self, light: Array) -> Array:
        for axis in range(2, light.ndim) if self.spread else ():
            light = _along(light, self.spread or 0.0, axis)
        return light

    def by_spread(self, light: Array) -> Array:
        """The slope of `blurred`."""
        spread = self.spread or 0.0
        total = _along(light, spread, 2, order=1)
        for axis in range(3, light.ndim):
            light = _along(light, spread, axis - 1)
            total = _along(total, spread, axis) + _along(light, spread, axis, order=1)
        return total

    def levels(self, blurred: Array, unit: Array) -> Array:
        """The logarithm of the light over the pivot. `unit` is each signal's of intensity."""
        factor = (unit / self.pivot).astype(blurred.dtype).reshape(-1, *[1] * (blurred.ndim - 1))
        return np.log(np.maximum(blurred * factor, _DARKEST))

    def __call__(self, light: Array, unit: Array) -> Array:
        light = np.maximum(self.blurred(light), 0)
        return light if self.gamma is None else light * np.exp((self.gamma - 1) * self.levels(light, unit))

    def linear(self, signal: Array, unit: Array) -> Array:
        """The blurred light that gives this signal."""
        if self.gamma is None:
            return signal
        return signal * np.exp((1 / self.gamma - 1) * self.levels(signal, unit))


@dataclass(frozen=True)
class ReadoutPass:
    """The passes of a map whose light goes through a readout."""

    readout: Readout
    unit: Array
    map: LinearMap
    loss: Pointwise
    y: Amplitudes
    weights: Array | None
    detector: Detector | None

    def evaluate(self, z: Array, v: Array | None, scale: float) -> list[Array]:
        """As `LinearMap.evaluate`. Along v it gives the Gauss-Newton part alone, and then no gradient."""
        sums, w = self.slopes(z, v)
        parts = None
        if self.detector and (tallies := self.detector.tallies):  # this pass would spoil the detector's own
            blank = np.zeros_like(tallies.by_exposure), np.zeros_like(tallies.by_pixel)
            parts = Detector(tallies=Tallies(*blank, tallies.by_part))
        found = self.map.evaluate(QUADRATIC, w, None, z, None, scale, parts)[1]
        return [sums, found] if v is None else [sums, np.zeros_like(found), found]

    def slopes(self, z: Array, v: Array | None = None, signs: "Rng | None" = None) -> tuple[Array, Array]:
        """The sums, and w or its change along v. With `signs`, each residual gets a random one."""
        A, readout, signals = self.map, self.readout, len(z)
        sums, w, by_terms = np.zeros((signals, SUMS)), np.empty((signals, A.m), A.real), np.zeros(2)
        tallies, changes = self.detector and self.detector.tallies, None if v is None else A.images(v)
        for block, u in A.images(z):
            light = A.as_frames(A.amplitudes(u) ** 2)
            seen, slope = np.maximum(readout.blurred(light), 0), np.ones(1, A.real)
            if readout.gamma is not None:
                levels = readout.levels(seen, self.unit)
                slope = np.exp((readout.gamma - 1) * levels)
                seen, slope = seen * slope, readout.gamma * slope
            size = np.sqrt(seen).reshape(signals, -1)
            psi, along, inverse = size.copy(), None, ratio(1, size)
            if changes:
                change = (u.conj() * next(changes)[1]).real.reshape(signals, -1, size.shape[1]).sum(axis=1)
                along = (slope * readout.blurred(A.as_frames(change))).reshape(size.shape) * inverse
            own = None if self.weights is None else self.weights[block.rows]
            sums += A.pointwise(block, self.loss, self.y, own, self.detector, psi, along)
            pull = A.as_frames((psi if along is None else along) * inverse)  # twice the slope by `seen`
            if signs:
                pull *= random_signs(signs, pull.shape)
            if tallies and readout.gamma is not None:
                by_terms[1] += np.vdot(pull, seen * levels) * readout.gamma / 2  # by its logarithm
            pull *= slope
            if tallies and readout.spread is not None:
                by_terms[0] += np.vdot(pull, readout.by_spread(light)) / 2
            w[:, block.rows] = readout.blurred(pull).reshape(signals, -1)
        if tallies:
            tallies.by_part["blur"], tallies.by_part["gamma"] = A.ranks.sum(by_terms)[:, None, None]
        return A.ranks.sum(sums), w
