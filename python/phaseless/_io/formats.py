"""Recognising a file's format by its content, and listing the arrays in it."""

import dataclasses
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import NDArray

from .cbf import cbf_arrays
from .complaints import Refusal, explaining
from .edf import edf_arrays
from .empad import raw_arrays, xml_arrays
from .fits import fits_arrays
from .foreign import refuse_if_foreign
from .hdf5_tree import hdf5_arrays
from .matlab import is_v4, v4_arrays, v5_arrays, v73_arrays
from .merlin import hdr_arrays, mib_arrays
from .mrc import mrc_arrays
from .npy import npy_arrays, npz_arrays
from .pictures import picture_arrays
from .sparse import matrix_market_arrays
from .spe import spe_arrays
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
    rb"(?i)###CBF|[^\0]*?--CIF-BINARY-FORMAT-SECTION--": ("CBF file", cbf_arrays),
    rb"(?i)\s*\{[^{}\0]*?\b(?:EDF_\w+|HeaderID|Dim_1) *=": ("EDF file", edf_arrays),
    rb"MQ1,\d+,\d+,": ("Merlin file", mib_arrays),
    rb"HDR,\s": ("Merlin header", hdr_arrays),
    rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?<root\b": ("XML file", xml_arrays),
}
_MRC_SUFFIXES = (".mrc", ".mrcs")
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".fits", ".fit", ".fts", *_MRC_SUFFIXES)
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".cxi", ".nxs", ".mtx")
DETECTOR_SUFFIXES = (".cbf", ".edf", ".spe", ".mib")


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
    if head[2996:3000] == b"\x67\x45\x23\x01":
        return "SPE file", spe_arrays
    # Old MRC files have no signature.
    if b"\0" in head[:16] and (head[208:211] == b"MAP" or suffix in _MRC_SUFFIXES):
        return "MRC file", mrc_arrays
    if suffix == ".raw" and re.search(rb"[\0-\x08]", head):
        return "EMPAD file", raw_arrays
    if is_v4(head):
        return "MATLAB file", v4_arrays
    refuse_if_foreign(head)
    # Not every program that writes SPE files leaves their mark.
    if suffix == ".spe" and b"\0" in head:
        return "SPE file", spe_arrays
    # MATLAB's `save -ascii` writes text under the suffix of its binary files.
    binary = IMAGE_SUFFIXES + ARRAY_SUFFIXES + DETECTOR_SUFFIXES
    if suffix in binary and (suffix != ".mat" or head.startswith(b"MATLAB")):
        raise Refusal(f"it does not begin as a {suffix} file does: it is truncated, damaged or misnamed")
    return "text file", partial(text_arrays, decimal=decimal, wanted=wanted)


def _is_hdf5(file: BinaryIO) -> bool:
    """The signature follows a user block, whose size is 0 or any power of two from 512 up."""
    offset = 0
    while file.seek(offset) == offset and (found := file.read(len(_HDF5))):
        if found == _HDF5:
            return True
        offset = max(512, 2 * offset)
    return False
