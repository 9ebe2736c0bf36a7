"""What frames show of their detector before any fit: gaps, markers and an offset.

A fitted probe, pupil or background would take these up and pass them on to x, and leave little residual.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, spans
from .._base.machine import usable_memory
from .._maps import LinearMap
from .._maps.counts import Counts

_SLAB, _SAMPLE = 2**20, 2**18  # values


def _enclosed(activity: Array, axis: int) -> Array:
    """The lesser activity of the nearest active pixels on both sides. Frames are periodic. 0 in a stretch
    that is too long for a gap, as the dark around the beam is if the camera cuts faint light off."""
    side = activity.shape[axis]
    lines, places = np.moveaxis(np.concatenate(2 * [activity], axis), axis, -1), np.arange(2 * side)

    def before(each: Array) -> Array:
        nearest = np.maximum.accumulate(places * (each > 0), axis=-1)
        return np.array([np.take_along_axis(each, nearest, -1), places - nearest])[..., side:]

    (left, near), (right, far) = before(lines), before(lines[..., ::-1])[..., ::-1]
    return np.moveaxis(np.minimum(left, right) * (near + far <= 1 + side / 4), -1, axis)


def _clipped(low: Array, high: Array) -> Array:
    """The middle of a beam may be saturated in all frames. Then most of its rim is in some."""
    from scipy.ndimage import binary_dilation

    top = np.nanmax(high, where=high > low, initial=-np.inf)
    rim = binary_dilation(low == top) & (high > low)
    return (low == top) & (2 * np.count_nonzero(high[rim] == top) > np.count_nonzero(rim))


class Screening:
    """In the user's units. Every rank must make the same calls."""

    def __init__(self, y: Counts, given: LinearMap) -> None:
        self._y, self._given, self._ranks = y, given, given.ranks
        self._values = y.values.reshape(given.output_shape)
        self._good = None if y.good is None else y.good.reshape(given.output_shape)
        self.flags: Array | None = None  # what is no measurement; it broadcasts against the frames
        self.offset = 0.0  # an intensity that is subtracted
        self.floor = 0.0  # the one that is left where there is no light

    def _slabs(self) -> Iterator[tuple[slice, Array]]:
        """With NaN for what is missing, and in a frame that is blank."""
        for span in spans(len(self._values), _SLAB // self._given.pixels):
            yield span, self._read(span)

    def _read(self, frames: slice | Array) -> Array:
        values = self._values[frames]
        values = values if self._good is None else np.where(self._good[frames], values, np.nan)
        lit = (values > 0).any(axis=(1, 2), keepdims=True)
        return values if lit.all() else np.where(lit, values, np.nan)

    def find_gaps(self) -> None:
        low, high = np.full((2, *self._values.shape[1:]), np.nan)
        for _, values in self._slabs():
            low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
        low, high = np.fmin.reduce(self._ranks.collect(low)), np.fmax.reduce(self._ranks.collect(high))
        if not (live := high > low).any():
            return
        # A marker, such as -1 or 2^32 - 1, lies beyond all that was measured.
        dead = (low == high) & ((low < low[live].min()) | (low > high[live].max()))
        dead &= (low != 0) | (dead.mean() < thresholds.MOST_OUTLIERS)  # so many zeros are the dark
        dead |= self._stuck(low, (low == high) & ~dead) & ~_clipped(low, high)
        for axis in 0, 1:  # a gap goes on where there is no light to show it
            dead |= dead.any(axis, keepdims=True) & ~live.any(axis, keepdims=True) & (low == high)
        self._leave_out(dead)
        self._leave_out(self._markers(np.where(live, high, 0)))

    def _stuck(self, low: Array, constant: Array) -> Array:
        """Those that never change, between pixels that often do."""
        if not constant.any():
            return constant
        counts = np.zeros((2, *low.shape), int)
        for _, values in self._slabs():
            counts += [np.count_nonzero(each, axis=0) for each in (values > low, values >= low)]
        activity, frames = self._ranks.sum(counts)
        least = np.minimum(thresholds.ACTIVE_FRAMES, 0.8 * frames)
        between = np.maximum(_enclosed(activity, 0), _enclosed(activity, 1))
        return constant & (between >= least) & (frames >= thresholds.ACTIVE_FRAMES / 3)

    def _markers(self, high: Array) -> Array:
        """Those of single frames, such as of an overflow. Nothing was measured for far below them."""
        tops = np.sort(high[high > 0])
        tops = tops[len(tops) // 4 :]
        if not len(jumps := np.flatnonzero(tops[1:] > thresholds.MARKER_JUMP * tops[:-1])):
            return np.zeros(1, bool)
        found = np.zeros(self._values.shape, bool)
        for span, values in self._slabs():
            found[span] = values > tops[jumps[-1]]
        rare = self._ranks.sum(found.sum(axis=0)) <= max(0.1 * self._given.total_exposures, 2)
        return found & rare  # or it is the direct beam

    def _leave_out(self, flags: Array) -> None:
        if self._ranks.sum(int(flags.any())):
            flags = flags if self._y.good is None else flags & self._y.good.reshape(self._values.shape)
            self.flags = flags if self.flags is None else flags | self.flags
            good = ~flags if self._good is None else ~flags & self._good
            self._good = np.broadcast_to(good, self._values.shape)

    def find_offset(self, by_frame: bool) -> None:
        """Where no light falls, in the dark field or far from the beam, all frames or pixels are alike."""
        table = self._sample(by_frame)
        if len(table := table[np.count_nonzero(~np.isnan(table), axis=1) > 1]) < 8:
            return
        means = np.nanmean(table, axis=1)
        darkest, dark, bright = np.quantile(means, [0.02, 0.2, 0.995])
        unlit, spread = table[means <= dark], dark - darkest
        lowest, low = np.nanquantile(unlit, [0.002, 0.1], method="lower")
        flat = spread < thresholds.FLAT_FLOOR * lowest and bright - darkest > 10 * spread
        if not (flat and lowest > thresholds.MATERIAL_FLOOR * (means.mean() - lowest)):
            return
        # Light only adds, so the lower tail tells the noise. In a Gaussian these are 2.9 and 1.3 below 0.
        noise = (low - lowest) / 1.6
        level = min(low + 1.3 * noise, darkest)
        # The roots of counts have even noise, so as much stays as would explain the noise in the dark.
        if self._y.intensities and not np.nansum(unlit % 1):
            lowest = min(lowest, np.ceil(level - noise**2))
        fits = self._ranks.collect(8 * self._values.size < usable_memory() / 2).all()
        self.offset = float(max(lowest, 0) * fits)
        self.floor = float(level - self.offset)

    def _sample(self, by_frame: bool) -> Array:
        """Intensities, in a row for each frame or for each pixel."""
        given = self._given
        every = max(given.total_rows // _SAMPLE, 1)
        numbers = np.arange(given.total_exposures)[given.exposures]
        if by_frame:
            step = int(every**0.5)
            parts = [values[:, ::step, ::step].reshape(len(values), -1).T for _, values in self._slabs()]
            table = self._ranks.join(np.hstack(parts, dtype=float)).T
        else:
            values = self._read(np.flatnonzero(numbers % max(min(every, given.total_exposures // 8), 1) == 0))
            table = self._ranks.join(values.reshape(-1, given.pixels).T.astype(float))
        return table if self._y.intensities else table * abs(table)

    def frames(self) -> Counts:
        """Without what was found."""
        good = None if self._good is None else self._good[None]
        if not self.offset:
            return replace(self._y, values=self._values[None], good=good)
        values = np.empty(self._values.shape, self._y.dtype)
        for span in spans(len(values), _SLAB // self._given.pixels):
            light = np.maximum(self._values[span], 0, dtype=float) ** (1 if self._y.intensities else 2)
            values[span] = np.sqrt(np.maximum(light - self.offset, 0))
        return replace(self._y, values=values[None], good=good, intensities=False)
