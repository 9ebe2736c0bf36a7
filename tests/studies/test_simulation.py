import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.problems import normal
from phaseless import align, gaussian_problem, relative_error


@pytest.mark.parametrize(("field", "x_power"), [("real", 1), ("complex", 2)])
def test_the_problem_is_the_papers(field, x_power):
    A, x, y = gaussian_problem(400, 500, field, noise=0.01, seed=0)
    assert np.mean(abs(A) ** 2) == pytest.approx(1, abs=0.02)
    assert np.mean(abs(x) ** 2) == pytest.approx(x_power, rel=0.2)
    assert np.std(y - abs(A @ x)) == pytest.approx(0.01, rel=0.2)


@given(seed=st.integers(0, 999), angle=st.floats(-4, 4))
def test_no_other_phase_is_nearer(seed, angle):
    z, x = normal(np.random.default_rng(seed), (2, 5))
    assert relative_error(z, x) <= np.linalg.norm(np.exp(1j * angle) * z - x) / np.linalg.norm(x) + 1e-12
    np.testing.assert_allclose(align(np.exp(1j * angle) * x, x), x, atol=1e-12)


def test_columns_images_and_conjugates():
    X = normal(np.random.default_rng(0), (6, 3))
    turned = X * [1j, -1, 1]
    assert relative_error(turned, X) == pytest.approx([0, 0, 0], abs=1e-15)
    assert relative_error(turned, X, axis=None) > 0.5
    assert relative_error(turned.conj(), X).min() > 0.1
    assert relative_error(turned.conj(), X, conjugate=True).max() < 1e-15


def test_real_signals_stay_real_and_zero_is_handled():
    x = np.array([1.0, -2.0])
    assert align(-x, x).tolist() == [1.0, -2.0]
    assert (relative_error(0 * x, 0 * x), relative_error(0 * x, x), relative_error(x, 0 * x)) == (
        0,
        1,
        np.inf,
    )
