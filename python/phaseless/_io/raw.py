"""Frames that lie in a file at equal distances, with a header or footer between them."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .stored import MAP_FROM_BYTES, Index, Stored, byte_count, native_copy


def mapped_frames(
    path: Path, scan: tuple[int, ...], frame: tuple[int, ...], dtype: DTypeLike, *, start: int, stride: int
) -> Stored:
    """Of shape `scan + frame`. The first frame is at byte `start`, and each next one `stride` bytes on."""
    size = byte_count(frame, dtype)
    if min(scan + frame) < 1 or stride < size:
        raise ValueError(f"its header gives the shape {scan + frame}, with {stride} bytes for a frame")

    def fetch(index: Index) -> NDArray[Any]:
        content = np.memmap(path, np.uint8, "r", start, (math.prod(scan) - 1) * stride + size)
        rows = np.lib.stride_tricks.sliding_window_view(content, size, subok=True)[::stride]
        part = rows.view(dtype).reshape(scan + frame)[index]
        return part if content.size >= MAP_FROM_BYTES else native_copy(part)

    return Stored(scan + frame, fetch)


def frame_axis(count: int) -> tuple[int, ...]:
    """A file of one frame is an image, so that a series of such files is a stack."""
    return (count,) * (count != 1)
