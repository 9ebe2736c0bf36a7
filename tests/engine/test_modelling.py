"""What `solve` fits beside x, by itself and on request. Small, seeded versions of bench/detectors.py."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from bench import detectors, faults
from bench.problems import normal, phases, ptychography, specimen, with_noise
from marks import slow
from phaseless import gaussian_problem, relative_error, solve
from phaseless._engine import pipeline
from phaseless._maps.counts import Counts
from phaseless._model import measurements
from phaseless.operators import CodedDiffraction, MultiPlane, Ptychography

RNG = np.random.default_rng(0)
A, X = phases(RNG, (240, 12)), normal(RNG, (12, 8))
LIGHT = abs(A @ X) ** 2
MASKS, IMAGE = CodedDiffraction(phases(RNG, (12, 8, 8))), specimen(RNG, (8, 8))
FRAMES = abs(MASKS.forward(IMAGE)) ** 2


def counted(light):
    return np.random.default_rng(1).poisson(light)


@pytest.mark.parametrize("trials", [1, slow(2)])
@pytest.mark.parametrize("case", detectors.CASES)
def test_with_no_options_it_comes_near_an_oracle(case, trials):
    row = detectors.summary(case, [detectors.trial(case, seed) for seed in range(trials)])
    assert row["success, %"] == 100
    assert row["exact, %"] == 100 if "no noise" in case else row["over the oracle's"] < 1.4
    if case.startswith("noise of"):
        assert row["model changed, %"] == 0


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_a_dark_level_is_fitted_named_and_predicted(backend):
    counts = counted(100 * LIGHT) + 900
    result = solve(A, counts, intensity=True, seed=0, backend=backend)
    assert result.success.all()
    np.testing.assert_allclose(result.model.background, 900, rtol=0.03)
    assert "a background of 90" in result.message or "a background of 89" in result.message
    assert result.outliers is result.model.gain is None

    def distance(predicted):
        return np.linalg.norm(predicted**0.5 - counts**0.5, axis=0) / np.linalg.norm(counts**0.5, axis=0)

    np.testing.assert_allclose(result.misfit, distance(result.predict(A)), rtol=1e-6)
    np.testing.assert_allclose(result.residual, distance(abs(A @ result.x) ** 2), rtol=1e-6)
    assert pickle.loads(pickle.dumps(result)).predict(A[:5], new=True) == pytest.approx(result.predict(A)[:5])


def test_a_mode_that_imitates_the_dark_level_does_not_win():
    rng = np.random.default_rng(0)
    mirrors = rng.random((240, 12)) < 0.5
    result = solve(
        mirrors, counted(50 * abs(mirrors @ X) ** 2) + 100, intensity=True, field="complex", seed=0
    )
    assert result.success.all()
    assert relative_error(result.x, 50**0.5 * X, conjugate=True).max() < 0.1


def test_the_released_model_can_be_asked_for():
    y = np.sqrt(LIGHT[:, 0] + 3)
    result = solve(A, y, fit=(), noise="amplitude", seed=0)
    assert (result.model.noise, result.model.background, result.outliers) == ("amplitude", None, None)
    assert result.misfit == result.residual > 0.05
    np.testing.assert_allclose(result.predict(A), abs(A @ result.x))


def test_published_methods_stay_as_published_unless_asked():
    y = np.sqrt(LIGHT[:, 0] + 3)
    assert solve(A, y, "saf-lbfgs", seed=0).model.background is None
    assert solve(A, y, "saf-lbfgs", fit=["background"], seed=0).model.background == pytest.approx(3)


def test_gains_of_rows_are_shared_by_later_chunks(monkeypatch):
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", 1)
    signals, data = normal(np.random.default_rng(2), (12, 64)), faults.gains(0.2)
    spoiled = data(np.random.default_rng(3), abs(A @ signals), 0)
    result = solve(A, spoiled.y, seed=0)
    assert result.success.all()
    np.testing.assert_allclose(result.model.gain, spoiled.gain[:, 0], rtol=1e-6)
    assert relative_error(result.x, signals).max() < 1e-6
    np.testing.assert_allclose(result.predict(A), spoiled.y, atol=1e-5)
    np.testing.assert_allclose(result.predict(A[:7], new=True), abs(A[:7] @ signals), atol=1e-5)
    with pytest.raises(ValueError, match="new=True"):
        result.predict(A[:7])


def test_one_long_exposure_is_a_gain_and_no_outlier():
    gain = np.where(np.arange(12) == 4, 5.0, 1.0)
    result = solve(MASKS, counted(1e4 * gain[:, None, None] * FRAMES), intensity=True, seed=0)
    assert result.success
    assert result.outliers is None
    np.testing.assert_allclose(result.model.gain, gain / gain.mean(), rtol=0.01)


@pytest.mark.parametrize("shape", [(12, 1, 1), (8, 8)], ids=["by frame", "by pixel"])
def test_backgrounds_of_frames_and_pixels(shape):
    background = np.random.default_rng(2).uniform(0.1, 0.6, shape)
    result = solve(MASKS, counted(1e6 * (FRAMES + background)) / 1e6, intensity=True, seed=0)
    assert result.success
    np.testing.assert_allclose(result.model.background, background, atol=0.01)
    np.testing.assert_allclose(result.predict(MASKS), FRAMES + background, atol=0.02)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_a_reference_fixes_the_phase(store):
    result = solve(store(A), abs(A @ X + 2), fit=["reference"], seed=0)
    assert (result.status == "exact").all()
    np.testing.assert_allclose(result.x, X, atol=1e-7)
    np.testing.assert_allclose(result.model.reference, 2)
    np.testing.assert_allclose(result.predict(store(A)), abs(A @ X + 2), atol=1e-7)


def test_a_modulators_response():
    y = abs((A + 0.05j * A**2 + 0.08 * A.conj()) @ X + 1)
    result = solve(A, y, fit=["reference", "response"], seed=0)
    assert (result.status == "exact").all()
    np.testing.assert_allclose(result.model.response, [0, 0.08, 0.05j, 0], atol=1e-7)
    np.testing.assert_allclose(result.predict(A, new=True), y, atol=1e-6)


@pytest.mark.parametrize("told", [False, True])
def test_saturated_values_count_as_at_least_this(told):
    top = np.quantile(LIGHT[:, 0], 0.4 if told else 0.8)
    result = solve(A, np.minimum(LIGHT[:, 0], top), intensity=True, saturation=top if told else None, seed=0)
    assert result.success
    assert "at least this" in result.message
    assert relative_error(result.x, X[:, 0]) < 1e-7


def test_sparse_counts_do_not_collapse_x():
    rng = np.random.default_rng(0)
    patterns, x = phases(rng, (5000, 8)), normal(rng, 8) * 0.12
    result = solve(patterns, counted(abs(patterns @ x) ** 2), intensity=True, seed=0)
    assert (result.status, result.model.noise) == ("fitted", "poisson")
    assert relative_error(result.x, x) < 0.2


@pytest.mark.slow
def test_sparse_counts_of_nothing_are_no_success():
    rng = np.random.default_rng(0)
    patterns = phases(rng, (5000, 8))
    assert not solve(patterns, rng.poisson(0.1, 5000), intensity=True, seed=0, max_iter=300).success


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", ["auto", "poisson", "intensity"])
def test_negative_intensities_are_used(noise):
    y = LIGHT[:, 0] + 3 * np.random.default_rng(0).standard_normal(240)
    result = solve(A, y, intensity=True, noise=noise, seed=0)
    assert result.success
    assert relative_error(result.x, X[:, 0]) < 0.07


@settings(max_examples=4)
@given(st.integers(-12, 12), st.integers(0, 99))
def test_the_model_is_found_in_any_units(exponent, seed):
    unit, rng = 10.0**exponent, np.random.default_rng(seed)
    y = np.sqrt(LIGHT[:, 0] + 4)
    y[rng.choice(240, 5, replace=False)] = 1e3
    result = solve(A, unit * y, seed=seed)
    assert result.status == "exact"
    assert result.model.background == pytest.approx(4 * unit**2)
    assert np.array_equal(result.outliers, y == 1e3)


def test_a_streamed_scan_gets_the_same_model(monkeypatch):
    counts = counted(300 * FRAMES + 100).astype(np.uint16)
    counts[:, 2, 3] = 60000
    held = solve(MASKS, counts, intensity=True, seed=0)
    monkeypatch.setattr(measurements, "_STREAM_FROM", 0)
    streamed = solve(MASKS, counts, intensity=True, seed=0)
    assert streamed.success
    assert np.array_equal(streamed.outliers, counts == 60000)
    assert streamed.model.background == pytest.approx(held.model.background, rel=0.02)
    assert relative_error(streamed.x, held.x, axis=None) < 0.2 * held.error


@pytest.mark.parametrize(
    ("matrix", "arguments", "words"),
    [
        (A, {"fit": ["gain"]}, "one measurement"),
        (A, {"fit": ["probe"]}, "probe"),
        (A, {"fit": ["dark"]}, "a name in fit"),
        (A, {"fit": None}, "fit is"),
        (A, {"noise": "white"}, "noise is"),
        (A, {"saturation": -1}, "saturation is"),
        (A.real, {"fit": ["response"]}, "complex matrix"),
        (A.real, {"fit": ["reference"], "constraint": "nonnegative"}, "only a support"),
        (MASKS, {"fit": ["reference"]}, "as a matrix"),
    ],
)
def test_what_cannot_be_fitted_is_named(matrix, arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(matrix, FRAMES if matrix is MASKS else LIGHT[:, 0], **arguments)


@pytest.mark.parametrize("field", ["real", "complex"])
def test_a_noisy_fit_costs_little_more_than_a_clean_one(field):
    matrix, x, y = gaussian_problem(200, 1600, field, seed=0)
    clean, noisy = (
        solve(matrix, with_noise(np.random.default_rng(0), y, level), seed=0) for level in (0, 0.01)
    )
    assert noisy.status == "fitted"
    assert noisy.passes < 3 * clean.passes
    assert noisy.error == pytest.approx(relative_error(noisy.x, x), rel=0.25)
    polished = solve(matrix, with_noise(np.random.default_rng(0), y, 0.01), tol=1e-9, seed=0)
    assert polished.passes > noisy.passes
    assert relative_error(noisy.x, polished.x) < 0.15 * noisy.error


def test_gains_are_not_fitted_to_repeats_of_one_signal():
    y = faults.gains(0.3)(np.random.default_rng(0), np.tile(abs(A @ X[:, :1]), 8), 0.002).y
    result = solve(A, y, seed=0)
    assert result.model.gain is None
    assert (relative_error(result.x[:, 0], X[:, 0]) < 2 * result.error).all()
    assert not solve(A, y, fit=["gain"], seed=0, max_iter=300).success.any()


def test_a_dark_first_chunk_does_not_decide_the_gains(monkeypatch):
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", 1)
    signals = normal(np.random.default_rng(2), (12, 64)) * (np.arange(64) >= 32)
    data = faults.gains(0.2)(np.random.default_rng(3), abs(A @ signals), 0)
    np.testing.assert_allclose(solve(A, data.y, seed=0).model.gain, data.gain[:, 0], rtol=1e-6)
    with pytest.raises(ValueError, match="one signal at a time"):
        solve(A, data.y, "kaczmarz", fit=["gain"])


def test_a_dark_level_under_a_bright_field():
    rng, f = np.random.default_rng(1), np.fft.fftfreq(16)
    planes = MultiPlane(np.exp(1j * np.multiply.outer([5, 19, 42, 75], f[:, None] ** 2 + f**2)))
    x = 1 + 0.1 * normal(rng, (16, 16))
    y = abs(planes.forward(x)) ** 2 + 0.5 + 0.003 * rng.standard_normal((4, 16, 16))
    result = solve(planes, y, intensity=True, seed=0)
    assert result.model.background == pytest.approx(0.5, abs=0.1)
    assert relative_error(result.x, x, axis=None) < 0.07  # 0.23 without the level


def test_a_users_operator_has_frames_too():
    own = SimpleNamespace(
        input_shape=(8, 8), output_shape=(12, 8, 8), forward=MASKS.forward, adjoint=MASKS.adjoint
    )
    data = faults.gains(0.1)(np.random.default_rng(0), FRAMES**0.5, 0)
    np.testing.assert_allclose(solve(own, data.y, seed=0).model.gain, data.gain.ravel(), rtol=1e-6)


def test_a_pixel_stuck_at_the_ceiling_is_an_outlier():
    top, y = 3 * LIGHT[:, 0].max(), LIGHT[:, 0].copy()
    y[:5] = top
    result = solve(A, y, intensity=True, saturation=top, seed=0)
    assert np.array_equal(result.outliers, y == top)
    assert relative_error(result.x, X[:, 0]) < 1e-8


@pytest.mark.filterwarnings("ignore:.*negative")
def test_data_that_are_all_negative_are_not_darkness():
    result = solve(A, LIGHT[:, 0] - 1e3, intensity=True, seed=0)
    assert not result.success
    assert "subtracted" in result.message


def test_a_solve_does_not_load_a_scan_that_it_can_stream(monkeypatch):
    monkeypatch.setattr(measurements, "_STREAM_FROM", 0)
    monkeypatch.setattr(Counts, "whole", lambda _: pytest.fail("the scan was loaded"))
    rng = np.random.default_rng(0)
    probe, x = ptychography(rng, 16, 16)._probe, specimen(rng, (32, 32))
    scan = Ptychography(probe, rng.integers(17, size=(100, 2)), (32, 32))
    counts = rng.poisson(1000 * abs(scan.forward(x)) ** 2).astype(np.uint16)
    assert solve(scan, counts, intensity=True, seed=0).success
