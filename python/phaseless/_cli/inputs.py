"""From the files and flags of ``phaseless solve`` to arrays that suit each other."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._io import Source, Stored, check_memory, files_of, label, series_of
from .arguments import Options
from .camera import Frames, last_axis_first, open_source, squeezed
from .job import Layout
from .ranks import Team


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


def plan(a: Stored, frames: Frames, options: Options, team: Team) -> Layout:
    is_matrix = options.operator == "matrix"
    signal_shape = frames.shape[1:] if is_matrix else ()
    signals = signal_shape[0] if signal_shape else 1
    shard = options.shard or ("signals" if signals >= team.size else "measurements")
    by_signals = shard == "signals" and bool(signal_shape)
    length = signals if shard == "signals" else a.shape[0]
    part = team.part_of(length, f"{shard}; use fewer, or another --shard")
    part = part if signal_shape or shard != "signals" else slice(None)
    return Layout(frames.shape, a.shape[1:], part, signal_shape, is_matrix, by_signals)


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


def phasors(phases: NDArray[Any], full_turn: float | None) -> NDArray[Any]:
    if phases.dtype.kind == "c":
        raise ValueError("--phases needs angles, but A is complex already; leave the flag out")
    dtype = np.complex64 if phases.dtype.type is np.float32 else np.complex128
    check_memory(phases.shape, dtype)
    turns = np.multiply(
        phases, 2j * np.pi / full_turn if full_turn else 1j, dtype=dtype, subok=False, order="C"
    )
    with np.errstate(invalid="ignore"):  # The solver reports non-finite values, with their position.
        return np.exp(turns, out=turns)


def read_as(flag: str, stored: Stored, unknowns: tuple[int, ...], signals: tuple[int, ...]) -> NDArray[Any]:
    shape, flat = unknowns + signals, (math.prod(unknowns), math.prod(signals))
    if squeezed(stored.shape) not in (squeezed(shape), squeezed(flat)):
        raise ValueError(f"{flag} has shape {stored.shape}, but this problem needs {shape}")
    return stored.read().reshape(shape)
