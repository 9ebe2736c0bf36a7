"""A detector's blur and gamma, and a modulator's reference: found where they are, and nowhere else."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import aslinearoperator

from bench import scans
from bench.problems import normal, phases
from marks import slow
from phaseless import Solver, priors, relative_error, solve
from phaseless._engine import pipeline
from phaseless._maps.readout import Readout, spread_of
from phaseless._model import measurements
from phaseless.operators import CodedDiffraction, MultiPlane, OversampledFourier, Ptychography
from simulated import TINY, blind

SETTINGS = {"intensity": True, "seed": 0, "threads": 1}


def error(found, truth):
    """Up to a complex factor, since a gamma leaves the size of x open."""
    return np.sqrt(1 - abs(np.vdot(found, truth)) ** 2 / (np.vdot(found, found) * np.vdot(truth, truth)).real)


def recorded(A, x, rng, blur=0, gamma=1, photons=3000):
    light = abs(A.forward(x)) ** 2
    light = gaussian_filter(light, (0, *[blur] * (light.ndim - 1)), mode="wrap")
    return rng.poisson(photons * (light / light.mean()) ** gamma)


def masks(rng, shape=(16, 16)):
    return CodedDiffraction(phases(rng, (8, *shape))), normal(rng, shape)


def planes(rng):
    A = MultiPlane.angular_spectrum((24, 24), [5, 15, 30, 50, 80, 120], 0.5, 1.0)
    return A, scans.specimen(rng, (24, 24)) * (1 + 0.2 * normal(rng, (24, 24)))


@pytest.mark.parametrize("shape", [(7,), (6, 9), (300, 5), (4, 5, 6)])
@pytest.mark.parametrize("width", [0.3, 0.7, 2.0])
def test_the_readout_is_a_gaussian_filter_and_a_power(shape, width):
    light = np.random.default_rng(0).random((2, 3, *shape))
    expected = gaussian_filter(light, width, mode="wrap", axes=range(2, light.ndim), truncate=8)
    found = Readout(spread_of(width), 0.8, 5.0)(light, np.ones(2))
    np.testing.assert_allclose(found, 5 * (expected / 5) ** 0.8, 1e-4)


@pytest.mark.parametrize(
    ("make", "blur", "gamma"),
    [(masks, 0.5, 1), (masks, 0, 0.45), (planes, 0.5, 1), slow(planes, 0, 0.8), slow(masks, 0.6, 0.8)],
)
def test_what_the_detector_does_is_found(make, blur, gamma):
    rng = np.random.default_rng(1)
    A, x = make(rng)
    y = recorded(A, x, rng, blur, gamma)
    result, plain = solve(A, y, **SETTINGS), solve(A, y, fit=(), noise="amplitude", max_iter=60, **SETTINGS)
    assert result.success, result.message
    assert result.model.blur == (pytest.approx(blur, abs=0.03) if blur else None)
    assert result.model.gamma == (pytest.approx(gamma, abs=0.02) if gamma != 1 else None)
    assert error(result.x, x) < min(1.5 * result.error, error(plain.x, x) / 2)
    predicted = pickle.loads(pickle.dumps(result)).predict(A)
    assert np.std((y - predicted) / np.sqrt(predicted)) < 1


@pytest.mark.parametrize("make", [masks, planes])
@pytest.mark.parametrize("photons", [slow(30), 3000, slow(1e6)])
def test_a_true_detector_gets_no_term(make, photons):
    rng = np.random.default_rng(2)
    A, x = make(rng)
    result = solve(A, recorded(A, x, rng, photons=photons), **SETTINGS)
    assert result.success
    assert result.model.blur is result.model.gamma is None
    assert "not exact" not in result.message


@pytest.mark.parametrize(
    ("shape", "backend", "dtype"),
    [
        ((8, 8), "auto", "u2"),
        ((64,), "auto", "f4"),
        slow((7, 9), "numba", "f8"),
        slow((4, 4, 4), "auto", "i4"),
    ],
)
def test_both_on_request_however_y_is_stored(shape, backend, dtype, monkeypatch):
    monkeypatch.setattr(measurements, "_STREAM_FROM", 0)
    rng = np.random.default_rng(3)
    A, x = masks(rng, shape)
    y, good = recorded(A, x, rng, 0.45, 0.85).astype(dtype), rng.random(A.output_shape) > 0.05
    result = solve(A, y * good, mask=good, fit=["blur", "gamma"], backend=backend, **SETTINGS)
    assert result.success, result.message
    np.testing.assert_allclose([result.model.blur, result.model.gamma], [0.45, 0.85], atol=0.02)
    assert error(result.x, x) < 0.04


@pytest.mark.parametrize("form", [np.asarray, slow(scipy.sparse.csr_array), slow(aslinearoperator)])
def test_signals_share_a_gamma_and_keep_their_relative_sizes(form, monkeypatch):
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", 1)
    rng = np.random.default_rng(4)
    A, X = phases(rng, (128, 8)), normal(rng, (8, 40)) * rng.uniform(0.5, 2, 40)
    y = rng.poisson(2000 * abs(A @ X) ** 1.4)
    result = solve(form(A), y, **SETTINGS)
    assert result.success.all()
    assert result.model.gamma == pytest.approx(0.7, abs=0.01)
    assert np.ptp(np.log(np.linalg.norm(result.x, axis=0) / np.linalg.norm(X, axis=0))) < 0.06
    assert np.median(abs(result.predict(form(A)) / y - 1)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_a_scan_takes_both(known):
    scan = scans.ptychography(0, **TINY, photons=None)
    A = Ptychography(scan.probe, scan.positions, scan.x.shape, centered=True)
    y = recorded(A, scan.x, np.random.default_rng(5), 0.5, 0.8)
    A = A if known else blind(scan)
    result = solve(A, y, fit=["auto", "blur", "gamma"], **SETTINGS)
    assert result.success, result.message
    assert 0.77 < result.model.gamma < (0.83 if known else 0.99)  # a probe's modes can imitate much of it
    assert result.model.blur == pytest.approx(0.5, abs=0.1)
    assert np.linalg.norm(result.predict(A) ** 0.5 - y**0.5) < 1.2 * result.misfit * y.sum() ** 0.5


def test_what_does_not_go_with_them_is_refused():
    rng = np.random.default_rng(6)
    with pytest.raises(ValueError, match="needs frames"):
        solve(phases(rng, (40, 4)), rng.random(40), fit=["blur"])
    A, x = masks(rng)
    with pytest.raises(ValueError, match="only a background and the gains"):
        solve(A, abs(A.forward(x)), fit=["gamma"], prior=priors.TotalVariation())


@pytest.mark.parametrize(("signals", "size"), [(1, 0.5), (1, 4), (12, 2), slow(3, 12)])
def test_a_reference_is_found(signals, size):
    rng = np.random.default_rng(7)
    A, X = phases(rng, (192, 12)), normal(rng, (12, signals))
    y = rng.poisson(300 * abs(A @ X + size) ** 2)
    solver = Solver(A, **SETTINGS)
    result = solver.solve(y)
    assert result.success.all()
    np.testing.assert_allclose(result.model.reference, 300**0.5 * size, 0.1)
    assert relative_error(result.x, 300**0.5 * X).max() < 0.03
    assert solver.solve(rng.poisson(300 * abs(A @ X) ** 2)).model.reference is None


def test_longer_exposures_of_dim_frames_do_not_set_the_size_of_x():
    rng = np.random.default_rng(8)
    corners, window = 2 * np.indices((7, 7)).reshape(2, -1).T, np.outer(*2 * [np.hanning(10)[1:-1]])
    A, x = Ptychography(window * phases(rng, (8, 8)), corners, (20, 20)), normal(rng, (20, 20))
    x[8:12, 8:12] *= 8
    light = 1e4 * abs(A.forward(x)) ** 2
    exposure = np.where(light.sum(axis=(1, 2)) < 0.2 * light.sum(axis=(1, 2)).max(), 8, 1)
    y = rng.poisson(light * exposure[:, None, None])
    result = solve(A, y, init=100 * x, fit=["gain"], **SETTINGS)
    np.testing.assert_allclose(result.model.gain, exposure, 0.1)


@pytest.mark.filterwarnings("ignore:.*are negative")
@pytest.mark.parametrize("marker", [-1, slow(0), slow(2**31 - 2)])
def test_a_gap_across_the_planes_is_left_out(marker):
    rng = np.random.default_rng(9)
    A, x = planes(rng)
    y = recorded(A, x, rng)
    y[:, 9:11] = marker
    result = solve(A, y, **SETTINGS)
    assert result.success, result.message
    assert result.outliers[:, 9:11].all()
    assert error(result.x, x) < 0.03


def test_the_bar_is_that_of_x_however_strong_the_reference():
    rng = np.random.default_rng(10)
    A, x = phases(rng, (192, 12)), normal(rng, 12) / 5
    result = solve(A, rng.poisson(3 * abs(A @ x + 10) ** 2), fit=["reference"], **SETTINGS)
    assert 0.5 < relative_error(result.x, 3**0.5 * x) / result.error < 2


def test_a_projection_rules_out_a_reference():
    rng = np.random.default_rng(11)
    A, x = phases(rng, (192, 12)), rng.random(12)
    result = solve(A, abs(A @ x + 0.1), constraint="nonnegative", seed=0)
    assert result.success
    assert result.model.reference is None


def test_a_single_frame_is_blurred_along_both_axes():
    rng = np.random.default_rng(12)
    A, x = OversampledFourier((6, 6), (18, 18)), normal(rng, (6, 6))
    y = gaussian_filter(abs(A.forward(x)) ** 2, 0.5, mode="wrap")
    y[3, 4] *= 100
    result = solve(A, y, init=x, fit=["blur"], **SETTINGS)
    assert result.model.blur == pytest.approx(0.5, abs=0.01)
    assert result.outliers[3, 4]


def test_a_chunk_that_is_mostly_dark_still_decides_the_gamma(monkeypatch):
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", 1)
    rng = np.random.default_rng(13)
    A, X = phases(rng, (96, 6)), normal(rng, (6, 40))
    X[:, :14], X[:, 20:] = 0, 3 * X[:, 20:]
    y = abs(A @ X) ** 1.6
    np.testing.assert_allclose(solve(A, y, **SETTINGS).predict(A), y, atol=1e-4 * y.max())
