"""Operators that users write."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from bench.problems import normal
from phaseless import Objective, relative_error, solve
from phaseless.operators import check_adjoint

RNG = np.random.default_rng(0)
A, X, WINDOWS = normal(RNG, (96, 8)), normal(RNG, 8), RNG.standard_normal((8, 15))


def with_adjoint(adjoint):
    return LinearOperator(A.shape, lambda x: A @ x, adjoint, dtype=complex)


def test_a_wrong_adjoint_is_refused_at_once():
    for adjoint in (lambda u: A.T @ u), (lambda u: -A.conj().T @ u), (lambda u: np.zeros(8, complex)):
        with pytest.raises(ValueError, match="adjoint"):
            solve(with_adjoint(adjoint), abs(A @ X))


def test_an_adjoint_of_the_wrong_size_is_rescaled():
    with pytest.warns(UserWarning, match="is 0.125 times the true one") as caught:
        result = solve(with_adjoint(lambda u: A.conj().T @ u / 8), abs(A @ X), seed=0)
    assert caught[0].filename == __file__
    assert relative_error(result.x, X) < 1e-8


def test_an_approximate_adjoint_still_works():
    near = A + 0.03 * normal(RNG, A.shape)
    with pytest.warns(UserWarning, match="off by about"):
        result = solve(with_adjoint(lambda u: near.conj().T @ u), abs(A @ X), seed=0)
    assert relative_error(result.x, X) < 1e-8


@pytest.mark.parametrize("field", [None, "real", "complex"])
def test_an_operator_on_real_signals_gets_real_arrays(field):
    halves = np.r_[1, np.full(7, 0.5)]
    operator = SimpleNamespace(
        input_shape=(15,),
        output_shape=(8, 8),
        forward=lambda x: np.fft.rfft(WINDOWS * x),  # which refuses complex numbers
        adjoint=lambda u: (15 * np.fft.irfft(u * halves, 15) * WINDOWS).sum(axis=0),
    )
    x = RNG.standard_normal(15)
    y = abs(operator.forward(x))
    assert check_adjoint(operator) < 1e-12
    matrix, z = (
        np.array([operator.forward(e).ravel() for e in np.eye(15)]).T,
        normal(RNG, 15, field or "real"),
    )
    expected = Objective(matrix, y.ravel(), field=field or "real")(z)[1]
    np.testing.assert_allclose(Objective(operator, y, field=field)(z)[1], expected)
    if field != "complex":
        assert relative_error(solve(operator, y, field=field, seed=0).x, x) < 1e-8
