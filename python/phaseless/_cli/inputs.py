"""From the files and flags of ``phaseless solve`` to this rank's part of the problem."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .. import operators
from .._io import Source, Stored, check_memory, files_of, label, series_of
from .arguments import Options
from .camera import Frames, last_axis_first, open_source, squeezed


@dataclass(frozen=True)
class Layout:
    """The shapes of the whole problem, as the files have them, and the part that this rank takes."""

    data_shape: tuple[int, ...]
    unknown_shape: tuple[int, ...]
    signal_shape: tuple[int, ...]  # () for one signal
    is_matrix: bool
    shards_signals: bool
    part: slice  # of the first signal axis if shards_signals, else of the rows

    @property
    def x_shape(self) -> tuple[int, ...]:
        return self.unknown_shape + self.signal_shape

    @property
    def rows(self) -> slice:
        return slice(None) if self.shards_signals else self.part


@dataclass(frozen=True)
class Inputs:
    """This rank's arrays, in the shapes that `solve` takes."""

    layout: Layout
    A: Any
    y: NDArray[Any]
    good: NDArray[np.bool_] | None
    order: Literal["C", "F"]  # in which the pixels of a pattern became the columns of A
    a_sample: NDArray[Any]  # some of A_FILE's values, as it has them

    def flatten(self, x: NDArray[Any]) -> NDArray[Any]:
        """An array that starts with the unknowns' shape, in the shape that `solve` takes."""
        if not self.layout.is_matrix:
            return x
        signals = x.shape[len(self.layout.unknown_shape) :]
        columns = x.reshape((-1, *signals), order=self.order)
        return columns.reshape(len(columns), -1) if signals else columns

    def unflatten(self, x: NDArray[Any]) -> NDArray[Any]:
        """The reverse of `flatten`, for the x of all signals."""
        columns = x.reshape(-1, *self.layout.signal_shape)
        return columns.reshape(self.layout.x_shape, order=self.order)

    def start(self, stored: Stored) -> NDArray[Any]:
        layout = self.layout
        x = _read_as("--init", stored, layout.unknown_shape, layout.signal_shape)
        if layout.shards_signals:
            x = x[(slice(None),) * len(layout.unknown_shape) + (layout.part,)]
        return self.flatten(x)

    def support(self, stored: Stored) -> NDArray[np.bool_]:
        return self.flatten(_read_as("--support", stored, self.layout.unknown_shape, ())) != 0


def open_files(options: Options) -> tuple[Stored, Frames]:
    """Both arrays with the measurements along their first axis, checked against each other."""
    _check_series_apart(options)
    a, y = (_open(source, options) for source in (options.a_file, options.y_file))
    a = last_axis_first(a) if options.transpose_a else a
    y = last_axis_first(y) if options.transpose_y else y
    if options.operator == "matrix":
        if len(y.shape) == 2 and 1 in y.shape and math.prod(y.shape) == a.shape[0]:
            y = y.with_axes([y.shape.index(a.shape[0])])  # MATLAB has no vectors, only (1, m) and (m, 1).
        a = a.with_axes([0, None]) if len(a.shape) == 1 else a
    frames = Frames(y, options)
    if a.shape[0] != frames.shape[0] or (options.operator != "matrix" and a.shape != frames.shape):
        raise ValueError(_mismatch(a.shape, frames.shape, options))
    has_too_few = a.shape[0] <= math.prod(a.shape[1:]) and not options.support
    if options.operator == "matrix" and a.shape == frames.shape and len(a.shape) > 2 and has_too_few:
        raise ValueError(
            f"as a matrix, {options.a_file} has {a.shape[0]} measurements for {math.prod(a.shape[1:]):,} "
            "unknowns; if these are a few images of one field, add --operator masks or --operator transfer"
        )
    return a, frames


def plan(a: Stored, frames: Frames, options: Options, rank: int, ranks: int) -> Layout:
    is_matrix = options.operator == "matrix"
    signal_shape = frames.shape[1:] if is_matrix else ()
    signals = signal_shape[0] if signal_shape else 1
    shard = options.shard or ("signals" if signals >= ranks else "measurements")
    length = signals if shard == "signals" else a.shape[0]
    if length < ranks:
        raise ValueError(f"{ranks} ranks cannot divide {length} {shard}; use fewer, or another --shard")
    if shard == "signals" and not signal_shape:
        shard, length = "measurements", a.shape[0]
    part = slice(length * rank // ranks, length * (rank + 1) // ranks)
    return Layout(frames.shape, a.shape[1:], signal_shape, is_matrix, shard == "signals", part)


def read_inputs(a: Stored, frames: Frames, layout: Layout, options: Options) -> Inputs:
    part = [slice(None)] * len(layout.data_shape)
    part[1 if layout.shards_signals else 0] = layout.part
    y, good = frames.read(tuple(part))
    values = a.read((layout.rows,))
    sample = np.array(values[(slice(100), *(slice(None, None, -(-n // 32)) for n in values.shape[1:]))])
    if options.phases:
        values = _phasors(values, options.full_turn)
    if not layout.is_matrix:
        kind = operators.CodedDiffraction if options.operator == "masks" else operators.MultiPlane
        return Inputs(layout, kind(values), y, good, "C", sample)
    if y.ndim > 2:
        if good is not None:
            good = np.broadcast_to(good, (len(good), *y.shape[1:])).reshape(len(good), -1)
        y = y.reshape(len(y), -1)
    # Following the order in the file keeps a memory map a view.
    order: Literal["C", "F"] = "F" if values.strides[1] < values.strides[-1] else "C"
    return Inputs(layout, values.reshape((len(values), -1), order=order), y, good, order, sample)


def _check_series_apart(options: Options) -> None:
    """The shell turns two patterns into one list of names, of which only the first is A_FILE."""
    if isinstance(options.y_file, list):
        first, *others = (series_of(path) for path in files_of(options.a_file)[:1] + files_of(options.y_file))
        if first in others and len(set(others)) > 1:
            raise ValueError(f"A_FILE seems to be several files; put its pattern in quotes, as in '{first}'")


def _open(source: Source, options: Options) -> Stored:
    stored = open_source(source, options)
    if not stored.shape or 0 in stored.shape:
        raise ValueError(f"{label(source)} has shape {stored.shape}; an array with values in it is needed")
    return stored


def _mismatch(a: tuple[int, ...], y: tuple[int, ...], options: Options) -> str:
    compared = slice(1) if options.operator == "matrix" else slice(None)
    turned_a, turned_y = a[-1:] + a[:-1], y[-1:] + y[:-1]
    flag_a = "dropping --transpose-a" if options.transpose_a else "--transpose-a"
    flag_y = "dropping --transpose-y" if options.transpose_y else "--transpose-y"
    mends = {flag_y: (a, turned_y), flag_a: (turned_a, y), f"{flag_a} and {flag_y}": (turned_a, turned_y)}
    mend = next((flags for flags, (one, other) in mends.items() if one[compared] == other[compared]), None)
    if mend is None and options.operator != "matrix" and len(a) == len(y) == 3 and a[0] == y[0]:
        rows, columns = options.bin or (1, 1)
        mend = f"--crop {a[1] * rows}x{a[2] * columns}" if a[1] <= y[1] and a[2] <= y[2] else None
    rule = "the same number of rows" if options.operator == "matrix" else "the same shape"
    advice = f"; try {mend}" if mend else ""
    shapes = f"{options.a_file} has shape {a} and {label(options.y_file)} has shape {y}"
    return f"{shapes}, but they need {rule}{advice}"


def _phasors(phases: NDArray[Any], full_turn: float | None) -> NDArray[Any]:
    if phases.dtype.kind == "c":
        raise ValueError("--phases needs angles, but A is complex already; leave the flag out")
    dtype = np.complex64 if phases.dtype.type is np.float32 else np.complex128
    check_memory(phases.shape, dtype)
    phasors = np.multiply(
        phases, 2j * np.pi / full_turn if full_turn else 1j, dtype=dtype, subok=False, order="C"
    )
    with np.errstate(invalid="ignore"):  # The solver reports non-finite values, with their position.
        return np.exp(phasors, out=phasors)


def _read_as(flag: str, stored: Stored, unknowns: tuple[int, ...], signals: tuple[int, ...]) -> NDArray[Any]:
    shape, flat = unknowns + signals, (math.prod(unknowns), math.prod(signals))
    if squeezed(stored.shape) not in (squeezed(shape), squeezed(flat)):
        raise ValueError(f"{flag} has shape {stored.shape}, but this problem needs {shape}")
    return stored.read().reshape(shape)
