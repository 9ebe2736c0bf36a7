"""`solve` through every kind of operator."""

from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import phaseless
from bench import problems
from bench.problems import normal, phases, specimen, with_noise
from phaseless import relative_error, solve
from phaseless.operators import CodedDiffraction, MultiPlane, OversampledFourier, Ptychography, check_adjoint

RNG = np.random.default_rng(0)
MATRIX, X = normal(RNG, (144, 12)), normal(RNG, (3, 4))
OWN = SimpleNamespace(
    input_shape=(3, 4),
    output_shape=(12, 12),
    forward=lambda x: (MATRIX @ x.ravel()).reshape(12, 12),
    adjoint=lambda u: (MATRIX.conj().T @ u.ravel()).reshape(3, 4),
)
OPERATORS = {
    "coded": CodedDiffraction(phases(RNG, (12, 3, 4))),
    "planes": MultiPlane(phases(RNG, (12, 3, 4))),
    "own": OWN,
    "scipy": aslinearoperator(MATRIX),
    "pylops": pylops.MatrixMult(MATRIX, dtype=complex),
    "sparse": scipy.sparse.coo_matrix(MATRIX * (RNG.random(MATRIX.shape) < 0.8)),
}


def measure(operator):
    x = X if hasattr(operator, "input_shape") else X.ravel()
    return x, abs(operator.forward(x) if hasattr(operator, "input_shape") else operator @ x)


@pytest.mark.parametrize("name", OPERATORS)
def test_auto_recovers_x_in_its_own_shape(name):
    x, y = measure(OPERATORS[name])
    result = solve(OPERATORS[name], y, seed=0)
    assert result.success
    assert relative_error(result.x, x, axis=None) < 1e-8


# SciPy's and PyLops' operators share their code with "own".
@pytest.mark.parametrize(
    "name", ["coded", *(pytest.param(each, marks=pytest.mark.slow) for each in ("planes", "own", "sparse"))]
)
def test_every_method_and_start_improves_on_its_guess_or_says_why_not(name):
    x, y = measure(OPERATORS[name])
    near = x + 0.2 * np.roll(x, 1)
    refusals = {}
    for method in phaseless.METHODS:
        try:
            result = solve(OPERATORS[name], y, method, init=near, tol=0.02, max_iter=150, seed=0)
        except ValueError as error:
            refusals[method] = str(error)
        else:
            assert relative_error(result.x, x, axis=None) < 0.1, method
    assert all(method in words for method, words in refusals.items())
    assert refusals.keys() <= {"vamp", "phaselift", "phasecut"}
    for start in phaseless.STARTS:
        result = solve(OPERATORS[name], y, init=start, tol=1e-4, seed=0)
        assert result.success, start
        assert relative_error(result.x, x, axis=None) < 1e-3


def test_many_images_at_once_in_single_precision():
    operator = CodedDiffraction(np.random.default_rng(1).choice(np.int8([-1, 1]), (8, 8, 8)))
    images = normal(np.random.default_rng(2), (8, 8, 3)).astype("c8")
    y = np.stack([abs(operator.forward(images[..., k])) for k in range(3)], axis=-1)
    result = solve(operator, y, seed=0)
    assert (result.x.shape, result.x.dtype) == ((8, 8, 3), "c8")
    assert relative_error(result.x, images, axis=(0, 1)).max() < 1e-4


def test_six_masks_take_few_passes():
    rng = np.random.default_rng(0)
    operator, x = (
        CodedDiffraction((1j ** rng.integers(4, size=(6, 64, 64))).astype("c8")),
        normal(rng, (64, 64)),
    )
    result = solve(operator, abs(operator.forward(x)), init="random", seed=0)
    assert result.success
    assert result.passes < 45
    assert relative_error(result.x, x, axis=None) < 1e-4


@pytest.mark.parametrize("kind", ["planes", "far field", "near field"])
def test_imaging_with_noise_and_bad_pixels_needs_no_options(kind):
    rng = np.random.default_rng(0)
    operator = (
        problems.multi_plane(24)
        if kind == "planes"
        else problems.ptychography(rng, 24, 12, kind == "near field")
    )
    x = specimen(rng, (24, 24))
    y = with_noise(rng, abs(operator.forward(x)), 0.02)
    y[:, rng.random(y.shape[1:]) < 0.02] = np.nan
    with pytest.warns(UserWarning, match="NaN"):
        result = solve(operator, y, seed=0)
    assert result.status == "fitted"
    assert relative_error(result.x, x * (result.x != 0), axis=None) < 0.04


def test_windows_that_do_not_overlap_are_ambiguous():
    rng = np.random.default_rng(0)
    operator = Ptychography(phases(rng, (3, 4)), [(0, 0), (3, 0)] * 4, (6, 4))
    assert solve(operator, abs(operator.forward(normal(rng, (6, 4)))), seed=0).status == "ambiguous"


@pytest.mark.parametrize("method", ["fienup", "rrr"])
def test_one_oversampled_pattern_and_a_support(method):
    support, operator = np.tri(12, dtype=bool), OversampledFourier((12, 12), (24, 24))
    x = np.random.default_rng(0).random((12, 12)) * support
    result = solve(operator, abs(operator.forward(x)), method, constraint=support, seed=0)
    assert result.success
    assert "mirror" in result.message
    assert relative_error(result.x, x, axis=None) < 1e-6


def test_an_operator_is_preconditioned_without_a_factor():
    rng = np.random.default_rng(0)
    A, x = problems.MATRICES["0/1 patterns"](rng, 200, 32) * np.logspace(-2, 2, 32), normal(rng, 32)
    result = solve(aslinearoperator(A), abs(A @ x), field="complex", seed=0)
    assert result.success
    assert relative_error(result.x, x, conjugate=True) < 1e-5


def test_the_adjoint_test_catches_a_missing_conjugate():
    assert check_adjoint(OWN) < 1e-12
    with pytest.raises(ValueError, match="conjugate"):
        check_adjoint(LinearOperator(MATRIX.shape, lambda x: MATRIX @ x, lambda u: MATRIX.T @ u))


def test_faulty_operators_are_named():
    y = measure(OWN)[1]
    with pytest.raises(TypeError, match="rmatvec"):
        solve(LinearOperator(MATRIX.shape, lambda x: MATRIX @ x), y.ravel())
    with pytest.raises(ValueError, match="adjoint product has shape"):
        solve(SimpleNamespace(**{**vars(OWN), "adjoint": lambda u: u}), y)
