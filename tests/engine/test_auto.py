"""Small, seeded versions of bench/recovery.py."""

import numpy as np
import pytest

from bench.problems import MATRICES, normal, with_noise
from marks import slow
from phaseless import Objective, gaussian_problem, relative_error, solve


@pytest.mark.parametrize(("field", "ratio"), [("real", 1.6), slow("complex", 2.5)])
def test_few_measurements(field, ratio):
    stages = set()
    for seed in range(3):
        A, x, y = gaussian_problem(64, round(64 * ratio), field, seed=seed)
        result = solve(A, y, seed=seed)
        assert result.success
        assert relative_error(result.x, x) < 1e-5
        stages.update(result.history.stage)
    assert "vamp" in stages


@pytest.mark.parametrize("kind", MATRICES)
def test_kinds_of_matrix(kind):
    rng = np.random.default_rng(0)
    A, X = MATRICES[kind](rng, 6 * 48, 48), normal(rng, (48, 4))
    result = solve(A, abs(A @ X), field="complex", seed=0)
    assert result.success.all()
    assert relative_error(result.x, X, conjugate=np.isrealobj(A)).max() < 1e-5


def test_a_tol_has_it_finish_on_the_users_own_loss():
    rng = np.random.default_rng(0)
    A, x = MATRICES["rows over two decades"](rng, 300, 16), normal(rng, 16)
    y = with_noise(rng, abs(A @ x), 0.02)
    result, objective = solve(A, y, noise="amplitude", fit=(), tol=1e-10, seed=0), Objective(A, y)
    assert result.status == "fitted"
    assert np.linalg.norm(objective(result.x)[1]) < 1e-4 * np.linalg.norm(objective(x)[1])


@pytest.mark.parametrize("method", ["saf-sweep", "saf-lbfgs", "gs", "vamp"])
def test_its_parts_stop_by_themselves_on_noisy_data(method):
    A, x, y = gaussian_problem(24, 240, noise=0.1, seed=0)
    result = solve(A, y, method, seed=0)
    assert result.status == "stationary"
    assert result.iterations < 400
    assert relative_error(result.x, x) < 0.03


def test_sweeps_get_past_blocks_that_are_wholly_masked():
    A, x, y = gaussian_problem(6, 200, "real", seed=0)
    for seed in range(4):
        result = solve(A, y, "saf-sweep", mask=np.random.default_rng(seed).random(200) < 0.3, seed=seed)
        assert relative_error(result.x, x) < 1e-8


def test_a_distant_start_is_no_divergence():
    A, _, y = gaussian_problem(8, 100, seed=0)
    assert solve(A, 1e-6 * y, "saf-sweep", init=np.ones(8), seed=0).success


def test_a_real_matrix_with_a_strong_mean_does_not_trap_a_complex_signal():
    rng = np.random.default_rng(0)
    A, X = MATRICES["grey levels"](rng, 96, 16), normal(rng, (16, 40))
    assert (solve(A, abs(A @ X), field="complex", seed=0).status == "exact").all()


def test_a_very_tall_problem_is_checked_within_its_sweeps():
    A, _, y = gaussian_problem(40, 3200, "real", seed=0)
    for seed in range(4):
        result = solve(A, y, seed=seed)
        assert result.success
        assert result.passes < 5
