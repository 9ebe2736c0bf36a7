"""The contract of `solve`: its result, its limits, its callback and its seeds."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phaseless
from phaseless import gaussian_problem, relative_error, solve
from phaseless.methods import SAF


def true_residual(A, x, y):
    return np.linalg.norm(abs(A @ x) - y) / np.linalg.norm(y)


@pytest.mark.parametrize("field", ["real", "complex"])
def test_an_easy_problem_takes_few_passes_and_never_escalates(field):
    A, x, y = gaussian_problem(200, 1600, field, seed=0)
    result = solve(A, y, seed=0)
    assert (result.status, result.success) == ("exact", True)
    assert relative_error(result.x, x) < 1e-9
    assert result.residual == pytest.approx(true_residual(A, result.x, y), rel=1e-3)
    assert result.residual <= 1e-10
    assert result.passes < (13 if field == "real" else 25)
    assert set(result.history.stage) == {"saf-sweep"}
    assert len(result.history) == result.iterations


@given(
    n=st.integers(1, 24),
    extra=st.integers(0, 7),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    field=st.sampled_from([None, "real"]),
    seed=st.integers(0, 99),
)
def test_any_size_and_dtype_is_recovered(n, extra, dtype, field, seed):
    A, x, _ = gaussian_problem(n, 8 * n + extra, "complex" if dtype[0] == "c" else "real", seed=seed)
    A, x = A.astype(dtype), x.real if field else x
    result = solve(A, abs(A @ x), field=field, seed=seed)
    assert result.status == "exact"
    assert result.x.dtype == (A.real.dtype if field else A.dtype)
    assert relative_error(result.x, x) < (1e-3 if dtype in ("f4", "c8") else 1e-8)


def test_a_real_matrix_warns_of_the_conjugate():
    A, _, _ = gaussian_problem(20, 200, "real", seed=0)
    x = gaussian_problem(20, 1, "complex", seed=1)[1]
    result = solve(A, abs(A @ x), field="complex", seed=0)
    assert result.success
    assert "conjugate" in result.message
    assert relative_error(result.x, x, conjugate=True) < 1e-8


@pytest.mark.parametrize(("y_dtype", "x_dtype"), [("f4", "f4"), ("f8", "f8"), ("i8", "f8")])
def test_the_precision_of_an_integer_matrix_follows_y(y_dtype, x_dtype):
    rng = np.random.default_rng(0)
    A, x = rng.choice(np.int8([-1, 1]), (320, 40)), rng.integers(-9, 9, 40)
    result = solve(A, abs(A @ x).astype(y_dtype), seed=0)
    assert result.x.dtype == x_dtype
    assert result.success
    assert relative_error(result.x, x) < 1e-4


def test_seeds_repeat_and_differ_from_the_users_stream():
    A, _, y = gaussian_problem(30, 240, "real", seed=0)
    first = solve(A, y)
    assert np.array_equal(first.x, solve(A, y, seed=first.seed).x)
    assert solve(A, y, seed=np.random.default_rng(1)).seed is None
    start = solve(A, y, "saf", seed=5, max_iter=0).x
    drawn = np.random.default_rng(5).standard_normal(30)
    assert abs(np.corrcoef(start, drawn)[0, 1]) < 0.7


def test_inputs_are_unchanged_and_nothing_is_printed(capsys):
    A, x, y = gaussian_problem(16, 128, seed=0)
    arrays = [A, y, x + 1, np.arange(128) > 3]
    copies = [each.copy() for each in arrays]
    solve(A, y, init=arrays[2], mask=arrays[3], seed=0)
    assert all(map(np.array_equal, arrays, copies))
    assert capsys.readouterr() == ("", "")


def test_the_result_is_frozen_and_short():
    A, _, y = gaussian_problem(100, 800, "real", seed=0)
    result = solve(A, y, seed=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.x = None
    assert "exact" in repr(result)
    assert len(repr(result)) < 160


@pytest.mark.parametrize("method", ["auto", "saf", "rrr"])
def test_the_callback_sees_each_update_and_can_stop(method):
    A, _, y = gaussian_problem(30, 240, seed=0)
    seen = []
    result = solve(A, y, method, seed=0, callback=lambda state: seen.append(state) or state.iteration == 3)
    assert [state.iteration for state in seen] == [1, 2, 3]
    assert (result.status, result.success, result.iterations) == ("stopped", False, 3)
    assert any(np.array_equal(result.x, state.x) for state in seen)
    assert result.residual == pytest.approx(true_residual(A, result.x, y))


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 2}, {"max_seconds": 0}])
def test_limits(limit):
    A, _, y = gaussian_problem(30, 240, seed=0)
    result = solve(A, y, seed=0, **limit)
    assert (result.status, result.success) == ("limit", False)
    assert result.iterations == limit.get("max_iter", 0)
    assert result.residual == pytest.approx(true_residual(A, result.x, y))


def test_stopping_early_never_loses_a_good_start():
    A, _, y = gaussian_problem(30, 240, noise=0.5, seed=0)
    first = solve(A, y, seed=0)
    assert solve(A, y, init=first.x, max_iter=1, seed=0).residual <= first.residual * (1 + 1e-9)


def test_too_large_a_step_diverges_to_the_best_finite_iterate():
    A, _, y = gaussian_problem(30, 240, "real", seed=0)
    result = solve(A, y, SAF(step=50), seed=0)
    assert result.status == "diverged"
    assert "smaller step" in result.message
    assert true_residual(A, result.x, y) < 2


def test_tol_decides_where_it_stops():
    A, _, y = gaussian_problem(30, 240, seed=0)
    result = solve(A, y, "saf", tol=1e-4, seed=0)
    assert result.status == "exact"
    assert 5e-5 < result.residual <= 1e-4


@pytest.mark.parametrize("method", phaseless.METHODS)
def test_the_true_solution_stays_put(method):
    A, x, y = gaussian_problem(8, 80, seed=0)
    result = solve(A, y, method, init=x)
    assert (result.status, result.iterations) == ("exact", 0)
    np.testing.assert_allclose(result.x, x, rtol=1e-13)


def test_the_progress_bar_goes_to_standard_error(capsys):
    A, _, y = gaussian_problem(16, 128, seed=0)
    solve(A, y, progress=True, seed=0)
    out, err = capsys.readouterr()
    assert not out
    assert "residual" in err
