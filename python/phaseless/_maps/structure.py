"""Whether A looks like a random matrix, judged from a few of its columns.

A magnitude sees a row a only through the products a_j conj(a_k). In a random matrix these vary
independently from row to row. Where they do not (Fourier rows, bands, blocks), different signals may
share all their magnitudes, although each is pinned down locally.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import cache

import numpy as np

from .._base.arrays import Array, real_view

_SAMPLES = (97, 4096)  # rows; a sparse pattern needs the larger sample


class Structure(Enum):
    RANDOM = auto()
    REAL = auto()  # random, but real up to a phase for each row: x and its conjugate fit alike
    PATTERNED = auto()


_pairs = cache(np.triu_indices)


def telling_columns(n: int) -> Array:
    """Neighbours, which show a Fourier pattern, and distant ones, which show bands and blocks."""
    return np.array(sorted({min(j, n - 1) for j in (0, 1, 2, 3, n // 2, n - 1)}))


def structure_of(rows_of: Callable[[int], Array], complex_signal: bool, eps: float) -> Structure:
    """rows_of(count) gives about that many rows of the telling columns of A."""
    for count in _SAMPLES:
        sample = rows_of(count)
        j, k = _pairs(sample.shape[1], 1)
        for axis in (0, 1):  # the units of rows and columns are beside the point
            sample /= np.maximum(abs(sample).max(axis=axis, keepdims=True), 1e-300)
        products = np.ascontiguousarray(sample[:, j] * sample[:, k].conj())
        real = not complex_signal or abs(products.imag).max(initial=0) <= 16 * eps
        features = products.real if real else real_view(products)
        squares = np.linalg.eigvalsh(features.T @ features)[-len(features) :]  # of its singular values
        if len(j) == 0 or squares[0] > max(64 * eps, 1e-6) ** 2 * squares[-1]:
            return Structure.REAL if real and complex_signal and len(j) else Structure.RANDOM
    return Structure.PATTERNED
