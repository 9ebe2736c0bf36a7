"""Arithmetic on a camera's values: gaps, background, flat field and binning."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .stored import Index, Stored

Values = NDArray[Any]
Good = NDArray[np.bool_] | None  # None if all are

_SAMPLED_FRAMES = 8
_NEGATIVE_CODES = (-1, -2)
# The same in unsigned types, also after a conversion to wider or to floating ones.
_WRAPPED_CODES = (2**16 - 1, 2**16 - 2, 2**32 - 1, 2**32 - 2, 2**32)


def both(good: Good, other: Good) -> Good:
    return other if good is None else good if other is None else good & other


def gaps(stack: Stored) -> tuple[list[int], Good]:
    """The values by which this detector marks a missing count, and the pixels that are not always so marked.

    Where a subtraction has left other negative values, -1 and -2 are counts like any other.
    """
    frames = np.unique(np.linspace(0, stack.shape[0] - 1, _SAMPLED_FRAMES).astype(int))
    sample = np.concatenate([stack.read((slice(k, k + 1),)) for k in frames])
    codes = [np.iinfo(sample.dtype).max] if sample.dtype.kind in "iu" else []
    marked: Any = np.isin(sample, [*codes, *_NEGATIVE_CODES, *_WRAPPED_CODES]).all(axis=0)
    if sample.dtype.kind in "if" and np.isin(sample[sample < 0], _NEGATIVE_CODES).all():
        codes += _NEGATIVE_CODES
    return codes, ~marked if marked.any() else None


def mean_frame(images: Stored | None) -> Values:
    if images is None:
        return np.zeros(())
    return images.read().reshape(-1, *images.shape[-2:]).mean(axis=0, dtype=np.float64)


def corrected(stack: Stored, dark: Stored | None, flat: Stored | None) -> tuple[Stored, Good]:
    """With the pixels that respond to light."""
    if not (dark or flat):
        return stack, None
    level = np.broadcast_to(mean_frame(dark), stack.shape[1:])
    response = relative_response(mean_frame(flat), level) if flat else np.ones(level.shape)

    def fetch(index: Index) -> Values:
        return subtract(stack.fetch(index), level[index[1:]]) / np.nan_to_num(response[index[1:]], nan=1)

    return Stored(stack.shape, fetch), ~np.isnan(response) if np.isnan(response).any() else None


def _precision(values: Values) -> Any:
    return np.result_type(values.dtype.type, np.float32) if values.dtype.kind == "f" else np.float64


def warn_of_saturation(values: Values, good: Good) -> None:
    """After any arithmetic the solver can no longer see these."""
    if values.dtype.kind in "iu":
        top = np.iinfo(values.dtype).max
        if np.any(values == top, where=True if good is None else good):
            warnings.warn(
                f"y has values of {top}, the most that {values.dtype} holds; if they are saturated or gaps, "
                "leave them out with --saturation max",
                stacklevel=1,
            )


def subtract(values: Values, level: Any) -> Values:
    return np.subtract(values, level, dtype=_precision(values))


def relative_response(flat: Values, background: Any) -> Values:
    """Each pixel's response, with a mean of 1 so that y stays in counts; NaN for a pixel that has none."""
    flat = np.where(np.isfinite(flat), flat, np.nan).astype(np.float64)
    # A flat field that lies under the background is a map of gains already.
    if np.any(flat > 0) and np.nanmedian(flat) > np.nanmedian(background):
        flat = flat - background
    if not (responds := flat > 0).any():
        raise ValueError("--flat has no value above 0; it must be an image of even light, or a map of gains")
    return np.where(responds, flat / flat[responds].mean(), np.nan)


def divide(values: Values, good: Good, response: Values) -> tuple[Values, Good]:
    if not (responds := ~np.isnan(response)).all():
        good = both(good, responds)
    return np.divide(values, response, dtype=_precision(values)), good


def binned(values: Values, good: Good, block: tuple[int, int], intensity: bool) -> tuple[Values, Good]:
    """Adds up the light in each block of pixels. One bad pixel spoils its block."""
    count, height, width = values.shape
    blocks = (count, height // block[0], block[0], width // block[1], block[1])
    if good is not None:
        good = np.asarray(np.broadcast_to(good, values.shape).reshape(blocks).all(axis=(2, 4)))
    light = values.astype(_precision(values), copy=False)
    with np.errstate(all="ignore"):  # Bad pixels may hold anything.
        total = (light if intensity else light * abs(light)).reshape(blocks).sum(axis=(2, 4))
        return total if intensity else np.sign(total) * np.sqrt(abs(total)), good
