"""Bad frames, stuck pixels and strays."""

import numpy as np
import pytest

from bench.problems import normal, phases, ptychography, specimen, with_noise
from phaseless import relative_error, solve

RNG = np.random.default_rng(0)
SCAN, OBJECT = ptychography(RNG, 24, 12), specimen(RNG, (24, 24))
COUNTS = RNG.poisson(2000 * abs(SCAN.forward(OBJECT)) ** 2).astype(float)
LIGHT = SCAN.adjoint(SCAN.forward(np.ones((24, 24)))).real


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        (np.s_[12], 0, "frame 12"),
        (np.s_[7], COUNTS[17], "frame 7"),
        (np.s_[:, 7, 9], 6e4, "pixel (7, 9)"),
        (np.s_[:, 0, 0], 0, "pixel (0, 0)"),
        (np.s_[3, 4, 5], 1e12, "1 stray measurement."),
    ],
    ids=["empty frame", "misplaced frame", "hot pixel", "dead pixel", "cosmic ray"],
)
def test_a_fault_in_a_scan_is_named_and_does_no_harm(place, value, words):
    counts, good, lit = COUNTS.copy(), np.ones(COUNTS.shape, bool), 0.3 * LIGHT.max() < LIGHT
    counts[place], good[place] = value, False
    result = solve(SCAN, counts, intensity=True, seed=0)
    oracle = solve(
        SCAN, counts, "saf-lbfgs", intensity=True, mask=good, init=2000**0.5 * OBJECT, max_iter=200
    )
    assert result.success
    assert words in result.message
    assert np.array_equal(result.outliers, ~good)
    error, least = (relative_error(each.x[lit], 2000**0.5 * OBJECT[lit]) for each in (result, oracle))
    assert error < 1.5 * least


def test_a_camera_frame_that_all_signals_share_is_named():
    A, X = phases(RNG, (160, 8)), normal(RNG, (8, 12))
    y = with_noise(RNG, abs(A @ X), 0.01)
    y[33] = 0
    result = solve(A, y, seed=0)
    assert result.success.all()
    assert "row 33" in result.message
    assert np.flatnonzero(result.outliers.any(axis=1)).tolist() == [33]


def test_only_the_signals_that_have_outliers_lose_any():
    A, X = phases(RNG, (160, 8)), normal(RNG, (8, 3))
    y = abs(A @ X)
    y[:9, 1] *= 3
    result = solve(A, y, seed=0)
    assert (result.status == "exact").all()
    assert result.outliers.sum(axis=0).tolist() == [0, 9, 0]
    assert result.misfit[1] < 1e-9 < 0.1 < result.residual[1]
    assert solve(A, y, noise="amplitude", seed=0).outliers is None


@pytest.mark.parametrize("seed", range(3))
def test_an_unknown_is_not_given_up_with_its_outlier(seed):
    rng = np.random.default_rng(seed)
    A, x = normal(rng, (160, 8)), normal(rng, 8)
    A[4:, 0], x[0] = 0, 3
    y = with_noise(rng, abs(A @ x), 0.001)
    y[0] *= 20
    result = solve(A, y, seed=0, max_iter=600)
    # Three rows are left for x[0], and with seed 1 they allow a second value, which is 0.03 of x away.
    assert not result.success or relative_error(result.x, x) < (0.04 if seed == 1 else 0.01)
