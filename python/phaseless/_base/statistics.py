"""Robust statistics of batches."""

from typing import Any

import numpy as np

from .arrays import Array

MAD = 1.4826  # a normal distribution's deviation over its median absolute value


def medians(values: Array, kept: Array, share: Any = 0.5) -> Array:
    """Of each signal's kept values; 0 if there are none."""
    kept = kept.reshape(len(kept), -1)
    ranked, count = np.sort(np.where(kept, values.reshape(kept.shape), np.inf)), kept.sum(axis=1)
    return np.where(
        count > 0, ranked[np.arange(len(kept)), np.maximum(share * count - 0.5, 0).astype(int)], 0
    )


def weighted_medians(values: Array, weights: Array, share: Any = 0.5) -> Array:
    """Of each row."""
    order = np.argsort(values, axis=1)
    below = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1, dtype=np.float64)
    places = np.argmax(below >= (share * below[:, -1])[:, None], axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, places]]


def running_medians(values: Array, width: int) -> Array:
    """Of the window around each value. Near the ends it keeps its width."""
    width = min(width, len(values))
    inner = np.median(np.lib.stride_tricks.sliding_window_view(values, width), axis=1)
    return np.pad(inner, (width // 2, (width - 1) // 2), mode="edge")


def chance_limit(freedom: Any) -> Any:
    """What a chi-square variable with this many degrees of freedom exceeds about one time in 30,000."""
    return freedom + 2 * (6 * freedom) ** 0.5 + 12
