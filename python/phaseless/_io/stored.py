"""An array that is still in its file: what every format's reader returns."""

import functools
import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.machine import require_memory
from .complaints import Refusal

Index = tuple[slice, ...]

DEFAULT = ""  # the name of the array that a file gives when none is asked for
NUMERIC_KINDS = "biufc"
MAP_FROM_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Stored:
    """A shape, and a function that reads one slice per axis."""

    shape: tuple[int, ...]
    fetch: Callable[[Index], NDArray[Any]]
    # A part or another view of an array, which is neither listed nor picked unless it is named.
    on_request: bool = field(default=False, compare=False)
    # Why it cannot be read. It still counts, or another array would be taken for the only one.
    problem: str | None = None
    # A link that leads nowhere, behind which an array of any name may have been.
    may_be_group: bool = False

    @classmethod
    def unreadable(cls, name: str, problem: str, *, may_be_group: bool = False) -> "Stored":
        def refuse(_: Index) -> NDArray[Any]:
            raise Refusal(f"{name}: {problem}")

        return cls((), refuse, problem=problem, may_be_group=may_be_group)

    @classmethod
    def whole(cls, shape: Sequence[int], read: Callable[[], NDArray[Any]]) -> "Stored":
        """For formats that can only be read in full; that happens once, on first use."""
        cached = functools.cache(read)
        return cls(tuple(shape), lambda index: cached()[index] if index else cached())

    def only_on_request(self) -> "Stored":
        return replace(self, on_request=True)

    def checked(self) -> "Stored":
        """Raises now if it cannot be read, before anything relies on its shape."""
        if self.problem:
            self.read()
        return self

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


Arrays = dict[str, Stored]


def stacked(labels: Sequence[str], member: Callable[[int], Stored]) -> Stored:
    """Arrays of one shape along a new first axis. Each is opened when it is read."""
    shape = member(0).shape

    def frames(index: Index) -> Iterator[NDArray[Any]]:
        first = None
        for position in range(len(labels))[index[0]]:
            stored = member(position)
            if stored.shape != shape:
                raise Refusal(
                    f"{labels[position]} has shape {stored.shape}, but {labels[0]} has {shape}; "
                    "the frames of a stack need one shape"
                )
            values = stored.fetch(index[1:])
            first = first or (labels[position], values.dtype)
            if values.dtype.kind in "biu" and first[1].kind in "biu" and values.itemsize != first[1].itemsize:
                raise Refusal(
                    f"{labels[position]} holds {values.dtype}, but {first[0]} holds {first[1]}, so their "
                    "scales may differ; save all frames alike"
                )
            yield values[None]

    return _assembled((len(labels), *shape), frames)


def joined(parts: Sequence[Stored]) -> Stored:
    """Stacks of like frames, one after another."""
    starts = list(accumulate((part.shape[0] for part in parts), initial=0))

    def pieces(index: Index) -> Iterator[NDArray[Any]]:
        rows = range(starts[-1])[index[0]]
        for start, part in zip(starts, parts, strict=False):
            if own := rows[bisect_left(rows, start) : bisect_left(rows, start + part.shape[0])]:
                yield part.fetch((slice(own[0] - start, own[-1] - start + 1, own.step), *index[1:]))

    return _assembled((starts[-1], *parts[0].shape[1:]), pieces)


def _assembled(shape: tuple[int, ...], pieces: Callable[[Index], Iterator[NDArray[Any]]]) -> Stored:
    """An array that is read piece by piece along its first axis, with one piece in memory beside it."""

    def fetch(index: Index) -> NDArray[Any]:
        wanted, filled = selected_shape(shape, index), 0
        whole = np.empty((0, *wanted[1:]))
        for piece in pieces(index):
            dtype = np.result_type(piece, whole if filled else piece)
            if not filled or dtype != whole.dtype:
                check_memory(wanted, dtype)
                earlier, whole = whole[:filled], np.empty(wanted, dtype)
                whole[:filled] = earlier
            whole[filled : filled + len(piece)] = piece
            filled += len(piece)
        return whole

    return Stored(shape, fetch)


def native_copy(values: NDArray[Any]) -> NDArray[Any]:
    """Free of its file, and in this machine's byte order."""
    return np.array(values, values.dtype.newbyteorder("="))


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
