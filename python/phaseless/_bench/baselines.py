"""What a careful user would write in NumPy and SciPy."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import ThreadpoolController

from .._base.arrays import Array, Rng
from .problems import normal

Test = Callable[[Array], bool]  # of an iterate: whether to stop


def _field(A: Array) -> str:
    return "complex" if np.iscomplexobj(A) else "real"


def _weights(size: Array, y: Array, beta: float) -> tuple[Array, Array]:
    """t = |u| / y, and psi / u."""
    t = size / np.maximum(y, np.finfo(y.dtype).tiny ** (1 / 3))  # noise may be clipped to 0
    return t, np.where(t > beta, 1 - 1 / t, t * t / (2 * beta**2) + (0.5 - 1 / beta))


def _adjoint(A: Array, u: Array) -> Array:
    return (u.conj() @ A).conj()  # no copy of A


def saf_loss(A: Array, y: Array, z: Array, beta: float = 0.5) -> tuple[float, Array]:
    u = A @ z
    t, weights = _weights(abs(u), y, beta)
    gap = np.where(t > beta, abs(u) - y, (t * t / (2 * beta) + beta / 2 - 1) * y)
    return float(gap @ gap) / (2 * len(y)), _adjoint(A, weights * u) / len(y)


def _random_start(A: Array, y: Array, rng: Rng) -> Array:
    return (normal(rng, A.shape[1], _field(A)) * np.linalg.norm(y) / np.sqrt(A.size)).astype(A.dtype)


def paper_descent(A: Array, y: Array, tol: float, rng: Rng, enough: Test) -> Array:
    """Algorithm 1, with the steps that fit the paper's table, and no work beyond the gradient."""
    step = (1.1 if np.iscomplexobj(A) else 0.8) / len(y)
    z, goal = _random_start(A, y, rng), tol * np.linalg.norm(y)
    for _ in range(5000):
        u = A @ z
        size = abs(u)
        if np.linalg.norm(size - y) <= goal or enough(z):
            break
        z = z - step * _adjoint(A, _weights(size, y, 0.5)[1] * u)
    return z


@cache
def _scipys_own_blas() -> ThreadpoolController:
    """None of the libraries, where SciPy shares NumPy's."""
    pools = ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[p for p in paths if {"scipy", "scipy.libs"} & set(Path(p).parts[-3:-1])])


def one_blas_pool() -> AbstractContextManager[Any]:
    """SciPy's wheels bring a second BLAS, whose idle threads would take the cores from NumPy's products."""
    return _scipys_own_blas().limit(limits=1)


def scipy_lbfgs(A: Array, y: Array, tol: float, rng: Rng, enough: Test) -> Array:
    wide = np.result_type(A.dtype, float)  # SciPy works in double precision

    def loss(flat: Array) -> tuple[float, Array]:
        value, gradient = saf_loss(A, y, flat.view(wide).astype(A.dtype, copy=False))
        return value, gradient.astype(wide, copy=False).view(float)

    def stop_at_tol(intermediate_result: OptimizeResult) -> None:
        if 2 * intermediate_result.fun <= tol**2 * np.mean(y**2) or enough(intermediate_result.x.view(wide)):
            raise StopIteration

    start = _random_start(A, y, rng).astype(wide).view(float)
    options = {"ftol": 0, "gtol": 0}
    with one_blas_pool():
        found = minimize(loss, start, jac=True, method="L-BFGS-B", callback=stop_at_tol, options=options)
    return found.x.view(wide)
