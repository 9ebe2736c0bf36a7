"""NumPy's .npy and .npz files. Headers are checked first, and nothing is ever unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .complaints import Refusal
from .sparse import densified
from .stored import DEFAULT, MAP_FROM_BYTES, NUMERIC_KINDS, Arrays, Index, Stored, byte_count, check_memory

Header = tuple[tuple[int, ...], np.dtype[Any]]

_SPARSE_INDICES = {"indices", "row", "coords", "offsets"}


def npy_arrays(path: Path) -> Arrays:
    with path.open("rb") as file:
        shape, dtype = header = _header(file, path.stat().st_size)
    _check_numeric(dtype)

    def fetch(index: Index) -> NDArray[Any]:
        part = np.load(path, mmap_mode="r", allow_pickle=False)[(*index, ...)]
        return part if byte_count(*header) >= MAP_FROM_BYTES else np.array(part)

    return {DEFAULT: Stored(shape, fetch)}


def npz_arrays(path: Path) -> Arrays:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename] = _header(file, member.file_size)
    if not headers:
        raise Refusal("it is a ZIP archive with no NumPy arrays in it; save a spreadsheet as CSV")
    # Pickles and records are listed, as they may be the data, and asking for one gets the reason.
    arrays = {
        member.removesuffix(".npy"): Stored.whole(shape, partial(_member, path, member, (shape, dtype)))
        for member, (shape, dtype) in headers.items()
        if dtype.kind in NUMERIC_KINDS or dtype.hasobject or dtype.names
    }
    if not {"format.npy", "shape.npy", "data.npy"} <= headers.keys() or not _SPARSE_INDICES & arrays.keys():
        return arrays
    shape = tuple(map(int, arrays["shape"].read()))
    return arrays | {DEFAULT: Stored.whole(shape, partial(_sparse, path))}


def _sparse(path: Path) -> NDArray[Any]:
    from scipy.sparse import load_npz

    return densified(load_npz(path))


def _member(path: Path, member: str, header: Header) -> NDArray[Any]:
    _check_numeric(header[1])
    check_memory(*header)
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


def _header(file: IO[bytes], file_size: int) -> Header:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    needed, present = byte_count(shape, dtype), file_size - file.tell()
    if needed > present and not dtype.hasobject:
        raise Refusal(
            f"it is truncated: its header promises shape {shape} of {dtype}, which is {needed:,} bytes, "
            f"but {present:,} follow"
        )
    return shape, dtype


def _check_numeric(dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise Refusal("it holds pickled Python objects, which could run code; save a plain numeric array")
    if dtype.kind not in NUMERIC_KINDS:
        raise Refusal(f"it holds values of type {dtype}; an array of numbers is needed")
