"""Rivals beyond those of `phaseless bench`: the fastest peer on PyPI, and projections for many signals."""

import importlib.util

import numpy as np

from phaseless._bench.baselines import Test

from .problems import Rng, normal

HAS_SOLVEPHASE = importlib.util.find_spec("solvephase") is not None


def solvephase_lbfgs(A: np.ndarray, y: np.ndarray, tol: float, rng: Rng, enough: Test) -> np.ndarray:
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
