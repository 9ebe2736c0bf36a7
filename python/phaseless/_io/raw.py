"""Frames that lie in a file at equal distances, with a header or footer between them."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .stored import MAP_FROM_BYTES, Index, Stored, byte_count, native_copy


def mapped_frames(
    path: Path,
    scan: tuple[int, ...],
    frame: tuple[int, ...],
    dtype: DTypeLike,
    *,
    stride: int,
    start: int = 0,
    offset: int = 0,
) -> Stored:
    """Of shape `scan + frame`. From byte `offset` on, every `stride` bytes hold a frame at their `start`."""
    size = byte_count(frame, dtype)
    if min(scan + frame) < 1 or stride < start + size:
        raise ValueError(f"its header gives the shape {scan + frame}, with {stride} bytes for a frame")

    def fetch(index: Index) -> NDArray[Any]:
        content = np.memmap(path, np.uint8, "r", offset, (math.prod(scan), stride))
        part = content[:, start : start + size].view(dtype).reshape(scan + frame)[index]
        return part if content.size >= MAP_FROM_BYTES else native_copy(part)

    return Stored(scan + frame, fetch)


def frame_axis(count: int) -> tuple[int, ...]:
    """A file of one frame is an image, so that a series of such files is a stack."""
    return (count,) * (count != 1)
