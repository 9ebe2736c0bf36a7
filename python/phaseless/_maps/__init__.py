"""Whatever the user gives as A, behind one interface."""

import sys
from functools import cache
from typing import Any

import numpy as np

from .._backends.protocol import Kernels
from .._base.ranks import MpiRanks, Ranks
from ..operators import Distributed
from ..operators._foreign import is_operator
from ..operators._framed import FramedOperator
from .base import LinearMap, Setting
from .dense import DenseMap
from .foreign import ForeignMap, SparseMap
from .framed import FramedMap

__all__ = ["LinearMap", "as_map", "split_off_ranks"]


def split_off_ranks(A: Any) -> tuple[Any, Ranks]:
    """This process's part of A, and who has the rest."""
    return (A._local, MpiRanks(A._comm)) if isinstance(A, Distributed) else (A, Ranks())


def as_map(A: Any, kernels: Kernels, ranks: Ranks, field: str | None, y_dtype: np.dtype[Any]) -> LinearMap:
    setting = Setting(kernels, ranks, field, single_data=y_dtype.kind == "f" and y_dtype.itemsize <= 4)
    sparse = sys.modules.get("scipy.sparse")  # whoever made a sparse matrix has imported it
    linear_map: LinearMap
    if isinstance(A, Distributed):
        raise TypeError("local_A is itself Distributed; it must be this rank's own part of A")
    if isinstance(A, FramedOperator):
        linear_map = FramedMap(A._shared_by(ranks), setting)
    elif sparse and sparse.issparse(A):
        linear_map = SparseMap(A, setting)
    elif is_operator(A):
        linear_map = ForeignMap(A, setting)
    else:
        linear_map = DenseMap(A, setting)
    linear_map.for_complex_signals = cache(lambda: as_map(A, kernels, ranks, "complex", y_dtype))
    own_field = "complex" if linear_map.complex_signal else "real"
    linear_map.with_matrix = lambda matrix: as_map(matrix, kernels, ranks, own_field, y_dtype)
    return linear_map
