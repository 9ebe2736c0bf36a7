"""The ESRF's data format, through fabio, which fills whatever is missing with zeros."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal, doubt, required_module, silenced
from .raw import frame_axis
from .stored import DEFAULT, Arrays, Index, Stored, check_memory, selected_shape

_BLOCK = 512  # values may be padded to a multiple of it
_COMPRESSIONS = ("NO", "Z", "GZIP", "BZ")
_NEUTRAL = {"DataValueOffset": 0, "DataRasterConfiguration": 1}


def edf_arrays(path: Path) -> Arrays:
    """Like frames are one stack. Several kinds, such as images and their errors, are numbered."""
    kinds: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    with _opened(path) as frames:
        for number, frame in enumerate(frames):
            _check(frame)
            is_error = frame.header.get("EDF_DataBlockID", "").endswith("Error")
            kinds[frame.shape, frame.dtype, is_error].append(number)
    return {
        str(place) if len(kinds) > 1 else DEFAULT: Stored(
            frame_axis(len(numbers)) + shape, partial(_read, path, numbers, shape, dtype)
        )
        for place, ((shape, dtype, _), numbers) in enumerate(kinds.items())
    }


def _check(frame: Any) -> None:
    header = {key.lower(): value for key, value in frame.header.items()}
    if "datatype" not in header or not frame.shape or min(frame.shape) < 1:
        raise Refusal("it is a damaged EDF file: its header lacks the DataType or the dimensions")
    for key, neutral in _NEUTRAL.items():
        if float(header.get(key.lower(), neutral)) != neutral:
            doubt(f"it was read as stored, without its {key} of {header[key.lower()]}; apply that yourself")
    compression = header.get("compression", "NONE").upper()
    if not compression.startswith(_COMPRESSIONS):
        raise Refusal(f"it is an EDF file with the compression {compression}; save it uncompressed")
    if not compression.startswith("NO"):
        return
    held = frame.blobsize
    if frame.bfname:
        if not os.path.isfile(frame.bfname):
            raise Refusal(f"its values are kept in {frame.bfname}, which is missing")
        held = min(frame.bfsize, os.path.getsize(frame.bfname) - frame.bfstart)
    # Some programs call 64 bits a Long, which in this format has 32.
    is_wider = held == 2 * frame.size and "Long" in header["datatype"]
    if not frame.size <= held < frame.size + _BLOCK or is_wider:
        raise Refusal(
            f"it is a truncated or damaged EDF file: {frame.shape} values of {header['datatype']} take "
            f"{frame.size:,} bytes, but there are {held:,}"
        )


def _read(path: Path, numbers: list[int], shape: tuple[int, ...], dtype: Any, index: Index) -> NDArray[Any]:
    chosen, within = (numbers[index[0]], index[1:]) if numbers[1:] else (numbers, index)
    wanted = (len(chosen), *selected_shape(shape, within))
    check_memory(wanted, dtype)
    stack = np.empty(wanted, dtype)
    with _opened(path) as frames:
        for place, number in enumerate(chosen):
            stack[place] = frames[number].data[within]
            frames[number].data = None  # or fabio keeps a second copy of the stack
    return stack if numbers[1:] else stack[0]


@contextmanager
def _opened(path: Path) -> Iterator[list[Any]]:
    edf = required_module("fabio.edfimage", "an EDF file")
    with silenced("fabio.edfimage"), closing(edf.EdfImage()) as file:
        file.read(path)
        if file.incomplete_file or not file.nframes:
            raise Refusal(f"it is a truncated EDF file: it breaks off in or after frame {file.nframes:,}")
        yield list(file.frames())
