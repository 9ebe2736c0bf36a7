"""Sparse matrices, which come back dense: Matrix Market files, and what other formats share."""

import codecs
import io
import re
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal
from .stored import DEFAULT, Arrays, Stored, check_memory

_WHOLE = rb"[-+]?\d+"
_REAL = rb"(?i:[-+]?(?:(?:\d++\.?\d*+|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity))"
_VALUES_OF_FIELD = {"pattern": [], "integer": [_WHOLE], "unsigned-integer": [_WHOLE], "complex": [_REAL] * 2}


def densified(matrix: Any) -> NDArray[Any]:
    check_memory(matrix.shape, matrix.dtype)
    if hasattr(matrix, "indptr"):
        # toarray trusts the indices, and SciPy's check passes over those of a matrix that claims to be empty.
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
            raise ValueError("the rows or columns of a sparse matrix overlap")
    return matrix.toarray()


def from_columns(shape: tuple[int, ...], values: Any, rows: Any, starts: Any) -> NDArray[Any]:
    """From compressed columns, as MATLAB keeps them: with room for more values than are in use."""
    from scipy.sparse import csc_array

    count = int(starts[-1])
    return densified(
        csc_array((values[:count], rows[:count].astype(np.int64), starts.astype(np.int64)), shape)
    )


def matrix_market_arrays(path: Path) -> Arrays:
    from scipy.io import mminfo

    check_memory((path.stat().st_size, 4), np.uint8)
    lines = [line.strip() for line in path.read_bytes().removeprefix(codecs.BOM_UTF8).splitlines()]
    banner, *rest = filter(None, lines)
    numbers = [line for line in rest if not line.startswith(b"%")]
    body = b"\n".join([*numbers, b""]).replace(b"D", b"e").replace(b"d", b"e")
    text = b" ".join([b"%%MatrixMarket", *banner.lower().split()[1:]]) + b"\n" + body
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(text))
    # SciPy's reader stops at the first odd character of a value, and would take 1,5 for 1.
    words = [_WHOLE] * 2 * (layout == "coordinate") + _VALUES_OF_FIELD.get(field, [_REAL])
    if odd := next(filterfalse(re.compile(rb"\s+".join(words)).fullmatch, body.splitlines()[1:]), None):
        raise Refusal(f"{odd[:60].decode(errors='replace')!r} is no entry of a {field} {layout} matrix")
    if symmetry != "general":
        if rows != columns:
            raise Refusal(f"it is said to be {symmetry}, but has shape {(rows, columns)}")
        if layout == "array":
            entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if entries != len(numbers) - 1:
        raise Refusal(
            f"it is truncated or damaged: it promises {entries:,} values, and has {len(numbers) - 1:,}"
        )
    return {DEFAULT: Stored.whole((rows, columns), partial(_read, text, (rows, columns)))}


def _read(text: bytes, shape: tuple[int, int]) -> NDArray[Any]:
    from scipy.io import mmread

    check_memory(shape, np.float64)
    if 0 in shape:
        return np.zeros(shape)
    matrix = mmread(io.BytesIO(text))
    return matrix if isinstance(matrix, np.ndarray) else densified(matrix)
