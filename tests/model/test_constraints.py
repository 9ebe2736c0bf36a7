import numpy as np
import pytest

from bench.problems import normal, phases, with_noise
from phaseless import relative_error, solve

RNG = np.random.default_rng(0)
A = normal(RNG, (120, 60))
SUPPORT = np.arange(60) % 5 == 0


@pytest.mark.parametrize("method", ["auto", "saf", "saf-sweep", "saf-lbfgs", "altmin", "rrr", "vamp"])
def test_a_support_lowers_the_measurements_needed(method):
    x = normal(np.random.default_rng(1), 60) * SUPPORT
    result = solve(A[:100], abs(A[:100] @ x), method, constraint=SUPPORT, seed=0)
    assert result.success
    assert not result.x[~SUPPORT].any()
    assert relative_error(result.x, x) < 1e-8


@pytest.mark.parametrize("noise", [0, 0.05])
def test_nonnegative_fixes_the_sign(noise):
    rng = np.random.default_rng(2)
    x = np.maximum(rng.standard_normal(20), 0)
    result = solve(A[:, :20], with_noise(rng, abs(A[:, :20] @ x), noise), constraint="nonnegative", seed=0)
    assert result.success
    assert result.x.min() >= 0
    assert np.linalg.norm(result.x - x) < (1e-8 + noise) * np.linalg.norm(x)


def test_a_users_projection_works_in_the_users_units():
    x = 300 * phases(np.random.default_rng(3), 60) * SUPPORT
    y = with_noise(np.random.default_rng(4), abs(1e-3 * A @ x), 0.02)
    result = solve(1e-3 * A, y, constraint=[lambda z: 300 * np.exp(1j * np.angle(z)), SUPPORT], seed=0)
    np.testing.assert_allclose(abs(result.x), 300 * SUPPORT)
    assert relative_error(result.x, x) < 0.02
