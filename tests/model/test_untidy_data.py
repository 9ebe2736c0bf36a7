"""Data as laboratories have it."""

import numpy as np
import pytest

from phaseless import gaussian_problem, relative_error, solve

A, X, Y = gaussian_problem(20, 200, seed=0)


def test_nan_is_missing_and_counted_once():
    y = Y.copy()
    y[:7] = np.nan
    with pytest.warns(UserWarning, match="7 of the 200 values in y are NaN") as caught:
        result = solve(A, y, seed=0)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert result.success
    assert relative_error(result.x, X) < 1e-8


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("junk", [np.nan, np.inf, -5.0, 1e300])
def test_values_under_the_mask_change_nothing(junk):
    good = np.arange(200) % 9 > 0
    expected = solve(A, Y, mask=good, seed=0).x
    y = np.where(good, Y, junk)
    assert np.array_equal(solve(A, y, mask=good, seed=0).x, expected)
    assert np.array_equal(solve(A, np.ma.array(y, mask=~good), seed=0).x, expected)


@pytest.mark.parametrize("settings", [{"noise": "amplitude", "fit": ()}, {"method": "saf-lbfgs"}])
def test_negative_intensities_are_clipped_for_a_model_of_amplitudes(settings):
    intensity = Y**2 - 2
    with pytest.warns(UserWarning, match=f"{np.sum(intensity < 0)} of .* negative") as caught:
        result = solve(A, intensity, intensity=True, seed=0, **settings)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert np.array_equal(result.x, solve(A, np.maximum(intensity, 0), intensity=True, seed=0, **settings).x)


@pytest.mark.filterwarnings("error")
def test_negative_intensities_show_that_too_much_was_subtracted():
    result = solve(A, Y**2 - 2, intensity=True, seed=0)
    assert result.status == "exact"
    assert result.model.background == pytest.approx(-2)
    assert relative_error(result.x, X) < 1e-8


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_integers_do_not_overflow_and_saturation_is_pointed_out(dtype):
    top = np.iinfo(dtype).max
    gain = top / Y.max()
    with pytest.warns(UserWarning, match="1 of .* largest uint.*mask="):
        result = solve(A, np.round(gain * Y).astype(dtype), seed=0)
    assert result.status == "fitted"
    assert relative_error(result.x, gain * X) < 2 / top


def test_dark_and_bright_signals_leave_the_others_unharmed():
    signals = np.stack([X, 0 * X, 1000 * X[::-1], X.conj()], axis=1)
    result = solve(A, abs(A @ signals), seed=0)
    assert result.success.all()
    assert not result.x[:, 1].any()
    assert relative_error(result.x, signals).max() < 1e-8


@pytest.mark.parametrize("method", ["auto", "saf", "saf-lbfgs", "twf", "paf", "rrr", "vamp"])
def test_zero_rows_and_zero_measurements(method):
    zeroed = A * (np.arange(200) % 20 > 0)[:, None]
    result = solve(zeroed, abs(zeroed @ X), method, seed=0)
    assert result.success
    assert relative_error(result.x, X) < 1e-8


def test_zero_as_the_start():
    assert solve(A, Y, init=0 * X, seed=0).success
    stuck = solve(A, Y, "saf", init=0 * X)
    assert (stuck.status, stuck.residual) == ("stationary", pytest.approx(1))


def test_a_matrix_of_zeros_determines_nothing():
    result = solve(0 * A, Y, seed=0)
    assert result.status == "ambiguous"
    assert not result.x.any()


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_units_do_not_matter(dtype, noise):
    y = gaussian_problem(20, 200, noise=noise, seed=0)[2]
    plain = solve(A.astype(dtype), y, seed=0)
    for a_unit in (1e-12, 1e12):
        for y_unit in (1e-12, 1e12):
            result = solve((a_unit * A).astype(dtype), y_unit * y, seed=0)
            assert result.status == plain.status
            assert relative_error(result.x.astype(complex) * a_unit / y_unit, plain.x) < 1e-3


def test_intensities_passed_as_amplitudes_get_a_hint():
    result = solve(A, Y**2, seed=0)
    assert not result.success
    assert "intensity=True" in result.message


def test_a_complex_signal_solved_as_real_gets_a_hint():
    result = solve(A.real, abs(A.real @ X), seed=0)
    assert not result.success
    assert 'field="complex"' in result.message


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("field", ["real", "complex"])
def test_one_unknown(m, field):
    column, x, y = gaussian_problem(1, m, field, seed=0)
    result = solve(column, y, threads=4, seed=0)
    assert result.success
    assert relative_error(result.x, x) < 1e-9
