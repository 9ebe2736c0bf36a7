"""Predicted and measured intensities side by side. A large problem is judged by a sample of them."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, ratio
from .problem import Problem

_SAMPLE = 2**17
_TILE = 3  # pixels of a frame are sampled in squares of this side, so that they have neighbours
_KEPT = 2**24  # predictions of a scan that are worth their memory


@lru_cache(8)
def _some(shape: tuple[int, ...], wanted: int, side: int) -> Array:
    """About so many places in an array of this shape, in order and in tiles over its last two axes."""
    sides = [1] * (len(shape) - 2) + [side] * min(len(shape), 2)
    tiles = np.zeros([-(-length // each) for length, each in zip(shape, sides, strict=True)], bool)
    count = max(wanted * tiles.size // math.prod(shape), 1)
    tiles.flat[np.random.default_rng(0).choice(tiles.size, count, replace=False)] = True
    for axis, each in enumerate(sides):
        tiles = tiles.repeat(each, axis)
    return np.flatnonzero(tiles[tuple(map(slice, shape))])


class Table(NamedTuple):
    """Intensities, shaped (signals, exposures, pixels)."""

    predicted: Array
    light: Array  # the part of that which is not background
    measured: Array  # NaN where missing, or saturated as predicted
    kept: Array  # neither missing, saturated nor an outlier
    field: Array  # A z, for a matrix; else without pixels


class Sample:
    """The same on every rank."""

    def __init__(self, problem: Problem, z: Array) -> None:
        self.problem, self._z = problem, z
        small = problem.streams and problem.map.self_calibrating and problem.map.m <= _KEPT
        self._kept_light = list(self._light()) if small else None
        self._held = None if problem.streams else list(self._tables())
        linear_map = problem.map
        share = min(_SAMPLE / (problem.signals * linear_map.total_rows), 1)
        # Some pixels of every frame, or some rows of a matrix.
        axis, least = (2, 32) if linear_map.framed else (1, 512 // linear_map.ranks.size)
        count = linear_map.pixels if axis == 2 else linear_map.m
        wanted = min(max(int(share * count), least), count)
        shape, side = (linear_map.frame_shape, _TILE) if linear_map.framed else ((count,), 1)
        self._chosen = chosen = _some(shape, wanted, side) if wanted < count else None
        parts = []
        for rows, table in self._each():
            own = (
                chosen
                if axis == 2 or chosen is None
                else chosen[slice(*np.searchsorted(chosen, [rows.start, rows.stop]))] - rows.start
            )
            parts.append(
                table if own is None else [each.take(own, axis) if each.size else each for each in table]
            )
        whole = [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]
        joined = [
            linear_map.ranks.join(each.reshape(len(each), -1)).reshape(len(each), -1, each.shape[2])
            if each.shape[2]
            else each
            for each in whole
        ]
        self.predicted, self.light, self.measured, self.kept, self.field = joined

    @cached_property
    def lines(self) -> Array:
        """Three rows: the sampled pixels that lie side by side along one of a frame's last two axes."""
        shape = self.problem.map.frame_shape
        numbers = np.full(shape, -1)
        numbers.flat[slice(None) if self._chosen is None else self._chosen] = np.arange(self.kept.shape[2])
        along = (np.moveaxis(numbers, axis, 0) for axis in range(len(shape))[-2:])
        lines = np.hstack([np.reshape([each[:-2], each[1:-1], each[2:]], (3, -1)) for each in along])
        return np.asarray(lines[:, (lines >= 0).all(axis=0)])

    def _light(self) -> Iterator[tuple[slice, Array, Array]]:
        problem = self.problem
        for rows, u in problem.images(self._z):
            light = problem.read_out(problem.map.amplitudes(u) ** 2)
            yield rows, light, np.zeros((len(light), 0, 0)) if problem.map.matrix is None else u[..., None]

    def _tables(self) -> Iterator[tuple[slice, Table]]:
        problem = self.problem
        for rows, intensities, field in self._kept_light or self._light():
            gain, background = problem.gain_and_background(rows)
            light, y = gain * intensities, problem.measured[:, rows]
            kept, measured = y < problem.model.ceiling[:, None], y * abs(y)
            # A saturated value says nothing of the noise, but it is an outlier where far less is predicted.
            measured = np.where(kept | (light + background < measured), measured, np.nan)
            if problem.outliers is not None:
                kept &= ~problem.outliers[:, rows]
            arrays = light + background, light, measured, kept
            tables = [each.reshape(len(y), -1, problem.map.pixels) for each in arrays]
            yield rows, Table._make([*tables, field])

    def _each(self) -> Iterator[tuple[slice, Table]]:
        return self._tables() if self._held is None else iter(self._held)

    def _by_signal(self, values: Array) -> Array:
        return values.astype(self.predicted.dtype)[:, None, None]

    def mean(self, values: Array) -> Array:
        return ratio(np.sum(values, axis=(1, 2), where=self.kept, dtype=np.float64), self.counts)

    @cached_property
    def counts(self) -> Array:
        return np.asarray(np.count_nonzero(self.kept, axis=(1, 2)))

    @cached_property
    def of_amplitudes(self) -> Array:
        return np.sqrt(np.fmax(self.measured, 0)) - np.sqrt(np.maximum(self.predicted, 0))

    @cached_property
    def misfit(self) -> Array:
        """The root mean square of the amplitudes' residuals."""
        return np.sqrt(self.mean(self.of_amplitudes**2))
