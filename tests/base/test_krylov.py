import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.problems import normal
from phaseless._base.krylov import conjugate_gradients, leading_eigenvector
from phaseless.methods._curvature import Pairs


@given(n=st.integers(1, 12), seed=st.integers(0, 99))
def test_conjugate_gradients_solve_each_right_side(n, seed):
    rng = np.random.default_rng(seed)
    root, right = normal(rng, (3 * n, n)), normal(rng, (3, n)) * [[1], [0], [1e6]]
    matrix = root.conj().T @ root
    found = conjugate_gradients(lambda v: v @ matrix.T, right, 1e-12, 100)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right.T).T, rtol=1e-7)


@given(n=st.integers(1, 12), shift=st.sampled_from([0, -50]), seed=st.integers(0, 99))
def test_lanczos_finds_the_largest_algebraic_eigenvalue(n, shift, seed):
    rng = np.random.default_rng(seed)
    half = normal(rng, (n, n))
    matrix = half + half.conj().T + shift * np.eye(n)
    found = leading_eigenvector(lambda v: v @ matrix.T, normal(rng, (2, n)), 30, lambda: False)
    assert np.vecdot(found, found @ matrix.T).real == pytest.approx(np.linalg.eigvalsh(matrix)[-1])


@given(updates=st.integers(0, 8), seed=st.integers(0, 99))
def test_the_compact_form_equals_repeated_bfgs_updates(updates, seed):
    rng, n, memory = np.random.default_rng(seed), 5, 3
    steps = rng.standard_normal((updates, 1, n))
    changes = steps * np.linspace(1, 4, n)
    pairs = Pairs.empty(np.zeros((1, n)), memory)
    for i, (s, y) in enumerate(zip(steps, changes, strict=True)):
        pairs.add(i % memory, s, y, np.vecdot(s, y), np.array([True]))
    inverse = 0.7 * np.eye(n)
    for s, y in zip(steps[-memory:, 0], changes[-memory:, 0], strict=True):
        turn = np.eye(n) - np.outer(s, y) / (s @ y)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    gradient = rng.standard_normal((1, n))
    np.testing.assert_allclose(pairs.newton_step(gradient, np.array([0.7])), -gradient @ inverse, atol=1e-10)
