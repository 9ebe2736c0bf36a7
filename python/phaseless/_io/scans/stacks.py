"""From the axes that a file has to one that counts the frames."""

import math

import numpy as np

from ..._base.arrays import Array
from ..stored import Index, Stored, joined


def frames_first(stored: Stored) -> Stored:
    """Of MATLAB's (height, width, frames) or (height, width, rows, columns), whose rows count fastest."""
    return stored.with_axes([*range(len(stored.shape) - 1, 1, -1), 0, 1])


def as_stack(stored: Stored, count: int, what: str) -> Stored:
    """(count, height, width). `what` has told the count."""
    shape = stored.shape
    if len(shape) not in (3, 4):
        raise ValueError(f"the frames have shape {shape}; a scan has three axes, or four with a raster's two")
    if math.prod(shape[:-2]) != count:
        if math.prod(shape[2:]) != count:
            raise ValueError(f"the frames have shape {shape}, but {what} is for {count} frames")
        shape = (stored := frames_first(stored)).shape
    if len(shape) == 3:
        return stored

    def fetch(index: Index) -> Array:
        rows = range(count)[index[0]]
        first = rows.start // shape[1]
        if rows.stop <= (first + 1) * shape[1]:
            within = slice(rows.start - first * shape[1], rows.stop - first * shape[1], rows.step)
            return stored.read((slice(first, first + 1), within, *index[1:]))[0]
        lines = stored.read((slice(first, -(-rows.stop // shape[1])), slice(None), *index[1:]))
        return lines.reshape(-1, *lines.shape[2:])[rows.start - first * shape[1] :: rows.step][: len(rows)]

    return Stored((count, *shape[2:]), fetch)


def chosen(stored: Stored, frames: Array) -> Stored:
    """These rising numbers of frames. Evenly spaced ones of a memory map stay a map."""

    def view(run: range) -> Stored:
        def fetch(index: Index) -> Array:
            rows = run[index[0]]
            return stored.fetch((slice(rows.start, rows.stop, rows.step), *index[1:]))

        return Stored((len(run), *stored.shape[1:]), fetch)

    step = int(np.diff(frames).min(initial=len(frames) + frames[-1]))
    runs = np.split(frames, np.flatnonzero(np.diff(frames) != step) + 1)
    views = [view(range(run[0], run[-1] + 1, step)) for run in runs]
    return joined(views) if len(views) > 1 else views[0]
