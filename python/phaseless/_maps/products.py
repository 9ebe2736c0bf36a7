"""A stored matrix times a batch: the threaded kernels for a signal or two, BLAS for more."""

import numpy as np

from .._backends.blas import product
from .._backends.protocol import Kernels
from .._base.arrays import Array, complex_dtype

# Up to here, reading the matrix once for each signal beats BLAS, which repacks it.
FEW_SIGNALS = 2


def times(kernels: Kernels, matrix: Array, z: Array) -> Array:
    """matrix @ each signal."""
    if len(z) == 1:
        return kernels.forward(matrix, z)[None]
    if len(z) <= FEW_SIGNALS:
        return np.array([kernels.forward(matrix, signal) for signal in z])
    return _product(z, matrix.T)


def adjoint_times(kernels: Kernels, matrix: Array, u: Array) -> Array:
    """matrix^H @ each signal. u is complex if the matrix is."""
    if len(u) == 1:
        return kernels.adjoint(matrix, u)[None]
    if len(u) <= FEW_SIGNALS:
        return np.array([kernels.adjoint(matrix, signal) for signal in u])
    if matrix.dtype.kind == "c" and len(u) < matrix.shape[1]:  # the smaller one is conjugated
        return _product(u.conj(), matrix).conj()
    return _product(u, matrix.conj() if matrix.dtype.kind == "c" else matrix)


def _product(batch: Array, matrix: Array) -> Array:
    real = batch.real.dtype
    if matrix.dtype.kind == "c":
        return product(batch, matrix.astype(complex_dtype(real), copy=False))
    factor = matrix.astype(real, copy=False)
    if batch.dtype.kind != "c":
        return product(batch, factor)
    # One real product does half the work of a complex one.
    parts = product(np.concatenate([batch.real, batch.imag]), factor)
    joined = np.empty((len(batch), factor.shape[1]), batch.dtype)
    joined.real, joined.imag = parts[: len(batch)], parts[len(batch) :]
    return joined
