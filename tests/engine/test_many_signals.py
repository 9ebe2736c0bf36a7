import tracemalloc

import numpy as np
import pytest

from bench.problems import normal, phases
from phaseless import relative_error, solve
from phaseless._engine import pipeline

RNG = np.random.default_rng(0)
A, X = phases(RNG, (128, 16)), normal(RNG, (16, 100))
Y = abs(A @ X)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", 1)


@pytest.mark.usefixtures("small_chunks")
def test_each_column_gets_its_own_verdict():
    mask = np.random.default_rng(1).random(Y.shape) > 0.1
    mask[20:, 40] = mask[:, 77] = False
    y = Y.copy()
    y[:, 5] += 0.05 * np.sin(np.arange(128))
    result = solve(A, abs(y), mask=mask, seed=0)
    expected = np.full(100, "exact", object)
    expected[[5, 40, 77]] = "fitted", "ambiguous", "ambiguous"
    assert result.status.tolist() == expected.tolist()
    assert relative_error(result.x, X)[expected == "exact"].max() < 1e-8
    misfit = np.linalg.norm((abs(A @ result.x) - abs(y)) * mask, axis=0)
    np.testing.assert_allclose(result.residual * np.linalg.norm(y * mask, axis=0), misfit, atol=1e-12)
    assert "97 of 100 signals exact" in result.message


def test_one_column_stays_a_column():
    result = solve(A, Y[:, :1], seed=0)
    assert (result.x.shape, result.status.shape) == ((16, 1), (1,))


def test_a_mask_of_rows_serves_every_signal():
    y, rows = Y[:, :5].copy(), np.arange(128) > 9
    y[~rows] = 99
    assert solve(A, y, mask=rows, seed=0).success.all()


def test_only_the_stuck_columns_are_restarted():
    y = Y.copy()
    y[:, 0] += 0.05 * np.sin(np.arange(128))
    assert solve(A, abs(y), seed=0).passes < 1.2 * solve(A, Y, seed=0).passes


@pytest.mark.usefixtures("small_chunks")
def test_a_stopped_solve_carries_on_from_its_result():
    shapes = []
    first = solve(A, Y, seed=0, callback=lambda state: shapes.append(state.x.shape) or len(shapes) == 60)
    assert set(shapes) == {X.shape}
    assert (first.status[0], first.status[-1]) == ("exact", "stopped")
    second = solve(A, Y, init=first.x, seed=0)
    assert second.success.all()
    np.testing.assert_allclose(second.x[:, 0], first.x[:, 0], rtol=1e-12)


@pytest.mark.usefixtures("small_chunks")
def test_working_memory_does_not_grow_with_the_signals():
    def working(y):
        tracemalloc.start()
        result = solve(A, y, tol=1e-3, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - result.x.nbytes

    few, many = Y[:, :32], np.tile(Y[:, :32], 10)
    working(few)  # imports
    assert working(many) < 2 * working(few)
