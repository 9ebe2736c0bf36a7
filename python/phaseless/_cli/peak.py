"""`--center peak`: where a stack is brightest, whatever one hot, dead or missing pixel says."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import thresholds
from .._base.arrays import Array

_REACH = 4  # pixels about the spot, in which each frame is searched


def peak_of(frames: Callable[..., Iterator[Array]]) -> tuple[int, int]:
    """`frames(rows, columns)` gives that part of each frame, or all of it, with NaN for bad values."""
    first: Any = -np.inf
    second: Any = -np.inf
    for frame in frames():
        first, second = np.fmax(first, frame), np.where(frame > second, np.minimum(first, frame), second)
    if not (seen := np.isfinite(first)).any():
        raise ValueError("--center peak finds no good pixel; check --mask and --saturation")
    floor = np.quantile(first[seen], 0.1)
    steady = np.where(np.isfinite(second).any(), second, first)  # which no single frame decides
    lone, (light, around) = _place(steady), _supported(first - floor)
    spot = _place(light)
    # The zero order of masks may be one pixel wide. It stands alone in speckle, or in the middle of the spot.
    no_spot = around.max() <= thresholds.CLEAR_SPOT * np.median(abs(first - floor - around)[seen])
    sharp = steady[lone] - floor > thresholds.CLEAR_SPOT * around[lone]
    if no_spot or (sharp and abs(np.subtract(lone, spot)).max() <= 1):
        return lone
    view = [
        slice(max(at - _REACH, 0), min(at + _REACH + 1, side))
        for at, side in zip(spot, first.shape, strict=True)
    ]
    row, column = _place(np.max([_supported(frame - floor)[0] for frame in frames(*view)], axis=0))
    return view[0].start + row, view[1].start + column


def _supported(light: Array) -> tuple[Array, Array]:
    """As much of each value as its neighbours bear out, and their median. The peak of a sampled spot is
    within twice that. A hole is taken for such a peak."""
    from scipy.ndimage import median_filter

    light = np.fmax(light, 0).astype(float)
    around = median_filter(light, 3, mode="wrap")
    # The last term settles ties in a spot that is too sharp.
    return np.where(light < around / 2, 2 * around, np.minimum(light, 2 * around)) + 1e-9 * light, around


def _place(image: Array) -> tuple[int, int]:
    return divmod(int(image.argmax()), image.shape[1])
