"""Recognising a file's format by its content, and listing the arrays in it."""

import dataclasses
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import NDArray

from .complaints import Refusal, explaining
from .fits import fits_arrays
from .hdf5_tree import hdf5_arrays
from .matlab import is_v4, v4_arrays, v5_arrays, v73_arrays
from .mrc import mrc_arrays
from .npy import npy_arrays, npz_arrays
from .pictures import picture_arrays
from .sparse import matrix_market_arrays
from .stored import Arrays, Index
from .text import text_arrays
from .tiff import tiff_arrays

Reader = Callable[[Path], Arrays]

_HEAD_BYTES = 4096
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES: dict[bytes, tuple[str, Reader]] = {
    rb"\x93NUMPY": (".npy file", npy_arrays),
    rb"PK\x03\x04|PK\x05\x06": (".npz file", npz_arrays),
    rb"II[*+]\0|MM\0[*+]": ("TIFF file", tiff_arrays),
    rb"\x89PNG|\xff\xd8\xff|BM.{12}[\x0c-\x7c]\0\0\0": ("picture", picture_arrays),
    rb"SIMPLE  = ": ("FITS file", fits_arrays),
    rb"(?i)(?:\xef\xbb\xbf)?\s*%%?MatrixMarket\s": ("Matrix Market file", matrix_market_arrays),
    rb"MATLAB 7\.3 MAT": ("MATLAB file", v73_arrays),
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code; save the array with numpy.save",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed; unpack it first",
    rb"GIF8[79]a|P[1-6][\r\n]+(?:#|\d+ \d+\s)": "a GIF or Netpbm picture; save it as PNG or TIFF",
    rb"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    rb"%PDF": "a PDF document",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    rb"# Created by Octave": "in Octave's text format; save it with save -v7",
}
_MRC_SUFFIXES = (".mrc", ".mrcs")
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".fits", ".fit", ".fts", *_MRC_SUFFIXES)
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".cxi", ".nxs", ".mtx")


def contents(path: Path, decimal: str | None = None, wanted: str = "") -> Arrays:
    """The arrays in the file, by name. A reader may leave out those that cannot be the `wanted` one."""
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot read {path}: it is a pipe or device; a file is needed")
    with path.open("rb") as file, explaining(path, "file"):
        kind, reader = _recognise(file, path.suffix.lower(), decimal, wanted)
    with explaining(path, kind):
        arrays = reader(path)

    def explained(fetch: Callable[[Index], NDArray[Any]], index: Index) -> NDArray[Any]:
        with explaining(path, kind):
            return fetch(index)

    # Names of one array must stay equal.
    guarded = {each.fetch: partial(explained, each.fetch) for each in arrays.values()}
    return {name: dataclasses.replace(each, fetch=guarded[each.fetch]) for name, each in arrays.items()}


def _recognise(file: BinaryIO, suffix: str, decimal: str | None, wanted: str) -> tuple[str, Reader]:
    if not (head := file.read(_HEAD_BYTES)):
        raise Refusal("it is empty")
    for signature, (kind, reader) in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind, reader
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB file", partial(v5_arrays, wanted=wanted)
    if _is_hdf5(file):
        return "HDF5 file", hdf5_arrays
    # Old MRC files have no signature.
    if b"\0" in head[:16] and (head[208:211] == b"MAP" or suffix in _MRC_SUFFIXES):
        return "MRC file", mrc_arrays
    if is_v4(head):
        return "MATLAB file", v4_arrays
    for signature, what in _FOREIGN.items():
        if re.match(signature, head):
            raise Refusal(f"it is {what}")
    # MATLAB's `save -ascii` writes text under the suffix of its binary files.
    if suffix in IMAGE_SUFFIXES + ARRAY_SUFFIXES and (suffix != ".mat" or head.startswith(b"MATLAB")):
        raise Refusal(f"it does not begin as a {suffix} file does: it is truncated, damaged or misnamed")
    return "text file", partial(text_arrays, decimal=decimal)


def _is_hdf5(file: BinaryIO) -> bool:
    """The signature follows a user block, whose size is 0 or any power of two from 512 up."""
    offset = 0
    while file.seek(offset) == offset and (found := file.read(len(_HDF5))):
        if found == _HDF5:
            return True
        offset = max(512, 2 * offset)
    return False
