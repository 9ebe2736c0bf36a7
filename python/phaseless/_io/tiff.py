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
from .complaints import Refusal, doubt, missing_package, silenced
from .stored import DEFAULT, Arrays, Index, Stored, check_memory
from .tiff_checks import check_complete, ome_files

_WHITE_IS_ZERO, _PALETTE = 0, 3  # photometric interpretations
_COLOURED = (2, 6)  # RGB, and YCbCr, which is decoded to RGB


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
        return arrays | {DEFAULT: pixels if from_numpy and axis != -1 else _doubted(pixels, remark)}
    if page.photometric == _WHITE_IS_ZERO and not from_numpy:
        remark = "it shows 0 as white, but was read as stored; save it with 0 as black if bright means large"
        return {DEFAULT: _doubted(pixels, remark)}
    return {DEFAULT: pixels}


def _doubted(stored: Stored, remark: str) -> Stored:
    def fetch(index: Index) -> NDArray[Any]:
        doubt(remark)
        return stored.fetch(index)

    return Stored(stored.shape, fetch)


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
