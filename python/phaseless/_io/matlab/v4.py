"""MATLAB's version 4, through SciPy."""

import re
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sparse import densified
from ..stored import Arrays, Stored, check_memory


def is_v4(head: bytes) -> bool:
    """There is no signature, but the first variable's header and name are hard to meet by chance."""
    for order, machine in ("<", 0), (">", 1000):
        kind, rows, columns, is_complex, length = struct.unpack(f"{order}5i", head[:20].ljust(20, b"\xff"))
        sound = 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and is_complex in (0, 1)
        if sound and re.fullmatch(rb"[A-Za-z_][ -~]*\0+", head[20 : 20 + length]):
            return True
    return False


def v4_arrays(path: Path) -> Arrays:
    from scipy.io import whosmat

    return {
        name: Stored.whole(shape, partial(_read, path, name, shape))
        for name, shape, kind in whosmat(path, appendmat=False)
        if kind != "char"
    }


def _read(path: Path, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    from scipy.io import loadmat

    check_memory(shape, np.float64)
    value = loadmat(path, appendmat=False, variable_names=[name])[name]
    dense = value if isinstance(value, np.ndarray) else densified(value)
    return dense.astype(np.result_type(dense, np.float64), copy=False)  # Every number is a double.
