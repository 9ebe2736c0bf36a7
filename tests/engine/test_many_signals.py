import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from bench.calibration import camera, counted, errors
from bench.problems import normal, phases
from phaseless import relative_error, solve
from phaseless._engine import pipeline
from phaseless._model.model import Model
from phaseless._strategies import auto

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


# The batch as evidence

PHASES = "phase-only patterns"


def calibrate(A, Y, **settings):
    return solve(A, Y, **{"intensity": True, "field": "complex", "seed": 0} | settings)


def light_of(m=256, n=32, signals=48, seed=0):
    A, X, _ = counted(PHASES, m, n, signals, seed)
    return A, X, abs(A @ X) ** 2, np.random.default_rng(seed)


@pytest.mark.parametrize(
    ("kind", "ratio", "n", "passes", "error"),
    [
        (PHASES, 8, 32, 25, 0.024),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                (PHASES, 8, 128, 25, 0.023),
                (PHASES, 4, 128, 60, 0.04),
                ("0/1 patterns", 8, 128, 60, 0.036),
            ]
        ),
    ],
)
def test_raw_counts_take_few_passes(kind, ratio, n, passes, error):
    A, X, Y = counted(kind, ratio * n, n, 3 * n, seed=7)
    result = calibrate(A, Y)
    found = errors(result.x, X, A)
    assert result.success.all()
    assert result.passes <= passes
    assert np.median(found) < error
    assert 0.85 < np.median(found / result.error) < 1.2
    assert np.median(result.model.background) == pytest.approx(100, abs=1.5)
    assert result.outliers is None


@pytest.mark.parametrize("chunk_entries", [1, 2**20])
def test_unlit_pixels_are_named_and_cost_nothing(monkeypatch, chunk_entries):
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", chunk_entries)  # then the first chunk is all dark
    A, _, light, rng = light_of(signals=96)
    lit = np.arange(96) >= 40
    result = calibrate(A, camera(rng, light * lit))
    assert result.success.tolist() == result.checks["some light"].tolist() == lit.tolist()
    assert not result.x[:, ~lit].any()
    assert "40 of 96 signals ambiguous: y is unlit" in result.message
    np.testing.assert_allclose(result.predict(A)[:, ~lit], 100, atol=1)
    assert result.passes < 20


def test_a_strong_reference_or_other_units_are_not_darkness():
    A, X, light, rng = light_of()
    X[:, 0] *= 0.2
    X[0, 0] = 20
    y = abs(A @ X) + 0.3 * rng.standard_normal(light.shape)
    y[:, 1] /= 1000
    assert solve(A, abs(y), seed=0).success.all()


def test_the_error_bar_follows_the_light():
    A, X, _, rng = light_of()
    X *= np.geomspace(0.4, 1.3, 48)
    result = calibrate(A, camera(rng, abs(A @ X) ** 2))
    shares = relative_error(result.x, X) / result.error
    assert all(0.75 < np.median(third) < 1.3 for third in np.split(shares, 3))


def test_a_residual_that_is_not_white_reopens_the_model():
    A, X, light, rng = light_of()
    gains = np.exp(0.1 * rng.standard_normal(len(A)))
    result = calibrate(A, camera(rng, light * gains[:, None]))
    assert result.success.all()
    assert np.corrcoef(result.model.gain, gains)[0, 1] > 0.98
    assert np.median(relative_error(result.x, X)) < 0.025


def test_a_slow_signal_cannot_use_up_the_time_of_the_others():
    A, _, light, rng = light_of()
    Y = camera(rng, light)
    Y[:, 3] = rng.permutation(Y[:, 3])
    result = calibrate(A, Y, callback=lambda state: state.stage == "rrr")
    assert result.status.tolist() == ["stopped" if k == 3 else "fitted" for k in range(48)]


def test_patience_is_the_same_for_any_number_of_signals_and_after_any_delay():
    def turns(signals, delay):
        runner = SimpleNamespace(iterations=delay)
        problem = SimpleNamespace(
            signals=signals, map=SimpleNamespace(cost=lambda: 2**17), model=Model.plain(1)
        )
        patience = auto._Patience(runner, problem)
        return [patience.ends_with(SimpleNamespace(iterations=200)) for _ in range(20)]

    assert turns(2, 0) == turns(1000, 5000)
    assert 5 < turns(2, 0).index(True) < 15


@pytest.mark.slow
def test_a_false_minimum_that_all_signals_share_is_no_success():
    A, X, light, rng = light_of(128, 32, 1)
    tries = (solve(A, light[:, 0] ** 0.5, "saf-lbfgs", seed=seed) for seed in range(50))
    stuck = next(each.x for each in tries if each.status == "stationary" and each.residual > 0.1)
    result = calibrate(A, camera(rng, light.repeat(16, axis=1)), init=stuck[:, None].repeat(16, axis=1))
    assert (relative_error(result.x, X.repeat(16, axis=1))[result.success] < 0.1).all()


@pytest.mark.slow
def test_the_sample_has_to_confirm_the_batch(monkeypatch):
    A, _, Y = counted(PHASES, 128, 32, 24)
    quick = calibrate(A, Y)
    monkeypatch.setattr(auto, "confirms", lambda runner, fit: False)
    searched = calibrate(A, Y)
    assert searched.passes > 3 * quick.passes
    assert quick.success.all()
    assert searched.success.all()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["power", "field", "too few", "repeated column", "unrelated"])
def test_a_batch_that_breaks_the_model_has_no_success(fault):
    A, X, _, rng = light_of(signals=16)
    settings = {"power": {"intensity": False}, "field": {"field": "real"}}.get(fault, {})
    A = {
        "field": A.real.copy(),
        "too few": A[:60],
        "repeated column": A[:, [1, *range(1, 32)]],
    }.get(fault, A)
    Y = camera(rng, abs(A @ X) ** 2)
    assert not calibrate(A, rng.permutation(Y) if fault == "unrelated" else Y, **settings).success.any()


@pytest.mark.slow
@pytest.mark.parametrize("imaginary", [0, 0.25])
def test_a_dark_level_does_not_hide_an_imaginary_part(imaginary):
    _, X, _, rng = light_of()
    A = rng.standard_normal((256, 32))
    result = calibrate(A, camera(rng, abs(A @ (X.real + 1j * imaginary * X.imag)) ** 2), field="real")
    assert result.success.mean() <= 0.2 if imaginary else result.success.all()


@pytest.mark.slow
def test_odd_signals_get_their_own_search_and_verdict():
    A, X, light, rng = light_of(signals=96)
    Y, mask = camera(rng, light), rng.random(light.shape) > 0.1
    mask[50:, 0], mask[:3, 1], Y[:3, 1] = False, True, 3500
    result = calibrate(A, Y, mask=mask)
    assert result.success.tolist() == [k > 0 for k in range(96)]
    assert relative_error(result.x, X)[1:].max() < 0.045
    assert result.outliers[:3, 1].all()
