"""Each check has a case that only it catches: without it, the answer would be a success."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import phaseless
from bench import scans
from bench.problems import normal, phases, ptychography, sparse_signal, specimen, with_noise
from phaseless._verdict import judge
from phaseless._verdict.checks import CHECKS
from phaseless.operators import CodedDiffraction, OversampledFourier
from simulated import TINY, blind

solve = partial(phaseless.solve, seed=0, threads=1)
NAMES = [check.name for check in CHECKS]
CASES = {}


def case(name, status):
    """Of a function that solves, and the status that it ends with."""
    return lambda run: CASES.setdefault(name, (run, status))[0]


def failed(result):
    return [name for name, passed in result.checks.items() if np.any(np.equal(passed, False))]


@case("the prior obeyed", "stationary")
def a_dense_remainder(rng):
    A, x = normal(rng, (100, 12)), normal(rng, 12)
    x[0] = 0.3
    return solve(A, abs(A @ x), prior=phaseless.priors.Sparse(nonzeros=11))


@case("nowhere for an error to hide", "ambiguous")
def each_column_twice(rng):
    A, x = np.tile(normal(rng, (80, 40)), 2), sparse_signal(rng, 80, 3, "complex")
    return solve(A, abs(A @ x), prior="sparse", init=x)


@case("a prior that tells twins apart", "ambiguous")
def a_sparse_image_from_one_mask(rng):
    A, x = CodedDiffraction(phases(rng, (1, 12, 12))), sparse_signal(rng, 144, 3, "complex").reshape(12, 12)
    return solve(A, abs(A.forward(x)), prior="sparse", init=x)


@case("enough measurements", "ambiguous")
def rows_that_see_nothing(rng):
    """Where there is light, too few measurements also fit by chance."""
    return solve(np.zeros((20, 4)), np.zeros(20))


@case("an operator that can tell", "ambiguous")
def one_fourier_magnitude(rng):
    A, x = OversampledFourier(72, 320), normal(rng, 72)
    return solve(A, abs(A.forward(x)), init=x)


@case("some light", "ambiguous")
def too_much_subtracted(rng):
    with pytest.warns(UserWarning, match="negative"):
        return solve(normal(rng, (40, 4)), -rng.random(40), intensity=True)


@case("gains apart from x", "ambiguous")
def repeats_of_one_signal(rng):
    A = normal(rng, (140, 6))
    return solve(A, abs(A @ np.outer(normal(rng, 6), np.arange(1, 9))), fit="gain")


@case("no free direction", "ambiguous")
def dependent_columns(rng):
    A = normal(rng, (160, 16))
    A[:, 6] = A[:, 7] + A[:, 9]
    return solve(A, abs(A @ normal(rng, 16)))


@case("linked unknowns", "ambiguous")
def an_unknown_in_one_row(rng):
    A = normal(rng, (160, 16), "real")
    A[1:, 6] = 0
    return solve(A, abs(A @ normal(rng, 16, "real")))


@case("the right power", "stationary")
def amplitudes_as_intensities(rng):
    A = normal(rng, (400, 16))
    return solve(A, abs(A @ normal(rng, 16)), intensity=True)


@case("held-out data predicted", "stationary")
def shuffled_frames_that_meet_a_loose_tol(rng):
    scan = scans.ptychography(0, **TINY, photons=300)
    return solve(blind(scan, rng.permutation(scan.positions)), scan.frames, intensity=True, tol=0.2)


@case("the right field", "stationary")
def a_complex_signal_as_real(rng):
    A, (a, b) = normal(rng, (400, 16)), normal(rng, (2, 16), "real")
    return solve(A, abs(A @ (a + 0.2j * b)), field="real")


@case("frames the right way round", "ambiguous")
def centred_frames(rng):
    A = CodedDiffraction(phases(rng, (6, 12, 12)))
    return solve(A, np.fft.fftshift(abs(A.forward(specimen(rng, (12, 12)))), (1, 2)))


@case("residuals without structure", "stationary")
def patches_of_stray_light(rng):
    A = CodedDiffraction(phases(rng, (12, 12, 12)))
    y = abs(A.forward(normal(rng, (12, 12))))
    patches = gaussian_filter(rng.normal(size=y.shape), (0, 1.5, 1.5), mode="wrap")
    return solve(A, abs(y + 0.32 * y.mean() * patches / patches.std()), fit=(), noise="amplitude")


@case("most of y explained", "stationary")
def more_noise_than_contrast(rng):
    A = normal(rng, (600, 6))
    return solve(A, with_noise(rng, abs(A @ normal(rng, 6)), 0.55))


@case("no hidden outliers", "stationary")
def heavy_tails(rng):
    A = normal(rng, (400, 32))
    y = abs(A @ normal(rng, 32))
    return solve(A, abs(y + 0.2 * y.mean() * rng.laplace(size=400)), noise="amplitude")


@case("no light lost", "ambiguous")
def a_pixel_that_only_a_bad_frame_sees(rng):
    masks = phases(rng, (8, 10, 10))
    masks[0, 4, 4], masks[1:, 4, 4] = 3, 0
    A = CodedDiffraction(masks)
    y = abs(A.forward(normal(rng, (10, 10))))
    y[0] = 8 * rng.random((10, 10))
    return solve(A, y)


@case("better than chance", "ambiguous")
def a_loose_tol_with_little_to_spare(rng):
    A, x = normal(rng, (20, 8)), normal(rng, 8)
    return solve(A, with_noise(rng, abs(A @ x), 0.03), init=x, tol=0.1)


@case("signal above noise", "ambiguous")
def a_weak_column(rng):
    A = normal(rng, (200, 16))
    A[:, 6] *= 0.003
    return solve(A, with_noise(rng, abs(A @ normal(rng, 16)), 0.05))


@case("no mirror twin", "ambiguous")
def symmetric_masks(rng):
    masks, x = rng.normal(size=(10, 10, 10)), normal(rng, (10, 10))
    A = CodedDiffraction(masks + masks[:, ::-1, ::-1])
    return solve(A, abs(A.forward(x)), init=x)


@case("no unlinked part", "ambiguous")
def an_opaque_bar(rng):
    A, x = ptychography(rng, 32, 8), 1 + rng.random((32, 32))
    x[:, 12:20] = 0
    return solve(A, abs(A.forward(x)), field="real", init=x * (A.adjoint(A.forward(x)) != 0))


@case("no rival", "ambiguous")
def fourier_rows(rng):
    A = np.fft.fft(np.eye(64))[:, :8]
    return solve(A, abs(A @ normal(rng, 8)))


@case("agreement", "stationary")
def a_lone_descent(rng):
    A = normal(rng, (80, 8))
    return solve(A, with_noise(rng, abs(A @ normal(rng, 8)), 0.05), "saf-lbfgs")


def test_every_check_has_a_case():
    assert list(CASES) == NAMES


@pytest.mark.parametrize("name", CASES)
def test_only_this_check_catches_its_case(name, monkeypatch):
    (run, status), cases = CASES[name], []

    def keep(case):
        cases.append(replace(case, status=case.status.copy(), error=case.error.copy()))
        return judge.judge(case)

    monkeypatch.setattr("phaseless._engine.pipeline.judge", keep)
    result = run(np.random.default_rng(0))
    assert failed(result) == [name]
    assert np.all(result.status == status)
    assert list(result.checks) == NAMES

    monkeypatch.setattr(judge, "CHECKS", [check for check in CHECKS if check.name != name])
    for each in cases:
        if name == "agreement":  # it only reports the search's own vote, so that has to go too
            each.status[:] = "fitted"
        with np.errstate(all="ignore"):  # as in a solve
            assert set(judge.judge(each).status) <= {"exact", "fitted"}


def test_each_support_that_could_have_been_chosen_is_another_chance():
    rng = np.random.default_rng(0)
    A, x = normal(rng, (32, 2000), "real"), 1.0 * (np.arange(2000) % 200 == 0)
    y = abs(A @ x) * (1 + 0.015 * rng.normal(size=32))
    assert failed(solve(A, y, prior=phaseless.priors.Sparse(nonzeros=10), init=x, tol=0.03)) == [
        "the prior obeyed"
    ]


def test_a_fitted_parameter_uses_up_a_measurement():
    rng = np.random.default_rng(0)
    A, x = normal(rng, (17, 8)), normal(rng, 8)
    assert solve(A, abs(A @ x), init=x).success
    assert failed(solve(A, abs(A @ x), init=x, fit="background")) == ["enough measurements"]
