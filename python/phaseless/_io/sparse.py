"""Sparse matrices, which come back dense: Matrix Market files, and what other formats share."""

import codecs
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal
from .stored import DEFAULT, Arrays, Stored, check_memory

_MATRIX_MARKET_BYTES = b"0123456789+-.eE \t\nnaifNAIFtyTY"


def densified(matrix: Any) -> NDArray[Any]:
    check_memory(matrix.shape, matrix.dtype)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # toarray trusts the indices.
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
    # SciPy's reader stops at the first odd character of a value, and would take 1,5 for 1.
    if odd := body.translate(None, _MATRIX_MARKET_BYTES):
        raise Refusal(f"{chr(odd[0])!r} stands among its numbers, which Matrix Market does not allow")
    text = b" ".join([b"%%MatrixMarket", *banner.lower().split()[1:]]) + b"\n" + body
    rows, columns, entries, layout, _, symmetry = mminfo(io.BytesIO(text))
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
