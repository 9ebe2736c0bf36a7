"""MRC images and stacks, through mrcfile."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal, doubt, required_module
from .stored import DEFAULT, Arrays, Index, Stored, check_memory, native_copy, selected_shape

_IMOD, _IMOD_FIELDS = 1146047817, 152  # its stamp, and the byte at which that and its flags lie
_SIGNED_BYTES, _TWO_IN_A_BYTE = 1, 16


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
        yield _with_its_sign(file.data, file.header)


def _with_its_sign(values: NDArray[Any], header: Any) -> NDArray[Any]:
    """The standard's modes 0 and 1 are signed, but IMOD and older programs keep unsigned values in them."""
    if values.dtype.kind != "i":
        return values
    stamp, flags = struct.unpack_from(f"{header.mode.dtype.byteorder}2i", header.tobytes(), _IMOD_FIELDS)
    unsigned = values.view(values.dtype.str.replace("i", "u"))
    if values.itemsize == 1 and stamp == _IMOD:
        if flags & _TWO_IN_A_BYTE:
            raise Refusal("it has two values in each byte; convert it with IMOD's newstack -mode 1")
        return values if flags & _SIGNED_BYTES else unsigned
    if header.dmin >= 0 and np.iinfo(values.dtype).max < header.dmax <= np.iinfo(unsigned.dtype).max:
        return unsigned
    is_open = values.itemsize == 1 and header.nversion < 20140 and not header.dmin < min(header.dmax, 0)
    if is_open and values.min(initial=0) < 0:
        doubt("its bytes were read as signed, which its header leaves open; if they are not, add 256 below 0")
    return values
