"""MATLAB files before v7.3, through SciPy."""

import warnings
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .matlab_tags import checked_variable
from .stored import NUMERIC_KINDS, Stored, check_memory

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {name: name for name in _INTEGERS}


def matlab_arrays(path: Path) -> dict[str, Stored]:
    from scipy.io import whosmat

    arrays = {}
    for position, (name, shape, kind) in enumerate(whosmat(path, appendmat=False)):
        if name.startswith("__"):
            continue
        if kind in CLASSES or kind == "sparse":
            dtype = CLASSES.get(kind, "float64")
            arrays[name] = Stored.whole(shape, partial(_numeric, path, position, name, shape, dtype))
        elif kind == "struct" and shape == (1, 1):
            arrays.update(_struct(checked_variable(path, position), name))
    return arrays


def _variable(file: BytesIO | Path, name: str, mat_dtype: bool = False) -> Any:
    from scipy.io import loadmat

    return loadmat(file, appendmat=False, variable_names=[name], mat_dtype=mat_dtype)[name]


def _numeric(path: Path, position: int, name: str, shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    check_memory(shape, dtype)
    value = _variable(checked_variable(path, position), name)
    if not isinstance(value, np.ndarray):
        if value.format == "csc":
            value.check_format()  # toarray trusts the indices.
        value = value.toarray()
    # MATLAB stores whole numbers in the narrowest type that holds them, whatever their class.
    return value.astype(np.result_type(dtype, np.complex64) if value.dtype.kind == "c" else dtype, copy=False)


def _struct(file: BytesIO | Path, name: str) -> Iterator[tuple[str, Stored]]:
    # SciPy gives a field either its MATLAB class or its imaginary part, never both.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        classed = dict(_fields(name, _variable(file, name, mat_dtype=True)))
    for field, value in _fields(name, _variable(file, name)):
        array = value if value.dtype.kind == "c" else classed[field]
        yield field, Stored.whole(array.shape, partial(np.asarray, array))


def _fields(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in NUMERIC_KINDS:
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
