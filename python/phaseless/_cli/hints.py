"""Guesses at a slip on the command line, for a solve that went badly."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import Result
from .arguments import Options
from .job import Job, Layout

_POOR_RESIDUAL = 0.2


def hints(result: Result, job: Job, sample: NDArray[Any]) -> list[str]:
    """`sample` has some of A_FILE's values, as it holds them."""
    options = job.options
    unsolved = np.isin(result.status, ("stationary", "ambiguous")).mean() >= 0.5
    if not job.layout.is_matrix or not (unsolved or np.median(result.residual) > _POOR_RESIDUAL):
        return []
    if _look_swapped(job, sample):
        return [f"the files may be swapped: {options.a_file} looks like measurements, but patterns go first"]
    return [hint for hint in (_phase_unit(sample, options), _operator(job.layout)) if hint]


def _finite(values: NDArray[Any]) -> NDArray[np.float64]:
    return np.asarray(values[np.isfinite(values)], float)


def _look_swapped(job: Job, sample: NDArray[Any]) -> bool:
    """Whether A looks like magnitudes, and y like patterns."""
    if sample.dtype.kind == "c" or not job.layout.signal_shape:
        return False
    a, y = _finite(sample), _finite(job.y[:100, :100])
    if not a.size or not y.size or np.mean(a < 0) > 0.05:
        return False
    few_levels = len(np.unique(y)) <= 4 < len(np.unique(a))
    one_column = math.prod(job.layout.unknown_shape) == 1
    return bool(one_column or few_levels or np.mean(y < 0) > 0.3 or (_is_even(y) and not _is_even(a)))


def _is_even(values: NDArray[np.float64]) -> bool:
    """Random phases fill their range evenly. Speckle never does: its brightest values are rare."""
    counts = np.histogram(values, 4)[0]
    return bool(counts.min() > 0.6 * counts.max())


def _phase_unit(sample: NDArray[Any], options: Options) -> str | None:
    if sample.dtype.kind == "c" or options.full_turn:
        return None
    levels = np.unique(_finite(sample))
    # Two levels are as likely to be light and dark.
    if len(levels) < (2 if options.phases else 3):
        return None
    # Evenly spaced phases stop one step short of a whole turn.
    spans = np.ptp(levels), np.ptp(levels) + np.diff(levels).min()

    def fills(turn: float) -> bool:
        return bool(spans[0] <= 1.001 * turn and spans[1] > 0.9 * turn)

    name = options.a_file
    if fills(2 * np.pi):
        return None if options.phases else f"{name} looks like angles in radians; if it is, add --phases"
    if fills(360):
        return f"{name} looks like angles in degrees; if it is, add --full-turn 360"
    if fills(1) and options.phases:
        return f"{name} looks like fractions of a turn; if it is, add --full-turn 1"
    if levels[0] >= 0 and spans[0] > 15 and (levels % 1 == 0).all():
        return (
            f"{name} looks like a modulator's grey levels; if it is, give the level that makes a phase of "
            f"2 pi, such as --full-turn {2 ** int(levels[-1]).bit_length()}"
        )
    return None


def _operator(layout: Layout) -> str | None:
    if not layout.signal_shape or layout.data_shape[0] > math.prod(layout.unknown_shape):
        return None
    if len(layout.signal_shape) < 2 and layout.signal_shape != layout.unknown_shape:
        return None
    return "if these are a few images of one field, add --operator masks or --operator transfer"
