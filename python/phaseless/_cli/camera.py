"""From what the camera stored to what the solver needs: the good values, corrected, in a window."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._io import Index, Source, Stored, find, label
from . import corrections
from .arguments import Input, Options
from .corrections import Good, Values

_CHUNK_VALUES = 2**24


def open_source(source: Source, options: Options) -> Stored:
    return find(source, decimal=options.decimal, channel=options.channel)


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
    known_good: Good = None  # from the file itself, with y's axes

    def __post_init__(self) -> None:
        options = self.options
        if options.invert_mask and not options.mask:
            raise ValueError("--invert-mask needs --mask")
        self._mask = self._companion("--mask", options.mask) if options.mask else None
        dark = options.background if isinstance(options.background, Input) else None
        self._dark = self._companion("--background", dark, exposures=True) if dark else None
        self._flat = self._companion("--flat", options.flat, exposures=True) if options.flat else None
        self._block = (1, *(options.bin or (1,) * (len(self.raw.shape) - 1)))
        self._center = self._find_center()
        self._window = self._find_window()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(span) // block for span, block in zip(self._window, self._block, strict=True))

    def read(self, part: Index) -> tuple[Values, Good]:
        """This part of the prepared frames, and which of its values are good."""
        options = self.options
        index = tuple(
            slice(span.start + block * wanted.start, span.start + block * wanted.stop)
            for span, block, wanted in zip(self._window, self._block, _ranges(self.shape, part), strict=True)
        )
        values, good = self._read(index)
        if options.background == "median":
            values = corrections.subtract(values, self._median)
        if self._flat:
            response = self._response
            values, good = corrections.divide(values, good, response[_along(response.shape, index)])
        if options.bin:
            values, good = corrections.binned(values, good, options.bin, options.intensity)
        if self._center and options.operator == "masks":
            axes = zip(self._window[1:], self._center, self._block[1:], strict=True)
            shift = [-((at - span.start) // block) for span, at, block in axes]
            good = None if good is None else np.roll(np.broadcast_to(good, values.shape), shift, (1, 2))
            values = np.roll(values, shift, (1, 2))
        return values, good

    def _read(self, index: Index) -> tuple[Values, Good]:
        values, good, options = self.raw.read(index), None, self.options
        if values.dtype.kind == "c":
            name = label(options.y_file)
            raise ValueError(f"{name} is complex, but y must be magnitudes; are the files swapped?")
        if self._mask:
            good = (_read_along(self._mask, index) == 0) == options.invert_mask
        if self.known_good is not None:
            known = self.known_good[_along(self.known_good.shape, index)]
            good = known if good is None else good & known
        if options.saturation is not None:
            if options.saturation == "max" and values.dtype.kind not in "iu":
                raise ValueError(f"--saturation max needs integers, but y is {values.dtype}; give a number")
            level = np.iinfo(values.dtype).max if options.saturation == "max" else options.saturation
            unsaturated = ~(values >= level)
            good = unsaturated if good is None else good & unsaturated
        if options.background is not None or options.flat or options.bin:
            corrections.warn_of_saturation(values, good)
        if self._dark:
            values = corrections.subtract(values, _read_along(self._dark, index))
        elif isinstance(options.background, float):
            values = corrections.subtract(values, options.background)
        return values, good

    def _usable(self, rows: slice) -> NDArray[Any]:
        """Whole frames, with NaN in place of bad values."""
        values, good = self._read((rows,) + (slice(None),) * (len(self.raw.shape) - 1))
        return np.where(np.isfinite(values) & (True if good is None else good), values, np.nan)

    @cached_property
    def _median(self) -> float:
        step = -(-math.prod(self.raw.shape) // _CHUNK_VALUES)
        return float(np.nanmedian(self._usable(slice(None, None, step))))

    @cached_property
    def _response(self) -> Values:
        """Of the whole flat field, so that every rank and every crop divides by the same."""
        assert self._flat
        background = self.options.background
        if self._dark:
            background = self._dark.read()
            background = background if len(background) == self._flat.shape[0] else _mean_frame(background)
        elif background == "median":
            background = self._median
        return corrections.relative_response(self._flat.read(), 0 if background is None else background)

    def _find_center(self) -> tuple[int, ...] | None:
        center, shape = self.options.center, self.raw.shape
        if (center or self.options.crop or self.options.bin) and len(shape) != 3:
            raise ValueError(
                f"--center, --crop and --bin need images (m, height, width), but y has shape {shape}"
            )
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
        if any(len(span) < block for span, block in zip(window, self._block, strict=True)):
            raise ValueError(
                f"--bin {self.options.bin} is larger than the images, {tuple(map(len, window[1:]))}"
            )
        return window

    def _companion(self, flag: str, source: str, *, exposures: bool = False) -> Stored:
        """An array that goes with y, given y's axes, so that it broadcasts. It may be several `exposures`."""
        stored, shape = open_source(source, self.options), self.raw.shape
        if len(stored.shape) == len(shape):
            stored = last_axis_first(stored) if self.options.transpose_y else stored
            if all(own in (1, length) for own, length in zip(stored.shape, shape, strict=True)):
                return stored
            if exposures and len(shape) == 3 and stored.shape[1:] == shape[1:]:
                return Stored.whole((1, *shape[1:]), lambda: _mean_frame(stored.read()))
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


def _ranges(shape: tuple[int, ...], index: Index) -> list[range]:
    return [range(length)[part] for length, part in zip(shape, index, strict=True)]


def _along(shape: tuple[int, ...], index: Index) -> Index:
    """y's index, for an array that is broadcast against y."""
    return tuple(slice(None) if length == 1 else part for length, part in zip(shape, index, strict=True))


def _read_along(stored: Stored, index: Index) -> Values:
    return stored.read(_along(stored.shape, index))


def _mean_frame(stack: Values) -> Values:
    return stack.mean(axis=0, keepdims=True, dtype=np.float64)
