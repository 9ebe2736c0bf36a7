"""Testing a result on measurements that the fit never saw."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import Result
from .._base.arrays import spans
from .arguments import Options, rows_named
from .job import Job, Layout

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_CHUNK_VALUES = 2**20
_PLOTTED_POINTS = 20_000
_FEWEST_PAIRS = 3  # Two points always correlate perfectly.


@dataclass(frozen=True)
class Holdout:
    """Pearson correlations of measured and predicted intensities; NaN where there is none."""

    rows: NDArray[np.intp]
    correlation: Floats  # one for each signal
    frame_correlation: Floats | None  # with an operator, one for each held-out frame


def held_out_rows(layout: Layout, options: Options) -> Flags:
    held = np.zeros(m := layout.data_shape[0], dtype=bool)
    if options.holdout:
        count = max(1, round(options.holdout * m))
        held[np.random.default_rng(options.seed).choice(m, count, replace=False)] = True
    elif options.holdout_rows:
        held = rows_named(options.holdout_rows, m, "--holdout-rows")
    else:
        return held
    fewest = _FEWEST_PAIRS if layout.is_matrix else 1
    if not fewest <= held.sum() < m:
        raise ValueError(
            f"{held.sum()} of {m} rows would be held out; a test needs {fewest} or more, and some left to fit"
        )
    return held


def fitting_mask(job: Job, held: Flags) -> Flags | None:
    """Rows are held out by masking them, so that A is never copied."""
    if not held.any():
        return job.good
    fitted = ~held.reshape(-1, *(1,) * (job.y.ndim - 1))
    return fitted if job.good is None else fitted & job.good


def judge(job: Job, result: Result, held: Flags) -> Holdout | None:
    """On rank 0. Unlike correlations, counts, sums and sums of products add up over chunks and ranks."""
    if not held.any():
        return None
    layout, axis = job.layout, int(not job.layout.is_matrix)  # a sum for each signal, or for each frame
    moments = np.zeros((6, 0 if axis else job.y[0].size))
    for rows, measured in _chunks(job, np.flatnonzero(held[layout.rows])):
        valid, predicted = np.isfinite(measured), result.predict(job.operator(rows), new=True)
        a, b = np.where(valid, measured, 0), np.where(valid, _intensities(job, predicted), 0)
        sums = [term.sum(axis=axis) for term in (valid, a, b, a * a, b * b, a * b)]
        moments = np.hstack([moments, sums]) if axis else moments + sums
    if not (parts := job.team.collect(moments)):
        return None
    total = np.hstack(parts) if axis or layout.shards_signals else np.sum(parts, axis=0)
    if layout.is_matrix:
        return Holdout(np.flatnonzero(held), _pearson(total).reshape(layout.signal_shape), None)
    return Holdout(np.flatnonzero(held), _pearson(total.sum(axis=1)), _pearson(total))


def sample(job: Job, result: Result, held: Flags) -> Floats:
    """Points for the plot: measured and predicted amplitudes, and 1 where held out. Shape (3, points)."""
    rng, m, width, model = np.random.default_rng(0), len(job.y), job.y[0].size, result.model
    count = min(m, max(200, _PLOTTED_POINTS // 10 // width))
    columns = np.sort(rng.choice(width, min(width, _PLOTTED_POINTS // count), replace=False))
    by_row = ["gain"] * (model.gain is not None) + ["background"] * (np.ndim(model.background) == job.y.ndim)
    points = []
    for rows, measured in _chunks(job, np.sort(rng.choice(m, count, replace=False))):
        own = replace(model, **{name: getattr(model, name)[job.layout.rows][rows] for name in by_row})
        if planes := model._planes:
            stage = {name: planes[name][job.layout.rows][rows] for name in ("shifts", "distances")}
            own = replace(own, _planes=planes | stage)
        predicted = _intensities(job, replace(result, model=own).predict(job.operator(rows)))
        amplitudes = [np.sqrt(each[:, columns]).ravel() for each in (measured, predicted)]
        points.append([*amplitudes, np.repeat(held[rows], len(columns))])
    return np.hstack(points)


def _chunks(job: Job, rows: NDArray[np.intp]) -> Iterator[tuple[NDArray[np.intp], Floats]]:
    """A few rows at a time, as A may be bigger than memory, with their intensities: NaN where bad."""
    good = np.broadcast_to(True if job.good is None else job.good, job.y.shape)
    width = math.prod(job.layout.unknown_shape) if job.layout.is_matrix else 0
    for span in spans(len(rows), _CHUNK_VALUES // max(width, job.y[0].size)):
        yield rows[span], _intensities(job, np.where(good[rows[span]], job.y[rows[span]], np.nan))


def _intensities(job: Job, y: NDArray[Any]) -> Floats:
    return y.reshape(len(y), -1).astype(np.float64).clip(min=0) ** (1 if job.options.intensity else 2)


def _pearson(sums: Floats) -> Floats:
    count, a, b, aa, bb, ab = sums
    with np.errstate(all="ignore"):
        spread_a, spread_b = aa - a * a / count, bb - b * b / count
        correlation = (ab - a * b / count) / (np.sqrt(spread_a) * np.sqrt(spread_b))
    # Constant values leave a spread of rounding errors alone.
    defined = (count >= _FEWEST_PAIRS) & (spread_a > 1e-12 * aa) & (spread_b > 1e-12 * bb)
    return np.where(defined, np.clip(correlation, -1, 1), np.nan)
