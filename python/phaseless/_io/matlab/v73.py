"""MATLAB's version 7.3, which is HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..hdf5 import attribute, is_numeric, joined_pairs, stored_dataset
from ..sparse import from_columns
from ..stored import Arrays, Index, Stored, check_memory
from .containers import DTYPES, Cells, Opaque, Structs, Value, named_arrays


def v73_arrays(path: Path) -> Arrays:
    import h5py

    arrays: Arrays = {}
    with h5py.File(path, "r") as file:
        for name in file:
            if not name.startswith("#"):  # MATLAB's private storage
                arrays |= named_arrays(name, _value(path, file, name))
    return arrays


def _value(path: Path, file: Any, key: Any) -> Value:
    """`key` is a name or a reference. To find a reference's name, HDF5 would search the whole file."""
    import h5py

    node = file[key]
    kind = attribute(node, "MATLAB_class")
    if node.attrs.get("MATLAB_empty", 0) or kind in ("char", "function_handle"):
        return None
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return Stored.whole(shape, partial(_read_sparse, path, key, shape))
    if kind not in ("", "cell", "struct", *DTYPES):
        return Opaque(kind)
    if isinstance(node, h5py.Group):
        return _structs(path, file, node)
    if h5py.check_ref_dtype(node.dtype):
        return Cells(node.shape[::-1], [_value(path, file, each) for each in node[()].flat])
    if node.shape is None or not is_numeric(node.dtype):
        return None
    stored = stored_dataset(path, key, node)
    if kind == "logical":
        stored = Stored(stored.shape, partial(_logical, stored))
    # MATLAB writes column by column, which HDF5 sees as reversed axes.
    return stored.with_axes(range(node.ndim)[::-1]) if kind else stored


def _structs(path: Path, file: Any, group: Any) -> Structs:
    """In an array of structs each field is like a cell array, but has no class."""
    shape: tuple[int, ...] = (1, 1)
    fields: dict[str, list[Value]] = {}
    for field in group:
        value = _value(path, file, group[field].ref)
        if isinstance(value, Cells) and "MATLAB_class" not in group[field].attrs:
            shape, fields[field] = value.shape, value.items
        else:
            fields[field] = [value]
    return Structs(shape, fields)


def _logical(stored: Stored, index: Index) -> NDArray[Any]:
    values = stored.fetch(index)
    return values.view(bool) if values.itemsize == 1 else values != 0


def _read_sparse(path: Path, key: Any, shape: tuple[int, int]) -> NDArray[Any]:
    import h5py

    check_memory(shape, np.float64)
    with h5py.File(path, "r") as file:
        group = file[key]
        dtype = bool if attribute(group, "MATLAB_class") == "logical" else None
        if "data" not in group:
            return np.zeros(shape, dtype)
        values = np.asarray(joined_pairs(group["data"][()]), dtype)
        return from_columns(shape, values, group["ir"][()], group["jc"][()])
