"""Testing a result on measurements that the fit never saw."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import Result
from .._model.prediction import predict
from .arguments import Options
from .inputs import Inputs

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_CHUNK_VALUES = 2**18
_PLOTTED_POINTS = 20_000
_FEWEST_PAIRS = 3  # Two points always correlate perfectly.


@dataclass(frozen=True)
class Holdout:
    """Pearson correlations of measured and predicted intensities; NaN where there is none."""

    rows: NDArray[np.intp]
    correlation: Floats  # one for each signal
    frame_correlation: Floats | None  # with an operator, one for each held-out frame


def held_out_rows(m: int, options: Options, seed: int) -> Flags:
    held = np.zeros(m, dtype=bool)
    if options.holdout:
        count = max(1, round(options.holdout * m))
        held[np.random.default_rng(seed).choice(m, count, replace=False)] = True
    elif options.holdout_rows:
        for item in options.holdout_rows.split(","):
            bounds = [int(bound) if bound else None for bound in item.split(":")]
            if len(bounds) == 1 and not -m <= int(item) < m:
                raise ValueError(f"--holdout-rows names row {item}, but the rows are 0 to {m - 1}")
            held[slice(*bounds) if len(bounds) > 1 else int(item)] = True
    else:
        return held
    fewest = _FEWEST_PAIRS if options.operator == "matrix" else 1
    if not fewest <= held.sum() < m:
        raise ValueError(
            f"{held.sum()} of {m} rows would be held out; a test needs {fewest} or more, and some left to fit"
        )
    return held


def fitting_mask(inputs: Inputs, held: Flags) -> Flags | None:
    """Rows are held out by masking them, so that A is never copied."""
    if not held.any():
        return inputs.good
    fitted = ~held.reshape(-1, *(1,) * (inputs.y.ndim - 1))
    return fitted if inputs.good is None else fitted & inputs.good


def moments(inputs: Inputs, result: Result, held: Flags, intensity: bool) -> Floats:
    """Count, sums and sums of products on the held-out rows: shape (6, signals), or (6, frames).

    Unlike correlations, these add up over chunks and ranks.
    """
    rows, by_signal = np.flatnonzero(held), inputs.layout.is_matrix
    parts = []
    for measured, predicted in _compare(inputs, result, rows, slice(None), intensity):
        valid = np.isfinite(measured)
        a, b = np.where(valid, measured**2, 0), np.where(valid, predicted**2, 0)
        parts.append([term.sum(axis=0 if by_signal else 1) for term in (valid, a, b, a * a, b * b, a * b)])
    if by_signal:
        return sum(map(np.array, parts), np.zeros((6, math.prod(inputs.y.shape[1:]))))
    return np.hstack([np.zeros((6, 0)), *parts])


def judge(inputs: Inputs, held: Flags, ranks_moments: list[Floats]) -> Holdout:
    layout, rows = inputs.layout, np.flatnonzero(held)
    if layout.is_matrix:
        total = np.hstack(ranks_moments) if layout.shards_signals else np.sum(ranks_moments, axis=0)
        return Holdout(rows, _pearson(total).reshape(layout.signal_shape), None)
    frames = np.hstack(ranks_moments)
    return Holdout(rows, _pearson(frames.sum(axis=1)), _pearson(frames))


def sample(inputs: Inputs, result: Result, held: Flags, intensity: bool) -> Floats:
    """Points for the plot: measured and predicted amplitudes, and 1 where held out. Shape (3, points)."""
    rng = np.random.default_rng(0)
    m, width = len(inputs.y), math.prod(inputs.y.shape[1:])
    row_count = min(m, max(200, _PLOTTED_POINTS // 10 // width))
    rows = np.sort(rng.choice(m, row_count, replace=False))
    columns = np.sort(rng.choice(width, min(width, _PLOTTED_POINTS // row_count), replace=False))
    measured, predicted = map(
        np.vstack, zip(*_compare(inputs, result, rows, columns, intensity), strict=True)
    )
    return np.stack([measured.ravel(), predicted.ravel(), np.repeat(held[rows], len(columns))])


def _compare(
    inputs: Inputs, result: Result, rows: NDArray[np.intp], columns: Any, intensity: bool
) -> Iterator[tuple[Floats, Floats]]:
    """Measured (NaN if bad) and predicted amplitudes, a few rows at a time: A may be bigger than memory."""
    y, is_matrix = inputs.y, inputs.layout.is_matrix
    good = np.broadcast_to(True if inputs.good is None else inputs.good, y.shape)
    x, many, model = result.x, y.ndim > 1 and is_matrix, replace(result.model, _intensities=False)
    gain = None if model.gain is None else model.gain[inputs.layout.rows]
    if many:
        own = {name: getattr(model, name) for name in ("background", "reference")}
        x, model = (
            x[:, columns],
            replace(model, **{name: each[columns] for name, each in own.items() if each is not None}),
        )
    elif not is_matrix:
        by_frame = np.ndim(model.background) == y.ndim
        model = replace(
            model,
            gain=gain,
            background=model.background[inputs.layout.rows] if by_frame else model.background,
        )
        frames = predict(inputs.A, x, False, model, False).reshape(len(y), -1)
    step = max(1, _CHUNK_VALUES // max(len(x), y[0].size))
    for start in range(0, len(rows), step):
        chunk = rows[start : start + step]
        measured = np.where(good[chunk], y[chunk], np.nan).reshape(len(chunk), -1)[:, columns]
        measured = measured.astype(np.float64).clip(min=0)
        if is_matrix:
            predicted = predict(
                inputs.A[chunk], x, many, replace(model, gain=None if gain is None else gain[chunk]), False
            )
        else:
            predicted = frames[chunk][:, columns]
        yield (
            np.sqrt(measured) if intensity else measured,
            predicted.reshape(measured.shape).astype(np.float64),
        )


def _pearson(sums: Floats) -> Floats:
    count, a, b, aa, bb, ab = sums
    with np.errstate(all="ignore"):
        spread_a, spread_b = aa - a * a / count, bb - b * b / count
        correlation = (ab - a * b / count) / (np.sqrt(spread_a) * np.sqrt(spread_b))
    # Constant values leave a spread of rounding errors alone.
    defined = (count >= _FEWEST_PAIRS) & (spread_a > 1e-12 * aa) & (spread_b > 1e-12 * bb)
    return np.where(defined, np.clip(correlation, -1, 1), np.nan)
