"""Arithmetic on a camera's values: background, flat field and binning."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]
Good = NDArray[np.bool_] | None  # None if all are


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
        good = responds if good is None else good & responds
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
