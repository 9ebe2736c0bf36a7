"""The entries of A, for the methods that cannot do with its products."""

import numpy as np

from .._base.arrays import Array, spans
from .._base.machine import require_memory
from .._model.problem import Problem


def free_columns(problem: Problem) -> Array:
    support = problem.geometry.support
    return np.arange(problem.map.n) if support is None else np.flatnonzero(support)


def entries(problem: Problem, method: str) -> Array:
    """A copy of this rank's good rows of a lone signal's A, at the free columns, in the problem's units."""
    linear_map, free, good = problem.map, free_columns(problem), ~np.isnan(problem.y[0])
    dtype = linear_map.measured_dtype
    require_memory(2 * linear_map.m * len(free) * dtype.itemsize, f"the matrix that method {method!r} needs")
    if isinstance(linear_map.matrix, np.ndarray):
        linear_map.passes += 0.5
        return np.multiply(linear_map.matrix[np.ix_(good, free)], problem.geometry.scale, dtype=dtype)
    matrix = np.empty((np.count_nonzero(good), len(free)), dtype)
    for span in spans(len(free), 2**18 // max(linear_map.m, linear_map.n)):
        units = (np.arange(linear_map.n) == free[span, None]).astype(linear_map.dtype)
        matrix[:, span] = problem.forward(units)[:, good].T
    return matrix
