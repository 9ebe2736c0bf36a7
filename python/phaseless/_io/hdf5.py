"""HDF5 files, which include CXI, NeXus and MATLAB v7.3."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .matlab import CLASSES
from .stored import MAP_FROM_BYTES, NUMERIC_KINDS, Index, Refusal, Stored, check_memory, selected_shape

_COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im")}


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """Every numeric dataset. Links to one dataset give the same `Stored` under each name."""
    import h5py

    arrays: dict[str, Stored] = {}
    seen: dict[Any, Stored | None] = {}
    with h5py.File(path, "r") as file:
        for name, node in _leaves(file, "", (file,)):
            if node not in seen:
                seen[node] = _describe(path, name, node)
            if stored := seen[node]:
                arrays[name.replace("/", ".") if _matlab_class(node) else name] = stored
    return arrays


def _leaves(group: Any, prefix: str, ancestors: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    import h5py

    for name, node in group.items():
        if name in ("#refs#", "#subsystem#"):  # MATLAB's private storage
            continue
        if isinstance(node, h5py.Dataset) or (node is not None and "MATLAB_sparse" in node.attrs):
            yield prefix + name, node
        elif isinstance(node, h5py.Group) and node not in ancestors:
            yield from _leaves(node, f"{prefix}{name}/", (*ancestors, node))


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _describe(path: Path, name: str, node: Any) -> Stored | None:
    matlab_class = _matlab_class(node)
    if matlab_class and (matlab_class not in CLASSES or node.attrs.get("MATLAB_empty", 0)):
        return None
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return Stored.whole(shape, partial(_read_sparse, path, name, shape))
    if node.shape is None or not (node.dtype.kind in NUMERIC_KINDS or _is_pair(node.dtype)):
        return None
    stored = Stored(node.shape, partial(_read, path, name))
    # MATLAB writes column by column, which HDF5 sees as reversed axes.
    return stored.with_axes(range(node.ndim)[::-1]) if matlab_class else stored


def _read(path: Path, name: str, index: Index) -> NDArray[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        dataset = file[name]
        if dataset.nbytes >= MAP_FROM_BYTES and (offset := _plain_offset(dataset)) is not None:
            values = np.memmap(dataset.file.filename, dataset.dtype, "r", offset, dataset.shape)[index]
        else:
            check_memory(selected_shape(dataset.shape, index), dataset.dtype)
            _check_filters(dataset)
            values = np.asarray(dataset[index])
        return _as_saved(values, _matlab_class(dataset))


def _plain_offset(dataset: Any) -> int | None:
    """Where the values start, if the file holds them in one piece exactly as NumPy would."""
    from h5py import h5t

    written = dataset.id.get_storage_size() == dataset.nbytes
    same_layout = dataset.id.get_type() == h5t.py_create(dataset.dtype, logical=True)
    return dataset.id.get_offset() if written and same_layout else None


def _check_filters(dataset: Any) -> None:
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5z.filter_avail(code):
            raise Refusal(
                f"it is compressed with HDF5 filter {code}, which is not installed; point HDF5_PLUGIN_PATH "
                "at the filter (the hdf5plugin package has the common ones)"
            )


def _read_sparse(path: Path, name: str, shape: tuple[int, int]) -> NDArray[Any]:
    import h5py

    check_memory(shape, np.float64)
    with h5py.File(path, "r") as file:
        group = file[name]
        if "data" not in group:
            return np.zeros(shape)
        values = _as_saved(group["data"][()], _matlab_class(group))
        columns = np.repeat(np.arange(shape[1]), np.diff(group["jc"][()].astype(np.int64)))
        dense = np.zeros(shape, values.dtype)
        dense[group["ir"][: columns.size], columns] = values[: columns.size]
    return dense


def _is_pair(dtype: np.dtype[Any]) -> bool:
    return tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_FIELDS


def _as_saved(values: NDArray[Any], matlab_class: str) -> NDArray[Any]:
    if matlab_class == "logical":
        return values.view(bool) if values.itemsize == 1 else values != 0
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    part = np.result_type(values.dtype[real], np.float32)
    pairs = values.astype([(real, part), (imaginary, part)], copy=False)
    return pairs.view(np.result_type(part, np.complex64))
