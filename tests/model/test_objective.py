import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

import phaseless
import reference
from phaseless import Objective, losses
from phaseless._base.arrays import gaussian
from phaseless.operators import CodedDiffraction

M, N = 40, 6
FORMULAS = {
    "saf": lambda u, y: reference.smoothed_amplitude(u, y, 0.5),
    losses.SmoothedAmplitude(beta=0.9): lambda u, y: reference.smoothed_amplitude(u, y, 0.9),
    "amplitude": reference.amplitude,
    "intensity": reference.intensity,
}


def problem(entries=complex, signal=complex, signals=(), seed=0):
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (M, N), entries)
    x, z, v = gaussian(rng, (3, N, *signals), signal)
    return A, abs(A @ x), z, v


def check_derivatives(objective, z, v, h=1e-6):
    (above, ahead), (below, behind) = objective(z + h * v), objective(z - h * v)
    assert np.vdot(objective(z)[1], v).real == pytest.approx((above - below) / (2 * h), rel=1e-6, abs=1e-7)
    np.testing.assert_allclose(objective.hessp(z, v), (ahead - behind) / (2 * h), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "numba"])
@pytest.mark.parametrize("loss", FORMULAS, ids=str)
@pytest.mark.parametrize("signals", [(), (1,), (2,), (5,)], ids=str)
def test_value_and_derivatives(backend, loss, signals):
    for entries, signal in (float, float), (float, complex), (complex, float), (complex, complex):
        A, y, z, v = problem(entries, signal, signals)
        good = np.random.default_rng(1).random(y.shape) < 0.8
        field = "real" if signal is float else "complex"
        objective = Objective(A, y, loss, field=field, mask=good, backend=backend)
        value, gradient = objective(z)
        assert (objective.shape, objective.dtype) == (gradient.shape, gradient.dtype) == (z.shape, z.dtype)
        assert value == pytest.approx(FORMULAS[loss](A @ z, y)[0].mean(axis=0, where=good).sum(), rel=1e-12)
        check_derivatives(objective, z, v)


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, aslinearoperator, np.ndarray.tolist])
def test_other_forms_of_a_matrix(wrap):
    A, y, z, v = problem()
    dense, wrapped = Objective(A, y), Objective(wrap(A), y)
    assert wrapped(z)[0] == pytest.approx(dense(z)[0], rel=1e-12)
    np.testing.assert_allclose(wrapped(z)[1], dense(z)[1], rtol=1e-11)
    np.testing.assert_allclose(wrapped.hessp(z, v), dense.hessp(z, v), rtol=1e-11)


@pytest.mark.parametrize("signals", [(), (3,)], ids=str)
def test_images_keep_their_shape_or_stay_flat(signals):
    rng = np.random.default_rng(0)
    masks, (z, v) = gaussian(rng, (3, 4, 5), complex), gaussian(rng, (2, 4, 5, *signals), complex)
    y = abs(gaussian(rng, (3, 4, 5, *signals), float))
    objective = Objective(CodedDiffraction(masks), y, "amplitude")
    u = np.fft.fft2(masks.reshape(3, 4, 5, *[1] * len(signals)) * z, axes=(1, 2), norm="ortho")
    value, gradient = objective(z)
    assert value == pytest.approx(reference.amplitude(u, y)[0].sum() / masks.size, rel=1e-12)
    check_derivatives(objective, z, v)
    np.testing.assert_array_equal(objective(z.ravel())[1], gradient.ravel())
    np.testing.assert_array_equal(objective.hessp(z.ravel(), v.ravel()), objective.hessp(z, v).ravel())


@pytest.mark.parametrize("junk", [np.nan, np.inf, -1.0, 1e300])
def test_values_under_the_mask_change_nothing(junk):
    A, y, z, _ = problem()
    good = np.arange(M) % 3 > 0
    clean, spoiled = Objective(A, y, mask=good)(z), Objective(A, np.where(good, y, junk), mask=good)(z)
    assert clean[0] == spoiled[0] == pytest.approx(Objective(A[good], y[good])(z)[0], rel=1e-12)
    np.testing.assert_array_equal(clean[1], spoiled[1])


def test_intensities_and_missing_values():
    A, y, z, _ = problem()
    with pytest.warns(UserWarning, match="1 of the 40 values in y are NaN"):
        objective = Objective(A, np.append(np.nan, y[1:] ** 2), intensity=True)
    np.testing.assert_allclose(objective(z)[1], Objective(A[1:], y[1:])(z)[1], rtol=1e-11)


def test_z_may_be_any_array_and_is_left_unchanged():
    A, y, _, _ = problem(np.float32, np.float32)
    objective, whole = Objective(A, y), np.arange(N)
    gradient = objective(whole.astype(np.float32))[1]
    assert gradient.dtype == np.float32
    laid = reference.layouts(whole[None].astype(np.float32))
    for z in [whole, whole.tolist(), whole + 0j, *(each[0] for each in laid.values())]:
        np.testing.assert_array_equal(objective(z)[1], gradient)
        np.testing.assert_array_equal(z, whole)


def test_results_outlive_the_next_call():
    A, y, z, v = problem()
    objective = Objective(A, y)
    gradient = objective(z)[1]
    kept = gradient.copy()
    y[:] = 0
    objective(v)
    np.testing.assert_array_equal(gradient, kept)
    np.testing.assert_array_equal(objective(z)[1], kept)


@given(st.integers(0, 999), st.sampled_from(list(FORMULAS)), st.floats(0, 7))
def test_a_global_phase_turns_the_gradient_and_the_hessian_is_symmetric(seed, loss, angle):
    A, y, z, v = problem(seed=seed)
    objective, turn, w = Objective(A, y, loss), np.exp(1j * angle), v[::-1]
    np.testing.assert_allclose(objective(turn * z)[1], turn * objective(z)[1], atol=1e-10)
    assert np.vdot(w, objective.hessp(z, v)).real == pytest.approx(np.vdot(objective.hessp(z, w), v).real)


@given(st.integers(0, 999), st.sampled_from([1e-12, 1e-3, 1e12]))
def test_the_loss_is_in_the_units_of_the_data(seed, unit):
    A, y, z, _ = problem(seed=seed)
    plain, rescaled = Objective(A, y)(z), Objective(unit * A, unit * y)(z)
    assert rescaled[0] / unit**2 == pytest.approx(plain[0], rel=1e-12)
    np.testing.assert_allclose(rescaled[1] / unit**2, plain[1], atol=1e-12)


@pytest.mark.parametrize("method", ["L-BFGS-B", "trust-ncg"])
def test_scipy_minimize_recovers_the_signal(method):
    A, x, y = phaseless.gaussian_problem(n=10, m=200, field="real", seed=1)
    objective = Objective(A, y)
    curvature = {"hessp": objective.hessp} if method == "trust-ncg" else {}
    found = minimize(objective, np.ones(10), jac=True, method=method, tol=1e-12, **curvature)
    assert phaseless.relative_error(found.x, x) < 1e-5


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"loss": "huber"}, ValueError, "loss is 'huber'"),
        ({"loss": 3}, TypeError, "loss is of type int"),
        ({"field": "quaternion"}, ValueError, "field is 'quaternion'"),
        ({"threads": 0}, ValueError, "threads is 0"),
        ({"backend": "gpu"}, ValueError, "backend is 'gpu'"),
        ({"A": np.ones((N, M))}, ValueError, "transposed"),
        ({"A": np.full((M, N), np.inf)}, ValueError, r"A\[0, 0\] is inf"),
        ({"y": np.full(M, np.inf)}, ValueError, r"y\[0\] is inf"),
        ({"mask": np.zeros(M, bool)}, ValueError, "no good measurement"),
    ],
)
def test_bad_settings_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        Objective(**{"A": np.ones((M, N)), "y": np.ones(M)} | changes)


@pytest.mark.parametrize("signals", [(), (2,)], ids=str)
def test_bad_points_are_named(signals):
    A, y, z, _ = problem(float, float, signals)
    objective = Objective(A, y)
    for bad, error, words in [
        (z[1:], ValueError, "has shape"),
        (1.0, ValueError, "has shape"),
        (z * 1j, ValueError, "is complex"),
        (z.astype(str), TypeError, "has dtype"),
    ]:
        with pytest.raises(error, match=f"z {words}"):
            objective(bad)
        with pytest.raises(error, match=f"v {words}"):
            objective.hessp(z, bad)
    assert np.isnan(objective(z * np.nan)[0])


@pytest.mark.parametrize("backend", ["auto", "numba"])
@pytest.mark.parametrize("shape", [(), (5, 1, 1), (4, 6)], ids=["level", "by frame", "by pixel"])
@pytest.mark.parametrize("loss", ["intensity", losses.Poisson(2.0), losses.Robust(0.3, beta=1e-3)], ids=str)
def test_a_known_detector(loss, shape, backend):
    rng = np.random.default_rng(0)
    operator = CodedDiffraction(gaussian(rng, (5, 4, 6), complex))
    z, v = gaussian(rng, (2, 4, 6), complex)
    gain, background = rng.uniform(0.5, 2, 5), rng.uniform(0.1, 1, shape)
    robust = isinstance(loss, losses.Robust)
    counts = np.minimum(rng.exponential(2, (5, 4, 6)) - (0 if robust else 0.5), 3)

    def expected(z):
        light = gain[:, None, None] * abs(operator.forward(z)) ** 2 + background
        if robust:
            terms = 0.045 * np.log1p((light**0.5 - counts**0.5) ** 2 / 0.09)
        elif loss == "intensity":
            terms = (light - counts) ** 2 / 4
        else:
            terms = (light - counts + (counts + 2) * np.log((counts + 2) / (light + 2))) / 4
        return np.mean(terms * ((counts < 3) | (light < 3)))

    detector = {"gain": gain, "background": background, "saturation": 3}
    value, gradient = Objective(operator, counts, loss, intensity=True, backend=backend, **detector)(z)
    assert value == pytest.approx(expected(z))
    slope = (expected(z + 1e-6 * v) - expected(z - 1e-6 * v)) / 2e-6
    assert np.vdot(gradient, v).real == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    "detector",
    [{"gain": np.ones(3)}, {"gain": -np.ones(9)}, {"background": np.ones(4)}, {"background": np.nan}],
)
def test_a_detector_of_the_wrong_shape_is_refused(detector):
    with pytest.raises(ValueError, match=next(iter(detector))):
        Objective(np.ones((9, 2)), np.ones(9), **detector)
