"""Camera data as they are stored, in place of an array of amplitudes."""

import math
import mmap
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._backends.frames import is_readable
from .._backends.frames_scipy import as_amplitudes
from .._base.arrays import Array, spans

_SCAN_ENTRIES = 2**20


@dataclass(frozen=True)
class Counts:
    """Stands for the (signals, m) array units * amplitudes, with NaN where a measurement is missing.

    Nothing is copied, so a memory map streams. `counts[:, rows]` converts some measurements, and
    `counts[which]` chooses signals. Negative values count as 0.
    """

    values: Array  # (signals, ...), with any real dtype and strides
    good: Array | None  # boolean, broadcast to the same shape
    intensities: bool
    units: Array  # double, for each signal
    dtype: np.dtype[Any]  # of the amplitudes
    hidden: Array | None = None  # marks frames that are missing too. Kernels do not see it, and skip them

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), math.prod(self.values.shape[1:])

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            signals, rows = key
            return self[signals]._amplitudes(rows)
        good = None if self.good is None else self.good[key]
        return replace(self, values=self.values[key], good=good, units=self.units[key])

    def whole(self) -> Array:
        """All amplitudes, as a new array."""
        return self._amplitudes(slice(None))

    def scaled(self, factors: Array) -> "Counts":
        """With each signal's amplitudes multiplied by its factor."""
        return replace(self, units=self.units * factors)

    def without(self, flags: Array) -> "Counts":
        """With the measurements missing that a (signals, m) array marks."""
        good = ~flags.reshape(self.values.shape)
        return replace(self, good=good if self.good is None else good & self.good)

    def good_counts(self) -> Array:
        """For each signal, how many measurements are not missing."""
        if self.values.dtype.kind == "f" or self.hidden is not None:
            parts = spans(self.shape[1], _SCAN_ENTRIES // len(self))
            return np.sum([np.count_nonzero(~np.isnan(self[:, rows]), axis=1) for rows in parts], axis=0)
        if self.good is None:
            return np.full(len(self), self.shape[1])
        return np.array([np.count_nonzero(each) for each in self.good])

    def _amplitudes(self, rows: slice | Array) -> Array:
        good = None if self.good is None else self._chosen(self.good, rows)
        y = as_amplitudes(self._chosen(self.values, rows), good, self.intensities, self.units, self.dtype)
        if self.hidden is not None:
            size = self.shape[1] // len(self.hidden)
            first, last, step = rows.indices(self.shape[1]) if isinstance(rows, slice) else (0, 0, 0)
            if step == 1 and first % size == last % size == 0:
                y.reshape(len(y), -1, size)[:, self.hidden[first // size : last // size]] = np.nan
            else:
                y[self._chosen(np.broadcast_to(self.hidden[:, None, None], self.values.shape), rows)] = np.nan
        return y

    def _chosen(self, array: Array, rows: slice | Array) -> Array:
        """Flattening all of a strided or broadcast array would copy it."""
        if isinstance(rows, slice):
            first, last, step = rows.indices(self.shape[1])
            if step == 1:
                size = math.prod(array.shape[2:])
                slab = array[:, first // size : -(-last // size)]
                if slab.strides[-1] == 0:  # NumPy is slow to flatten what is broadcast along its last axis
                    slab = slab[..., :1].repeat(slab.shape[-1], axis=-1)
                slab = slab.reshape(len(array), -1)
                return slab[:, first % size :][:, : last - first]
            rows = np.arange(first, last, step)
        index: tuple[Any, ...] = (slice(None), *np.unravel_index(rows, array.shape[1:]))
        return array[index]


Amplitudes: TypeAlias = Array | Counts


def is_mapped(values: Array) -> bool:
    owner: Any = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, mmap.mmap)


def is_worth_streaming(values: Array, real: np.dtype[Any]) -> bool:
    """Whether data lie in a file, or are integers that would grow if they were converted to `real`."""
    narrow = values.dtype.kind in "iu" and values.itemsize < real.itemsize
    return is_mapped(values) or (narrow and is_readable(values))
