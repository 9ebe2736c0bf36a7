"""What no term describes widens the error bar, and costs the success where that is no longer of use."""

import numpy as np
import pytest

from bench import scans
from bench.problems import normal, phases
from bench.wrong_models import problem
from marks import slow
from phaseless import relative_error, solve
from phaseless.operators import MultiPlane
from simulated import TINY, blind

SETTINGS = {"intensity": True, "seed": 0, "threads": 1}


def two_polarisations(share):
    rng = np.random.default_rng(0)
    A, X, other = phases(rng, (192, 12)), normal(rng, (12, 8)), normal(rng, (12, 8))
    result = solve(A, rng.poisson(50 * (abs(A @ X) ** 2 + share * abs(A @ other) ** 2)), **SETTINGS)
    return result, relative_error(result.x, 50**0.5 * X)


def test_a_second_polarisation_is_named():
    result, errors = two_polarisations(0.8)
    assert "second polarisation" in result.message
    assert (errors > 0.3).any()
    assert not result.success[errors > 0.3].any()


def test_a_faint_one_acts_as_noise():
    result, errors = two_polarisations(0.05)
    assert result.success.all()
    assert np.median(errors / result.error) < 1.5


def test_strong_white_noise_is_not_taken_for_one():
    rng = np.random.default_rng(1)
    A, X = phases(rng, (192, 12)), normal(rng, (12, 8))
    result = solve(A, abs(abs(A @ X) + 0.5 * rng.standard_normal((192, 8))), seed=0)
    assert result.success.all()
    assert "not exact" not in result.message


@pytest.mark.parametrize(("wobble", "is_useful"), [(0.01, True), (0.2, False)])
def test_light_that_changes_slowly_is_taken_for_a_smooth_phase(wobble, is_useful):
    rng = np.random.default_rng(2)
    A = MultiPlane.angular_spectrum((32, 32), [0, 8, 16, 30, 45, 60], 0.5, 1.0)
    x = scans.specimen(rng, (32, 32), 0.5)
    swell = np.multiply.outer([-1, 0.5, -0.8, 0.2, 1, 0.6], np.cos(2 * np.pi * np.arange(32) / 32))
    y = rng.poisson(1e4 * abs(A.forward(x)) ** 2 * (1 + wobble * swell[..., None]))
    result = solve(A, y, fit=(), **SETTINGS)
    assert "smoothest part of the phase" in result.message
    assert result.success == result.checks["residuals without structure"] == is_useful
    assert 0.03 < relative_error(result.x, 100 * x, axis=None) < (2 * result.error if is_useful else 2)


@pytest.mark.filterwarnings("ignore:.*are negative")
@pytest.mark.parametrize("seed", [0, slow(2)])
def test_the_bar_of_a_thick_sample_covers_its_error(seed):
    A, y, keywords, error, _ = problem("thick-sample", "scans", seed)
    result = solve(A, y, **keywords)
    assert "not exact" in result.message
    assert 0.07 < error(result)[0] < 2 * result.error


def test_the_bar_beside_a_fitted_term_is_the_scatter_of_x():
    rng = np.random.default_rng(3)
    A, x = 1.0 * (rng.random((120, 12)) < 0.5), 3 + rng.standard_normal(12)
    y = rng.poisson(20 * (A @ x) ** 2 + 2000)
    fitted = solve(A, y, fit=["background"], **SETTINGS)
    errors = [
        relative_error(solve(A, each, fit=["background"], init=fitted, **SETTINGS).x, 20**0.5 * x)
        for each in rng.poisson(20 * (A @ x) ** 2 + 2000, (6, 120))
    ]
    assert fitted.error == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.4)


def test_counting_in_the_dark_is_no_error_of_the_model():
    scan = scans.ptychography(0, **TINY, photons=30)
    result = solve(blind(scan), scan.frames, **SETTINGS)
    assert result.success
    assert "not exact" not in result.message
