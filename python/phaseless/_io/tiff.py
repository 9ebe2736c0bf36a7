"""TIFF images and stacks, through tifffile."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.extras import optional_module
from .colour import CHANNELS, PICK_A_CHANNEL, channels, through_palette
from .complaints import Refusal, missing_package, silenced
from .display import Display, displayed, doubted, orientation
from .stored import DEFAULT, Arrays, Stored, check_memory
from .tiff_checks import check_complete, ome_files

_WHITE_IS_ZERO, _PALETTE = 0, 3  # photometric interpretations
_COLOURED = (2, 6)  # RGB, and YCbCr, which is decoded to RGB
_UNCALIBRATED = 20  # among ImageJ's functions


def tiff_arrays(path: Path) -> Arrays:
    with _opened(path) as file:
        check_complete(file)
        every = file.series
        if len({(series.shape, series.dtype) for series in every}) == 1:
            # Acquisition loops that append one frame at a time leave one series per frame.
            arrays = _views(path, file, range(len(every)))
            return arrays | ({"0": arrays[DEFAULT]} if len(every) == 1 else {})
        return {
            f"{number}.{name}".rstrip("."): stored
            for number in range(len(every))
            for name, stored in _views(path, file, range(number, number + 1)).items()
        }


def linked_files(path: Path) -> set[str]:
    """The names of the files that an OME-TIFF spreads over; none unless there are several."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return set()
    try:
        with _opened(path) as file:
            names = set(ome_files(file))
    except Exception:  # Reading the file will say what is wrong with it.
        return set()
    return names if len(names) > 1 else set()


def _views(path: Path, file: Any, numbers: range) -> Arrays:
    series = file.series[numbers[0]]
    has_samples = series.axes[-1] == "S" and series.keyframe.photometric != _PALETTE
    return displayed(_stored_views(path, file, numbers), _displays(file, series), channels_last=has_samples)


def _stored_views(path: Path, file: Any, numbers: range) -> Arrays:
    """These series as one array, and its channels if it has any."""
    series = file.series[numbers[0]]
    page, shape = series.keyframe, (len(numbers),) * (len(numbers) > 1) + tuple(series.shape)
    pixels = Stored.whole(shape, partial(_read, path, numbers, shape))
    # What NumPy saved is the array that its author saw, whichever colours tifffile called it.
    from_numpy = series.kind == "shaped"
    if page.photometric == _PALETTE and page.colormap is not None:
        palette = page.colormap.T
        # Palettes have 16 bits, but most are 8-bit ones in the high byte, or in both.
        low, high = palette & 255, palette >> 8
        narrow = page.bitspersample <= 8 or ((low == 0) | (low == high)).all()
        arrays = through_palette(
            pixels, (high if high.any() else low).astype(np.uint8) if narrow else palette
        )
        # In ImageJ a palette only changes the display.
        return arrays | {DEFAULT: pixels} if file.is_imagej else arrays
    if page.photometric in _COLOURED and "S" in series.axes:
        axis = series.axes.index("S") - len(series.axes)
        arrays = channels(pixels, axis, (*CHANNELS, "alpha")[: shape[axis]])
        remark = f"it is in colour, so one axis of the array counts the channels; or {PICK_A_CHANNEL}"
        return arrays | {DEFAULT: pixels if from_numpy and axis != -1 else doubted(pixels, remark)}
    return {DEFAULT: pixels}


def _displays(file: Any, series: Any) -> list[Display]:
    page, notes = series.keyframe, file.imagej_metadata or {}
    displays = orientation(page.tags.valueof("Orientation", 1))
    # tifffile gives this to booleans by itself.
    if page.photometric == _WHITE_IS_ZERO and not (series.kind == "shaped" and page.bitspersample == 1):
        displays.append(Display("it shows 0 as white", partial(_inverted, page.bitspersample)))
    if notes.get("cf", _UNCALIBRATED) != _UNCALIBRATED and series.dtype.kind != "f" and not _is_signed(file):
        displays.append(Display("ImageJ shows its values calibrated", partial(_calibrated, notes)))
    return displays


def _inverted(bits: int, values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind not in "bu":
        raise Refusal(f"{values.dtype} has no value for black; use :stored and invert it yourself")
    return ~values if bits == 1 else values.dtype.type(2**bits - 1) - values


def _calibrated(notes: dict[str, Any], values: NDArray[Any]) -> NDArray[Any]:
    """ImageJ's functions 0 to 3 are the polynomials of degree 1 to 4."""
    if notes["cf"] not in range(4):
        raise Refusal("its calibration is no polynomial; in ImageJ, change its type to 32-bit and save it")
    shown = np.polyval([notes[f"c{power}"] for power in range(notes["cf"] + 1, -1, -1)], values.astype(float))
    return shown.clip(0) if notes.get("zeroclip") else shown


def _is_signed(file: Any) -> bool:
    """ImageJ has no signed type. It adds 32768, and notes a calibration that takes it off again."""
    notes = file.imagej_metadata or {}
    line = [notes.get(key) for key in ("cf", "c0", "c1")]
    return line == [0, -(2**15), 1] and file.pages.first.dtype.itemsize == 2


def _read(path: Path, numbers: range, shape: tuple[int, ...]) -> NDArray[Any]:
    with _opened(path) as file:
        chosen = [file.series[number] for number in numbers]
        check_memory(shape, chosen[0].dtype)
        stack = np.empty((len(chosen), *chosen[0].shape), chosen[0].dtype)
        for series, frames in zip(chosen, stack, strict=True):
            try:
                series.asarray(out=frames)
            except Exception as error:
                _check_decodable(series.keyframe, error)
                raise
        if stack.dtype == np.uint16 and _is_signed(file):
            stack = np.bitwise_xor(stack, 2**15, out=stack).view(np.int16)
    return stack.reshape(shape)


def _check_decodable(page: Any, error: Exception) -> None:
    """Tell a sound file that nothing here can decode from a damaged one."""
    coding = f"compression {getattr(page.compression, 'name', page.compression)}, {page.bitspersample} bits"
    if isinstance(error, ImportError) or "imagecodecs" in str(error):
        if not optional_module("imagecodecs"):
            raise missing_package("imagecodecs", f"a TIFF file with {coding}")
    elif not isinstance(error, NotImplementedError) and not re.search(
        "not supported|not a known", str(error)
    ):
        return
    raise Refusal(f"tifffile cannot decode it ({coding}: {error}); save it uncompressed, with 8 or 16 bits")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import tifffile

    with silenced("tifffile"), tifffile.TiffFile(path) as file:
        yield file
