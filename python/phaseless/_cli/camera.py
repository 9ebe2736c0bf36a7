"""From what the camera stored to what the solver needs: the good values, corrected, in a window."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import ratio, spans
from .._instruments.probes import without_spikes
from .._io import Index, Source, Stored, corrections, find, label
from .._io.corrections import Good, Values, both
from .._io.stored import selected_shape
from .arguments import Input, Options
from .peak import peak_of
from .spool import Spool

_CHUNK_VALUES = 2**24
_SLAB_VALUES = 2**21
_SPOOL_FROM = 2**24  # values
_MEAN_OF = 256  # frames


def open_source(source: Source, options: Options) -> Stored:
    return find(source, decimal=options.decimal, channel=options.channel)


def last_axis_first(stored: Stored) -> Stored:
    axes = list(range(len(stored.shape)))
    return stored.with_axes(axes[-1:] + axes[:-1])


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


@dataclass(frozen=True)
class Known:
    """What the file of a scan says of its own frames."""

    good: Good = None
    dark: Stored | None = None
    flat: Stored | None = None
    marks_gaps: bool = False  # whether they may hold a counting detector's codes


@dataclass
class Frames:
    """The measurements, with their first axis counting rows of A, still in their files."""

    raw: Stored
    options: Options
    known: Known = Known()
    pick: Callable[[Stored], Stored] | None = None  # chooses some of the rows

    def __post_init__(self) -> None:
        options, known = self.options, self.known
        if options.invert_mask and not options.mask:
            raise ValueError("--invert-mask needs --mask")
        dark = options.background if isinstance(options.background, Input) else known.dark
        self._mask = self._companion("--mask", options.mask)
        self._dark = self._companion("--background", dark, exposures=True)
        flat = None if options.flat == "none" else options.flat or known.flat
        self._flat = self._companion("--flat", flat, exposures=True)
        self._codes, always = corrections.gaps(self.raw) if known.marks_gaps else ([], None)
        if options.at_least:  # Then the largest value is a saturated one.
            self._codes = [code for code in self._codes if code < 0]
        good = both(known.good, always)
        self._known = (
            None if good is None else self._companion("the mask", Stored.whole(good.shape, lambda: good))
        )
        self.raw = self.pick(self.raw) if self.pick else self.raw
        self._block = (1, *(options.bin or (1,) * (len(self.raw.shape) - 1)))
        self._center = self._find_center()
        self._window = self._find_window()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(span) // block for span, block in zip(self._window, self._block, strict=True))

    @property
    def center(self) -> tuple[int, ...] | None:
        return self._center

    def read(self, part: Index) -> tuple[Values, Good]:
        """This part of the prepared frames, and which of its values are good. Large ones are prepared a few
        at a time, and come as memory maps."""
        index, options = self._index(part), self.options
        shape = selected_shape(self.raw.shape, index)
        if math.prod(shape) < _SPOOL_FROM:
            values, good = self._prepared(index)
            return values, good[:1] if good is not None and (good == good[:1]).all() else good
        rolls = self._center and options.operator == "masks"
        whole = None if self._does_arithmetic or rolls else self.raw.read(index)
        kept, flags = Spool(options.output.parent), Spool(options.output.parent)
        for span in spans(shape[0], _SLAB_VALUES // math.prod(shape[1:])):
            slab = (slice(index[0].start + span.start, index[0].start + span.stop), *index[1:])
            if whole is None:
                values, good = self._prepared(slab)
                # A scan's fit takes negative values as 0 anyway, and would copy the frames to make them so.
                kept.add(
                    (values.clip(min=0) if options.operator == "scan" else values).astype(self._precision)
                )
            else:
                values, good = whole[span], self._good(whole[span], slab)
            flags.add(np.broadcast_to(True if good is None else good, values.shape))
        good = flags.array()
        values = np.broadcast_to(kept.array(), (shape[0], *values.shape[1:])) if whole is None else whole
        return values, None if good.all() else good

    def light(self, row: int) -> Values:
        """One prepared frame's intensities, with NaN in place of bad values."""
        values, good = self._prepared(self._index((slice(row, row + 1), slice(None), slice(None))))
        light = np.maximum(values, 0, dtype=float) ** (1 if self.options.intensity else 2)
        return np.where(np.isfinite(light) & (True if good is None else good), light, np.nan)[0]

    @cached_property
    def mean(self) -> Values:
        """The mean light of some frames from all over the scan, the same on every rank. A pixel that is
        never good takes that of the nearest, and so does a hot one."""
        from scipy.ndimage import distance_transform_edt

        total, count = np.zeros((2, *self.shape[1:]))
        for light in map(self.light, range(0, self.shape[0], -(-self.shape[0] // _MEAN_OF))):
            total, count = total + np.nan_to_num(light), count + ~np.isnan(light)
        nearest = distance_transform_edt(count == 0, return_distances=False, return_indices=True)
        return without_spikes(ratio(total, count)[tuple(nearest)])

    @property
    def _does_arithmetic(self) -> bool:
        return bool(self.options.background is not None or self._dark or self._flat or self.options.bin)

    @cached_property
    def _precision(self) -> Any:
        """Single precision holds a camera's counts well enough, in half of the space."""
        return np.float64 if self.raw.read((slice(1),)).dtype.type is np.float64 else np.float32

    def _index(self, part: Index) -> Index:
        return tuple(
            slice(span.start + block * wanted.start, span.start + block * wanted.stop)
            for span, block, wanted in zip(self._window, self._block, _ranges(self.shape, part), strict=True)
        )

    def _prepared(self, index: Index) -> tuple[Values, Good]:
        (values, good), options = self._read(index), self.options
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

    def _good(self, values: Values, index: Index) -> Good:
        good, options = None, self.options
        if values.dtype.kind == "c":
            name = label(options.y_file)
            raise ValueError(f"{name} is complex, but y must be magnitudes; are the files swapped?")
        if self._mask:
            good = (_read_along(self._mask, index) == 0) == options.invert_mask
        if self._known:
            good = both(good, _read_along(self._known, index))
        for code in self._codes:
            if (marked := values == code).any():
                good = both(good, ~marked)
        if options.saturation is not None:
            if options.saturation == "max" and values.dtype.kind not in "iu":
                raise ValueError(f"--saturation max needs integers, but y is {values.dtype}; give a number")
            level = np.iinfo(values.dtype).max if options.saturation == "max" else options.saturation
            good = both(good, ~(values >= level))
        return good

    def _read(self, index: Index) -> tuple[Values, Good]:
        values, options = self.raw.read(index), self.options
        good = self._good(values, index)
        if self._does_arithmetic:
            corrections.warn_of_saturation(values, good)
        if self._dark:
            values = corrections.subtract(values, _read_along(self._dark, index))
        elif isinstance(options.background, float):
            values = corrections.subtract(values, options.background)
        return values, good

    def _usable(self, *index: slice) -> NDArray[Any]:
        """With NaN in place of bad values."""
        values, good = self._read(index + (slice(None),) * (len(self.raw.shape) - len(index)))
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
            slabs = spans(shape[0], _SLAB_VALUES // math.prod(shape[1:]))
            return peak_of(lambda *view: (frame for rows in slabs for frame in self._usable(rows, *view)))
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

    def _companion(self, flag: str, source: str | Stored | None, *, exposures: bool = False) -> Stored | None:
        if not source:
            return None
        stored = source if isinstance(source, Stored) else open_source(source, self.options)
        stored = self._lined_up(flag, stored, exposures)
        return self.pick(stored) if self.pick and stored.shape[0] > 1 else stored

    def _lined_up(self, flag: str, stored: Stored, exposures: bool) -> Stored:
        """An array that goes with y, given y's axes, so that it broadcasts. It may be several `exposures`."""
        shape = self.raw.shape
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
