"""Whether a scan that failed in the far field looks like one in the near field."""

import numpy as np

from .._base.arrays import Array, ratio
from .._model.neighbours import nearest
from .camera import Frames

_PAIRS = 24
_LEAST_SHIFT = 1.5  # pixels; less than that is the pattern that stands still
_CLEAR = 1.0  # of the frames' correlation, in standard deviations over all shifts, on average


def image_scale(frames: Frames, positions: Array) -> float | None:
    """In the near field a frame is an image, which moves with the scan. Returns by how many of the
    detector's pixels it moves for a unit of the positions, if it clearly does."""
    shape = np.array(frames.shape[1:])
    first = np.unique(np.linspace(0, len(positions) - 1, _PAIRS).astype(int))
    second = nearest(positions, positions[first], 2)[1][:, -1]
    steps, mean = positions[second] - positions[first], frames.mean
    if not (step := np.median(np.hypot(*steps.T))) or not mean.any():
        return None

    def detail(frame: int) -> Array:
        contrast = np.nan_to_num(ratio(frames.light(frame) - mean, mean + 0.1 * mean.mean()))
        spectrum = np.fft.rfft2(contrast - contrast.mean())
        return ratio(spectrum, np.sqrt(abs(spectrum)))  # which sharpens the peaks

    maps = np.fft.irfft2(
        [detail(a) * detail(b).conj() for a, b in zip(first, second, strict=True)], mean.shape
    )
    maps = ratio(maps, maps.std(axis=(1, 2), keepdims=True))
    scales = np.geomspace(_LEAST_SHIFT, max(shape.min() / 2, 2), 400) / step
    shifts = np.round(np.multiply.outer([1, -1], scales)[..., None, None] * steps).astype(int) % shape
    along, against = maps[np.arange(len(first)), shifts[..., 0], shifts[..., 1]].mean(axis=-1)
    best = np.argmax(lead := abs(along - against))
    return float(scales[best]) if lead[best] > _CLEAR else None
