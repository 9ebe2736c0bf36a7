"""What a careful user would write in NumPy and SciPy, and the fastest peer on PyPI."""

import importlib.util
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import ThreadpoolController

from .problems import Rng, normal

HAS_SOLVEPHASE = importlib.util.find_spec("solvephase") is not None


Test = Callable[[np.ndarray], bool]  # of an iterate: whether to stop


def _never(z: np.ndarray) -> bool:
    return False


def _field(A: np.ndarray) -> str:
    return "complex" if np.iscomplexobj(A) else "real"


def _weights(size: np.ndarray, y: np.ndarray, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """t = |u| / y, and psi / u."""
    t = size / np.maximum(y, 1e-100)  # noise may be clipped to 0
    return t, np.where(t > beta, 1 - 1 / t, t * t / (2 * beta**2) + (0.5 - 1 / beta))


def _adjoint(A: np.ndarray, u: np.ndarray) -> np.ndarray:
    return (u.conj() @ A).conj()  # no copy of A


def saf_loss(A: np.ndarray, y: np.ndarray, z: np.ndarray, beta: float = 0.5) -> tuple[float, np.ndarray]:
    u = A @ z
    t, weights = _weights(abs(u), y, beta)
    gap = np.where(t > beta, abs(u) - y, (t * t / (2 * beta) + beta / 2 - 1) * y)
    return float(gap @ gap) / (2 * len(y)), _adjoint(A, weights * u) / len(y)


def _random_start(A: np.ndarray, y: np.ndarray, rng: Rng) -> np.ndarray:
    return normal(rng, A.shape[1], _field(A)) * np.linalg.norm(y) / np.sqrt(A.size)


def paper_descent(A: np.ndarray, y: np.ndarray, tol: float, rng: Rng, enough: Test = _never) -> np.ndarray:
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


def scipy_lbfgs(A: np.ndarray, y: np.ndarray, tol: float, rng: Rng, enough: Test = _never) -> np.ndarray:
    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = saf_loss(A, y, flat.view(A.dtype))
        return value, gradient.view(float)

    def stop_at_tol(intermediate_result: OptimizeResult) -> None:
        if 2 * intermediate_result.fun <= tol**2 * np.mean(y**2) or enough(
            intermediate_result.x.view(A.dtype)
        ):
            raise StopIteration

    start = _random_start(A, y, rng).view(float)
    options = {"ftol": 0, "gtol": 0}
    with one_blas_pool():
        found = minimize(loss, start, jac=True, method="L-BFGS-B", callback=stop_at_tol, options=options)
    return found.x.view(A.dtype)


def solvephase_lbfgs(A: np.ndarray, y: np.ndarray, tol: float, rng: Rng, enough: Test = _never) -> np.ndarray:
    """Its best setting: L-BFGS from its weighted start with 10 power steps, made real for real data."""
    import solvephase

    operator, seed = solvephase.MatrixOperator(A), int(rng.integers(2**31))
    settings = {"method": "lbfgs", "magnitudes": True, "tol": tol, "check_every": 1, "seed": seed}
    start = {"init": "weighted", "power_iterations": 10}
    if not np.iscomplexobj(A):
        guess = solvephase.wirtinger(operator, y, iterations=0, **settings, **start).x
        real = (guess * np.exp(-0.5j * np.angle(guess @ guess))).real
        start = {"init": real * np.linalg.norm(guess) / np.linalg.norm(real)}
    return solvephase.wirtinger(operator, y, **settings, **start, callback=lambda _, z, __: enough(z)).x


def gerchberg_saxton(A: np.ndarray, Y: np.ndarray, iterations: int, rng: Rng) -> np.ndarray:
    """All columns at once."""
    adjoint = A.conj().T
    inverse = np.linalg.solve(adjoint @ A, adjoint)
    X = normal(rng, (A.shape[1], Y.shape[1])).astype(A.dtype)
    for _ in range(iterations):
        U = A @ X
        U *= Y / abs(U)
        X = inverse @ U
    return X
