"""`prior=`: what it recovers, what it goes with, and when it must not claim success."""

from functools import partial

import numpy as np
import pytest
from scipy import fft
from scipy.sparse.linalg import aslinearoperator

import phaseless
from bench import priors as bench_priors
from bench.priors import DECEPTIONS, solved
from bench.problems import normal, phantom, phases, sparse_signal, with_noise
from marks import slow
from phaseless import relative_error
from phaseless._backends import select_kernels
from phaseless._model.regularisers import Variation
from phaseless.operators import CodedDiffraction
from phaseless.priors import Denoiser, Sparse, TotalVariation

solve = partial(phaseless.solve, threads=1)  # many short passes, which threads only slow
RNG = np.random.default_rng(1)
A, X = normal(RNG, (140, 200)), sparse_signal(RNG, 200, 5, "complex")
Y = abs(A @ X)
CAMERA, IMAGE = CodedDiffraction(phases(RNG, (1, 32, 32))), phantom(RNG, 32)
FRAME = abs(CAMERA.forward(IMAGE))


def soft_threshold(x, strength):
    return np.sign(x) * np.maximum(abs(x) - strength, 0)


def spoilt(y, value):
    return np.where(np.random.default_rng(0).random(y.shape) < 0.03, value * y.mean(), y)


def assert_solved(result, x, bound):
    assert result.success, result.message
    assert relative_error(result.x, x, axis=None) < bound


@pytest.mark.parametrize(("field", "k", "m"), [("real", 10, 160), ("complex", 20, 420)])
def test_few_nonzeros_among_a_thousand(field, k, m):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (m, 1000), field), sparse_signal(rng, 1000, k, field)
    result = solve(1e-9 * A, 1e6 * abs(A @ x), prior="sparse", seed=0)
    assert_solved(result, 1e15 * x, 1e-8)
    assert result.status == "exact"
    assert f"{k} nonzeros" in result.message
    np.testing.assert_array_equal(result.x != 0, x != 0)


@pytest.mark.parametrize("given", [A.astype(np.complex64), aslinearoperator(A)], ids=["single", "operator"])
def test_sparse_through_other_kinds_of_A(given):
    assert_solved(solve(given, Y, prior="sparse", seed=0), X, 1e-5)


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("transform", [fft.dct, fft.fft])
def test_sparse_in_a_basis(transform, wrap):
    basis = transform(np.eye(200), norm="ortho")
    assert_solved(solve(A, abs(A @ basis @ X), prior=Sparse(wrap(basis)), seed=0), basis @ X, 1e-8)


def test_a_given_number_of_nonzeros_is_kept_to_and_tested():
    assert_solved(solve(A, Y, prior=Sparse(nonzeros=8), seed=0), X, 1e-8)
    result = solve(A, Y, prior=Sparse(nonzeros=4), seed=0)
    assert (np.count_nonzero(result.x), result.success) == (4, False)


def test_sparse_with_constraints_and_a_mask():
    support, good = (X != 0) | (np.arange(200) % 2 == 0), np.arange(140) % 9 > 0
    y = np.where(good, abs(A @ abs(X)), 99)
    result = solve(A, y, prior="sparse", constraint=["nonnegative", support], mask=good, seed=0)
    assert_solved(result, abs(X), 1e-8)
    assert result.x.min() == 0


@pytest.mark.parametrize(
    ("y", "options", "bound", "words"),
    [
        (with_noise(RNG, Y, 0.05), {}, 0.05, "5 nonzeros"),
        (spoilt(Y, 30), {}, 1e-8, "outliers"),
        (spoilt(Y, 0), {"noise": "robust"}, 1e-8, "outliers"),
        (np.hypot(Y, 1), {}, 1e-8, "a background of 1 "),
        (RNG.poisson(100 * Y**2) / 100, {"intensity": True, "noise": "poisson"}, 0.02, "counts"),
        (
            Y**2 + 0.02 * RNG.standard_normal(140),
            {"intensity": True, "noise": "intensity"},
            0.01,
            "read noise",
        ),
    ],
    ids=["noise", "hot", "dead", "background", "counts", "read noise"],
)
def test_sparse_under_each_model(y, options, bound, words):
    result = solve(A, y, prior="sparse", seed=0, **options)
    assert_solved(result, X, bound)
    assert words in result.message


def test_each_of_many_signals_has_its_own_support_and_verdict():
    x = np.stack([X, 0 * X, normal(np.random.default_rng(0), 200), 1e3 * np.roll(X, 3)], axis=1)
    shapes = set()
    result = solve(A, abs(A @ x), prior="sparse", seed=0, callback=lambda state: shapes.add(state.x.shape))
    assert result.success.tolist() == [True, False, False, True]
    assert (relative_error(result.x, x)[[0, 1, 3]] < 1e-8).all()
    assert shapes == {x.shape}


def test_the_true_sparse_signal_stays_put():
    result = solve(A, Y, prior="sparse", init=X)
    assert (result.status, result.iterations) == ("exact", 0)


@pytest.mark.parametrize("prior", ["sparse", "tv", soft_threshold])
def test_limits_hold(prior):
    result = solve(A, Y, prior=prior, max_iter=3, seed=0)
    assert (result.status, result.iterations) == ("limit", 3)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (2, 3, 4)])
@pytest.mark.parametrize("field", ["real", "complex"])
def test_the_gradient_of_total_variation(shape, field):
    z, v = normal(np.random.default_rng(0), (2, 1, int(np.prod(shape))), field)

    def penalty(z):
        return Variation(0.1, shape, select_kernels()).penalised(z, np.zeros(1), 0 * z)

    slope = (penalty(z + 1e-6 * v)[0] - penalty(z - 1e-6 * v)[0]) / 2e-6
    assert np.vdot(penalty(z)[1], v).real == pytest.approx(slope[0], rel=1e-6)


def test_one_mask_with_noise():
    rng = np.random.default_rng(0)
    camera, image = CodedDiffraction(phases(rng, (1, 64, 64))), phantom(rng, 64)
    result = solve(camera, with_noise(rng, abs(camera.forward(image)), 0.1), prior="tv", seed=0)
    assert_solved(result, image, 0.1)
    assert result.error > relative_error(result.x, image, axis=None)
    assert "shifts" not in result.message


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (FRAME, {"prior": TotalVariation(0.01)}, "a strength of 0.01."),
        slow(spoilt(FRAME, 10), {"prior": "tv"}, "outliers"),
        slow(np.hypot(FRAME, 0.4), {"prior": "tv", "fit": "background"}, "a background of 0.1"),
    ],
    ids=["strength", "hot pixels", "background"],
)
def test_total_variation_under_each_model(y, options, words):
    result = solve(CAMERA, y, seed=0, **options)
    assert_solved(result, IMAGE, 0.03)
    assert words in result.message


def test_a_penalised_fit_within_tol_is_not_called_exact():
    result = solve(CAMERA, FRAME, prior="tv", tol=2e-3, seed=0)
    assert (result.status, result.residual < 2.1e-3) == ("fitted", True)


@pytest.mark.slow
def test_total_variation_of_a_flat_nonnegative_image():
    rng, image = np.random.default_rng(0), np.pad(np.ones((8, 9)), [(4, 4), (5, 2)]).reshape(-1)
    A = normal(rng, (160, 256), "real")
    result = solve(A, abs(A @ image), prior=TotalVariation(shape=(16, 16)), constraint="nonnegative", seed=1)
    assert_solved(result, image, 0.01)
    assert result.x.min() >= 0


def test_a_function_sees_x_and_the_strength_in_the_users_units():
    seen = []

    def function(x, strength):
        seen.append((np.linalg.norm(x), strength))
        return soft_threshold(x, strength)

    assert_solved(solve(A, 1e6 * Y, prior=function, seed=0), 1e6 * X, 0.01)
    assert np.median(seen, axis=0)[0] == pytest.approx(1e6 * np.linalg.norm(X), rel=0.2)
    result = solve(A, 1e6 * Y, prior=Denoiser(function, 1e3), seed=0)
    assert_solved(result, 1e6 * X, 0.03)
    assert min(strength for _, strength in seen[-100:]) == pytest.approx(1e3)


def test_two_nonzeros_can_swap_their_sizes_under_phase_only_patterns():
    patterns, x = phases(np.random.default_rng(0), (80, 100)), np.pad([1.0, 3.0], (0, 98))
    result = solve(patterns, abs(patterns @ x), prior="sparse", seed=0)
    assert (result.status, result.residual < 1e-9) == ("ambiguous", True)


def test_a_function_that_does_nothing_is_no_evidence():
    assert not solve(A, Y, prior=lambda x, strength: x, seed=0).success


QUICK = ("sparse: each column twice", "tv: one hologram")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in DECEPTIONS
        if name != "sparse: untidy A"  # there a right answer is possible
    ],
)
def test_no_success_where_the_prior_is_disobeyed_or_errors_can_hide(name):
    assert not solved(DECEPTIONS[name], 0.0, seed=0)[1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"prior": "smooth"}, "prior is 'smooth'"),
        (lambda: {"prior": 3}, "prior is of type int"),
        (lambda: {"prior": Sparse}, "a settings object"),
        (lambda: {"prior": "tv", "method": "saf"}, "only with method 'auto'"),
        (lambda: {"prior": "sparse", "fit": "reference"}, "only a background"),
        (lambda: {"prior": Sparse(nonzeros=0)}, "nonzeros is 0"),
        (lambda: {"prior": Sparse(nonzeros=201)}, "only 200 entries"),
        (lambda: {"prior": Sparse(np.eye(5))}, r"basis has shape \(5, 5\)"),
        (lambda: {"prior": Sparse(2 * np.eye(200))}, "not orthonormal"),
        (lambda: {"prior": Sparse(1j * np.eye(200)), "field": "real"}, "basis is complex"),
        (lambda: {"prior": TotalVariation(-1)}, "strength is -1"),
        (lambda: {"prior": TotalVariation(shape=(3, 3))}, "x has 200 entries"),
        (lambda: {"prior": Denoiser("median")}, "function is of type str"),
        (lambda: {"prior": lambda x, strength: x[1:]}, "function in prior returned shape"),
        (lambda: {"prior": lambda x, strength: x * np.nan}, "function in prior returned NaN"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(A, Y, **make())


@pytest.mark.slow
def test_held_rows_that_repeat_fitted_ones_confirm_nothing():
    error, success, _ = bench_priors.solved(bench_priors.DECEPTIONS["tv: the same, each row twice"], 0, 10015)
    assert error > 1
    assert not success
