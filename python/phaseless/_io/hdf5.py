"""One HDF5 dataset as a `Stored`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .hdf5_checks import check_complete, opened_dataset
from .stored import MAP_FROM_BYTES, NUMERIC_KINDS, Index, Stored, check_memory, selected_shape

_COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary")}


def is_numeric(dtype: np.dtype[Any]) -> bool:
    fields = tuple(name.lower() for name in dtype.names or ())
    return dtype.base.kind in NUMERIC_KINDS or fields in _COMPLEX_FIELDS


def stored_dataset(path: Path, key: Any, dataset: Any, field: str | None = None) -> Stored:
    """The dataset of that name or reference in the file at `path`, or one `field` of its records."""
    element = dataset.dtype[field] if field else dataset.dtype
    return Stored(dataset.shape + element.shape, partial(_read, path, key, field))


def attribute(node: Any, name: str) -> str:
    """As text, however it was stored; empty if there is none."""
    value = node.attrs.get(name, "")
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _read(path: Path, key: Any, field: str | None, index: Index) -> NDArray[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        dataset = opened_dataset(file, key)
        own, within = index[: dataset.ndim], index[dataset.ndim :]  # An element may be an array itself.
        check_complete(dataset)
        if dataset.nbytes >= MAP_FROM_BYTES and (offset := _plain_offset(dataset)) is not None:
            values = np.memmap(dataset.file.filename, dataset.dtype, "r", offset, dataset.shape)[own]
        else:
            check_memory(selected_shape(dataset.shape, own), dataset.dtype)
            values = np.asarray(dataset[own])
    chosen: Any = values[field] if field else values
    return joined_pairs(chosen[(..., *within)])


def _plain_offset(dataset: Any) -> int | None:
    """Where the values start, if the file holds them in one piece exactly as NumPy would."""
    from h5py import h5t

    written = dataset.id.get_storage_size() == dataset.nbytes and not dataset.dtype.hasobject
    same_layout = dataset.id.get_type() == h5t.py_create(dataset.dtype, logical=True)
    return dataset.id.get_offset() if written and same_layout else None


def joined_pairs(values: NDArray[Any]) -> NDArray[Any]:
    """Complex values in place of (real, imaginary) records."""
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    part = np.result_type(values.dtype[real], np.float32)
    pairs = values.astype([(real, part), (imaginary, part)], copy=False)
    return pairs.view(np.result_type(part, np.complex64))
