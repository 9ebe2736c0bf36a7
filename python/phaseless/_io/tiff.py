"""TIFF images and stacks, through tifffile."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .stored import Refusal, Stored, check_memory


def tiff_arrays(path: Path) -> dict[str, Stored]:
    with _opened(path) as file:
        kinds = [(tuple(series.shape), series.dtype) for series in file.series]
    if len(kinds) > 1 and len(set(kinds)) == 1:
        # Acquisition loops that append one frame at a time leave one series per frame.
        shape = (len(kinds), *kinds[0][0])
        return {"": Stored.whole(shape, partial(_read, path, range(len(kinds)), shape))}
    return {
        str(number): Stored.whole(shape, partial(_read, path, [number], shape))
        for number, (shape, _) in enumerate(kinds)
    }


def _read(path: Path, numbers: range | list[int], shape: tuple[int, ...]) -> NDArray[Any]:
    with _opened(path) as file:
        chosen = [file.series[number] for number in numbers]
        check_memory(shape, chosen[0].dtype)
        stack = np.empty((len(chosen), *chosen[0].shape), chosen[0].dtype)
        for series, frames in zip(chosen, stack, strict=True):
            series.asarray(out=frames)
    return stack.reshape(shape)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile logs damage and returns the frames that it could save; here damage is an error."""
    import tifffile

    errors = []

    def intercept(record: logging.LogRecord) -> bool:
        # A maker's private tag that does not parse leaves the pixels intact.
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
            _check_length(file, path.stat().st_size)
    finally:
        logger.removeFilter(intercept)
    if errors:
        raise Refusal(f"it is a truncated or damaged TIFF file ({errors[0]})")


def _check_length(file: Any, size: int) -> None:
    if not file.pages:
        raise Refusal("it is a truncated or damaged TIFF file (no image in it)")
    last = file.pages[-1]
    end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
    if end > size:
        raise Refusal(f"it is truncated: its last image ends at byte {end:,}, but it has {size:,}")
