"""The result file: one flat set of named arrays, the same in .npz, .mat and .h5."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .atomic import replacing
from .formats import contents
from .sources import Name, find, split_source
from .stored import Stored, byte_count

FORMAT_VERSION = 1
_OTHER_FIELDS_BYTES = 2**16

_Fields = dict[str, NDArray[Any]]


def _write_npz(file: BinaryIO, arrays: Any) -> None:
    np.savez(file, **arrays)


def _write_mat(file: BinaryIO, arrays: _Fields) -> None:
    from scipy.io import savemat

    # Cell arrays, because MATLAB would pad the strings of a char matrix with spaces.
    cells = {name: a.astype(object) for name, a in arrays.items() if a.dtype.kind == "U" and a.ndim}
    savemat(file, arrays | cells, oned_as="column")


def _write_hdf5(file: BinaryIO, arrays: _Fields) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        for name, array in arrays.items():
            root[name] = array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array


_WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".h5": _write_hdf5, ".hdf5": _write_hdf5}
RESULT_SUFFIXES = tuple(_WRITERS)


def check_result_size(path: Path, x_shape: tuple[int, ...], itemsize: int = 16) -> None:
    """Refuse now a result that its format or its disk has no room for, at so many bytes for each entry."""
    if path.suffix.lower() == ".mat" and byte_count(x_shape, np.complex128) >= 2**31:
        raise ValueError(
            f"cannot write {path}: x, of shape {x_shape}, may pass the 2 GB that a .mat variable holds; "
            "use .h5 or .npz"
        )
    check_room(path, itemsize * byte_count(x_shape, np.uint8))


def check_room(path: Path, x_bytes: int) -> None:
    needed = x_bytes + _OTHER_FIELDS_BYTES
    if (free := shutil.disk_usage(path.resolve().parent).free) < needed:
        raise ValueError(
            f"cannot write {path}: it may take {needed / 1e6:,.2f} MB, "
            f"but its disk has {free / 1e6:,.2f} MB free"
        )


def write_result(path: Path, fields: Mapping[str, Any]) -> None:
    """Write numbers, strings and arrays of either, atomically, in the format of the suffix."""
    arrays = {name: np.asarray(value) for name, value in {"format_version": FORMAT_VERSION, **fields}.items()}
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"{name} holds Python objects, which a result file cannot")
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](file, arrays)


def read_start(source: Name, decimal: str | None = None) -> tuple[Stored, int | None]:
    """A starting point from any file; from a result file, its x and the seed that it was made with."""
    path, name = split_source(source)
    arrays = contents(path, decimal) if path.is_file() else {}
    if name not in ("", "x") or not {"format_version", "x", "seed"} <= arrays.keys():
        return find(source, decimal=decimal), None
    version = arrays["format_version"].read().item()
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} is a result of format {version}, but this phaseless reads format {FORMAT_VERSION}; "
            "upgrade phaseless"
        )
    return arrays["x"], int(arrays["seed"].read().item())
