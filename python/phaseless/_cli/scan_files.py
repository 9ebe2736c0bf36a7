"""A scan's frames and geometry, from their files."""

import math

import numpy as np

from .. import _io
from .._base.arrays import Array
from .arguments import Options
from .camera import last_axis_first, open_source


def read_pairs(source: str, flag: str, options: Options) -> Array:
    """(count, 2), from either layout or from a grid of pairs."""
    values = np.asarray(open_source(source, options).read())
    if values.ndim == 2 and values.shape[0] == 2 != values.shape[1]:
        values = values.T
    if values.ndim < 2 or values.shape[-1] != 2:
        raise ValueError(f"{flag} has shape {values.shape}; it needs a (row, column) pair for each frame")
    return values.reshape(-1, 2)


def as_stack(stored: _io.Stored, count: int, flag: str) -> _io.Stored:
    """With one first axis that counts the frames; MATLAB has it last, and a 4-D stack has two."""
    shape = stored.shape
    if len(shape) == 3 and count in (shape[0], shape[2]):
        return stored if shape[0] == count else last_axis_first(stored)
    if len(shape) != 4 or math.prod(shape[:2]) != count:
        raise ValueError(f"the frames have shape {shape}, but {flag} is for {count} frames")

    def fetch(index: _io.Index) -> Array:
        rows = range(count)[index[0]]
        first = rows.start // shape[1]
        lines = stored.read((slice(first, -(-rows.stop // shape[1])), slice(None), *index[1:]))
        return lines.reshape(-1, *lines.shape[2:])[rows.start - first * shape[1] :: rows.step][: len(rows)]

    return _io.Stored((count, *shape[2:]), fetch)
