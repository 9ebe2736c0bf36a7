"""An array that is still in its file: what every format's reader returns."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.machine import require_memory

Index = tuple[slice, ...]

NUMERIC_KINDS = "biufc"
MAP_FROM_BYTES = 64 * 2**20


class Refusal(ValueError):
    """A reader's own complaint, as opposed to whatever a library raises on a damaged file."""


@dataclass(frozen=True)
class Stored:
    """A shape, and a function that reads one slice per axis."""

    shape: tuple[int, ...]
    fetch: Callable[[Index], NDArray[Any]]

    @classmethod
    def whole(cls, shape: Sequence[int], read: Callable[[], NDArray[Any]]) -> "Stored":
        """For formats that can only be read in full; that happens once, on first use."""
        cached = functools.cache(read)
        return cls(tuple(shape), lambda index: cached()[index] if index else cached())

    def read(self, index: Index = ()) -> NDArray[Any]:
        """The part that `index` selects; axes that it leaves out are read in full."""
        return self.fetch(index + (slice(None),) * (len(self.shape) - len(index)))

    def with_axes(self, axes: Sequence[int | None]) -> "Stored":
        """A view with these axes in this order. None adds an axis; those left out must have length 1."""
        kept = [axis for axis in axes if axis is not None]
        dropped = [axis for axis in range(len(self.shape)) if axis not in kept]
        arrange = [None if axis is None else slice(None) for axis in axes] + [0] * len(dropped)

        def fetch(index: Index) -> NDArray[Any]:
            wanted = dict(zip(axes, index, strict=True))
            part = self.fetch(tuple(wanted.get(axis, slice(None)) for axis in range(len(self.shape))))
            return part.transpose(kept + dropped)[(*arrange, ...)]

        return Stored(tuple(1 if axis is None else self.shape[axis] for axis in axes), fetch)


def selected_shape(shape: Sequence[int], index: Index) -> tuple[int, ...]:
    return tuple(len(range(length)[part]) for length, part in zip(shape, index, strict=True))


def byte_count(shape: Sequence[int], dtype: DTypeLike) -> int:
    return math.prod(int(length) for length in shape) * np.dtype(dtype).itemsize


def check_memory(shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse, before allocating it, an array that this machine cannot hold."""
    try:
        require_memory(
            byte_count(shape, dtype), f"an array of shape {tuple(shape)} and type {np.dtype(dtype)}"
        )
    except ValueError as error:
        raise Refusal(str(error)) from None
