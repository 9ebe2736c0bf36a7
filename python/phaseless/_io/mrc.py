"""MRC images and stacks, through mrcfile."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from .complaints import Refusal, doubt, required_module
from .stored import DEFAULT, Arrays, Index, Stored, check_memory, native_copy, selected_shape


def mrc_arrays(path: Path) -> Arrays:
    with _mapped(path) as values:
        shape = values.shape

    def fetch(index: Index) -> NDArray[Any]:
        with _mapped(path) as values:
            check_memory(selected_shape(shape, index), values.dtype)
            return native_copy(values[index])

    return {DEFAULT: Stored(shape, fetch)}


@contextmanager
def _mapped(path: Path) -> Iterator[NDArray[Any]]:
    mrcfile = required_module("mrcfile", "an MRC file")
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        # Permissive, since microscopes' own software often leaves out the signature and the machine stamp.
        file = mrcfile.mmap(path, permissive=True)
    with file:
        if file.data is None:
            reason = remarks[-1].message if remarks else "no values"
            raise Refusal(f"it is truncated, or a kind of MRC file that mrcfile does not read ({reason})")
        if path.stat().st_size >= file.data.offset + file.data.nbytes + max(file.data[:1].nbytes, 1):
            doubt("it is longer than its header says, so frames at its end may have been left out")
        yield file.data
