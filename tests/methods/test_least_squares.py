"""With "nonnegative", a projection method has to solve its least-squares problem, not clip the free one."""

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

from bench.problems import MATRICES, with_noise
from phaseless import relative_error, solve

RNG = np.random.default_rng(0)
A, X = MATRICES["blurred patterns"](RNG, 200, 24), np.maximum(RNG.standard_normal(24), 0)
Y = with_noise(RNG, abs(A @ X), 0.02)


@pytest.mark.parametrize(("store", "bound"), [(np.asarray, 1e-12), (aslinearoperator, 2e-3)])
def test_a_step_is_the_nonnegative_fit(store, bound):
    start = X + 0.2
    target = Y * np.sign(A @ start)
    expected = nnls(np.vstack([A.real, A.imag]), np.r_[target.real, target.imag])[0]
    found = solve(store(A), Y, "gs", constraint="nonnegative", init=start, max_iter=1).x
    assert (found >= 0).all()
    assert np.linalg.norm(A @ found - target) < (1 + bound) * np.linalg.norm(A @ expected - target)


@pytest.mark.parametrize("method", ["gs", "rrr", "fienup"])
def test_blurred_patterns(method):
    result = solve(A, Y, method, constraint="nonnegative", init="optimal", max_iter=150, seed=0)
    assert relative_error(result.x, X) < 0.1
