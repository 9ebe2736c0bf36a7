"""From what the camera stored to what the solver needs: mask, saturation, background, centre and crop."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._io import Index, Stored, find
from .arguments import Options

_CHUNK_VALUES = 2**24


def last_axis_first(stored: Stored) -> Stored:
    axes = list(range(len(stored.shape)))
    return stored.with_axes(axes[-1:] + axes[:-1])


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


@dataclass
class Frames:
    """The measurements, with their first axis counting rows of A, still in their files."""

    raw: Stored
    options: Options

    def __post_init__(self) -> None:
        options = self.options
        if options.invert_mask and not options.mask:
            raise ValueError("--invert-mask needs --mask")
        self._mask = self._companion("--mask", options.mask) if options.mask else None
        dark = dark_file(options)
        self._dark = self._companion("--background", dark) if dark else None
        self._center = self._find_center()
        self._window = self._find_window()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._window))

    def read(self, part: Index) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
        """This part of the cropped frames, and which of its values are good (None for all)."""
        ranges = [span[piece] for span, piece in zip(self._window, part, strict=True)]
        values, good = self._read(tuple(slice(span.start, span.stop) for span in ranges))
        if self.options.background == "median":
            values = _subtract(values, good, self._median())
        if self._center and self.options.operator == "masks":
            shift = [span.start - at for span, at in zip(self._window[1:], self._center, strict=True)]
            good = None if good is None else np.roll(np.broadcast_to(good, values.shape), shift, (1, 2))
            values = np.roll(values, shift, (1, 2))
        return values, good

    def _read(self, index: Index) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
        values, good, options = self.raw.read(index), None, self.options
        if values.dtype.kind == "c":
            raise ValueError(f"{options.y_file} is complex, but y must be magnitudes; are the files swapped?")
        if self._mask:
            good = (_read_along(self._mask, index) == 0) == options.invert_mask
        if options.saturation is not None:
            if options.saturation == "max" and values.dtype.kind not in "iu":
                raise ValueError(f"--saturation max needs integers, but y is {values.dtype}; give a number")
            level = np.iinfo(values.dtype).max if options.saturation == "max" else options.saturation
            unsaturated = ~(values >= level)
            good = unsaturated if good is None else good & unsaturated
        if self._dark:
            values = _subtract(values, good, _read_along(self._dark, index))
        elif isinstance(options.background, float):
            values = _subtract(values, good, options.background)
        return values, good

    def _usable(self, rows: slice) -> NDArray[Any]:
        """Whole frames, with NaN in place of bad values."""
        values, good = self._read((rows,) + (slice(None),) * (len(self.raw.shape) - 1))
        return np.where(np.isfinite(values) & (True if good is None else good), values, np.nan)

    def _median(self) -> float:
        step = -(-math.prod(self.raw.shape) // _CHUNK_VALUES)
        return float(np.nanmedian(self._usable(slice(None, None, step))))

    def _find_center(self) -> tuple[int, ...] | None:
        center, shape = self.options.center, self.raw.shape
        if (center or self.options.crop) and len(shape) != 3:
            raise ValueError(f"--center and --crop need images (m, height, width), but y has shape {shape}")
        if center == "middle":
            return shape[1] // 2, shape[2] // 2
        if center == "peak":
            step = max(1, _CHUNK_VALUES // math.prod(shape[1:]))
            brightest = np.full(shape[1:], -np.inf)
            for start in range(0, shape[0], step):
                brightest = np.fmax(brightest, np.fmax.reduce(self._usable(slice(start, start + step))))
            return divmod(int(brightest.argmax()), shape[2])
        if center and (center[0] >= shape[1] or center[1] >= shape[2]):
            raise ValueError(f"--center {center} is outside the images, of shape {shape[1:]}")
        return center

    def _find_window(self) -> list[range]:
        window = [range(length) for length in self.raw.shape]
        if crop := self.options.crop:
            image = self.raw.shape[1:]
            center = self._center or tuple(length // 2 for length in image)
            for axis, (middle, length) in enumerate(zip(center, crop, strict=True), 1):
                window[axis] = range(start := middle - length // 2, start + length)
                if start < 0 or start + length > self.raw.shape[axis]:
                    raise ValueError(
                        f"--crop {crop} about pixel {center} leaves the images, of shape {image}"
                    )
        return window

    def _companion(self, flag: str, source: str) -> Stored:
        """An array that goes with y, given y's axes, so that it broadcasts."""
        stored, shape = find(source, decimal=self.options.decimal), self.raw.shape
        if len(stored.shape) == len(shape):
            stored = last_axis_first(stored) if self.options.transpose_y else stored
            if all(own in (1, length) for own, length in zip(stored.shape, shape, strict=True)):
                return stored
        ones = (1,) * len(shape)
        layouts = {shape, (1, *shape[1:]), (shape[0], *ones[1:]), ones}
        fitting = [layout for layout in layouts if squeezed(layout) == squeezed(stored.shape)]
        if len(fitting) != 1:
            raise ValueError(
                f"{flag} has shape {stored.shape}; to go with y it needs {shape}, {(1, *shape[1:])} for one "
                f"value per pixel, or {(shape[0], *ones[1:])} for one per measurement"
            )
        long_axes = (axis for axis, length in enumerate(stored.shape) if length != 1)
        return stored.with_axes([None if length == 1 else next(long_axes) for length in fitting[0]])


def dark_file(options: Options) -> str | None:
    return (
        options.background if isinstance(options.background, str) and options.background != "median" else None
    )


def _read_along(stored: Stored, index: Index) -> NDArray[Any]:
    return stored.read(
        tuple(slice(None) if n == 1 else part for n, part in zip(stored.shape, index, strict=True))
    )


def _subtract(values: NDArray[Any], good: NDArray[np.bool_] | None, level: Any) -> NDArray[Any]:
    if values.dtype.kind in "iu":
        # After the subtraction the solver can no longer see these.
        top = np.iinfo(values.dtype).max
        if np.any(values == top, where=True if good is None else good):
            warnings.warn(
                f"y has values of {top}, the most that {values.dtype} holds; if they are saturated or gaps, "
                "leave them out with --saturation max",
                stacklevel=1,
            )
    return np.subtract(values, level, dtype=values.dtype.type if values.dtype.kind == "f" else np.float64)
