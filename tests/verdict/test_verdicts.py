"""A wrong answer is never a success, and a right one nearly always is."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from bench import verdicts
from bench.problems import MATRICES, normal, with_noise
from marks import slow
from phaseless import gaussian_problem, relative_error, solve
from phaseless.methods import SAFLBFGS
from phaseless.operators import CodedDiffraction, MultiPlane, OversampledFourier

FIELDS = ["real", "complex"]


@pytest.mark.parametrize(("field", "m"), [("real", 10), ("real", 16), ("complex", 20), ("complex", 31)])
@pytest.mark.parametrize("method", ["auto", "saf-lbfgs"])
def test_too_few_measurements(field, m, method):
    A, _, y = gaussian_problem(16, m, field, seed=0)
    result = solve(A, y, method, seed=0)
    assert result.status == "ambiguous"
    assert "too few" in result.message


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("method", ["auto", "saf"])
def test_dependent_columns(dtype, noise, method):
    rng = np.random.default_rng(0)
    A, x, _ = gaussian_problem(40, 400, "complex" if dtype[0] == "c" else "real", seed=0)
    A[:, -1] = A[:, :20] @ rng.standard_normal(20) / 4
    result = solve(A.astype(dtype), with_noise(rng, abs(A @ x), noise), method, seed=0)
    assert result.status == "ambiguous"
    assert "dependent columns" in result.message


@pytest.mark.parametrize("field", FIELDS)
def test_repeated_and_rescaled_rows_count_once(field):
    n = 12
    A, x, _ = gaussian_problem(n, n if field == "real" else 2 * n - 1, field, seed=0)
    A = np.concatenate([A * factor for factor in (1, -2, 0.3, 5, 1, 1, 7, 2)])
    assert solve(A, abs(A @ x), seed=0).status == "ambiguous"


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_unlinked_groups_have_a_phase_each(field, store):
    rng = np.random.default_rng(0)
    A = scipy.linalg.block_diag(*normal(rng, (2, 120, 10), field))
    result = solve(store(A), abs(A @ normal(rng, 20, field)), seed=0)
    assert result.residual < 1e-9
    assert result.status == "ambiguous"


def test_an_unknown_in_a_single_row_has_two_values():
    A, x, _ = gaussian_problem(10, 100, "real", seed=0)
    A[1:, 3] = 0
    assert solve(A, abs(A @ x), seed=0).status == "ambiguous"


def test_a_mask_can_make_columns_dependent_for_one_signal_alone():
    rng = np.random.default_rng(0)
    A, X = normal(rng, (240, 12)), normal(rng, (12, 5))
    A[:200, 0] = A[:200, 1]
    mask = np.ones((240, 5), bool)
    mask[200:, 2] = False
    result = solve(A, abs(A @ X), mask=mask, seed=0)
    assert result.status.tolist() == ["exact", "exact", "ambiguous", "exact", "exact"]


def test_equal_magnitudes_could_be_any_one_input():
    A = MATRICES["phase-only patterns"](np.random.default_rng(0), 80, 8)
    assert not solve(A, abs(A[:, 3]), seed=0).success


def test_operators_that_cannot_determine_x():
    rng = np.random.default_rng(0)
    x = normal(rng, 12)
    for operator in (OversampledFourier(12, 64), CodedDiffraction(np.tile(normal(rng, 12), (6, 1)))):
        assert solve(operator, abs(operator.forward(x)), seed=0).status == "ambiguous"


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: CodedDiffraction(np.exp(2j * np.pi * rng.random((2, 8)))),
        lambda rng: MultiPlane(np.exp(2j * np.pi * rng.random((2, 8)))),
        lambda rng: np.concatenate(np.linalg.qr(normal(rng, (2, 8, 8))).Q),
    ],
    ids=["masks", "planes", "random bases"],
)
def test_two_exposures_of_equal_energy_are_too_few(make):
    rng = np.random.default_rng(0)
    A, x = make(rng), normal(rng, 8)
    result = solve(A, abs(A @ x if isinstance(A, np.ndarray) else A.forward(x)), seed=0)
    assert result.status == "ambiguous"
    assert "too few" in result.message


def test_small_masks_that_share_a_symmetry():
    rng = np.random.default_rng(0)
    half = normal(rng, (6, 4), "real")
    operator = CodedDiffraction(np.hstack([half, half[:, ::-1]]))  # blind to the conjugate mirror image
    result = solve(operator, abs(operator.forward(normal(rng, 8))), seed=0)
    assert result.status == "ambiguous"
    assert "symmetry" in result.message


@pytest.mark.parametrize("noise", [0, 0.1])
def test_untouched_unknowns_are_zero_and_spoil_nothing(noise):
    A, x, _ = gaussian_problem(20, 200, seed=0)
    A[:, 4] = A[10:, 9] = x[4] = x[9] = 0
    y = with_noise(np.random.default_rng(0), abs(A @ x), noise)
    result = solve(A, y, mask=np.arange(200) >= 10, seed=0)
    assert result.success
    assert result.x[4] == result.x[9] == 0
    assert "touches 2 of the unknowns" in result.message
    assert relative_error(result.x, x) < 1e-8 + 2 * noise


def test_a_best_fit_that_is_mostly_noise_is_no_success():
    rng = np.random.default_rng(0)
    A, x = MATRICES["ill-conditioned"](rng, 200, 16), normal(rng, 16)
    result = solve(A, with_noise(rng, abs(A @ x), 0.05), seed=0)
    assert relative_error(result.x, x) > 1
    assert result.status == "ambiguous"
    assert "noise" in result.message


@pytest.mark.parametrize("weakness", [0.03, 0.01])
def test_noise_along_one_weak_column_does_not_hide_by_swelling_x(weakness):
    rng = np.random.default_rng(0)
    A, X = normal(rng, (40, 4), "real") * [weakness, 1, 1, 1], normal(rng, (4, 400), "real")
    noise = 0.05 * np.linalg.norm(X[1:], axis=0) * rng.standard_normal((40, 400))
    result = solve(A, abs(abs(A @ X) + noise), seed=0)
    wrong = np.array([relative_error(z, x) for z, x in zip(result.x.T, X.T, strict=True)]) > 0.5
    assert wrong.sum() > 20
    assert not result.success[wrong].any()


@pytest.mark.parametrize("field", FIELDS)
def test_noisy_data_are_fitted_as_well_as_from_the_truth(field):
    A, x, y = gaussian_problem(40, 240, field, noise=0.3, seed=0)
    result, ideal = solve(A, y, seed=0), solve(A, y, SAFLBFGS(), init=x)
    assert (result.status, ideal.status) == ("fitted", "stationary")
    assert relative_error(result.x, x) < 1.1 * relative_error(ideal.x, x)


@pytest.mark.slow
def test_hopeless_data_end_by_themselves_with_advice():
    A, _, y = gaussian_problem(24, 120, seed=0)
    result = solve(A, y[::-1], seed=0)
    assert result.status == "stationary"
    assert "measurements" in result.message
    assert result.iterations < 5000


@pytest.mark.slow
def test_mixed_trials():
    trials = [verdicts.trial(seed, sizes={8: 1, 16: 1}) for seed in range(16)]
    assert not any(each["success"] and each["grade"] == "wrong" for each in trials)
    assert sum(each["success"] for each in trials) >= 5


def test_binary_phase_patterns_have_twins_although_their_dtype_is_complex():
    rng = np.random.default_rng(0)
    A, x = np.exp(1j * np.pi * rng.integers(2, size=(100, 8))), normal(rng, 8)
    result = solve(A, abs(A @ x), seed=0)
    assert result.success
    assert "conjugate" in result.message


def _joined_by_one_row(rng):
    return np.vstack(
        [normal(rng, (3, 8)) * [[1], [0], [0]], scipy.linalg.block_diag(*normal(rng, (2, 50, 4)))]
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: np.fft.fft(np.eye(64))[:, :8],
        lambda rng: rng.integers(2, size=(100, 8)) * normal(rng, 8),
        lambda rng: normal(rng, (100, 8)) * ((np.arange(100) < 2)[:, None] | (np.arange(8) != 5)),
        _joined_by_one_row,
    ],
    ids=["Fourier rows", "real but for column phases", "an unknown in two rows", "blocks joined by one row"],
)
def test_separate_solutions(make):
    rng = np.random.default_rng(0)
    A = make(rng)
    assert solve(A, abs(A @ normal(rng, 8)), seed=0).status == "ambiguous"


@pytest.mark.parametrize("field", FIELDS)
def test_a_gap_in_one_signal_cuts_a_banded_matrix(field):
    rng = np.random.default_rng(0)
    offsets = np.arange(12) - (np.arange(200) % 10)[:, None]
    A, X = normal(rng, (200, 12), field) * ((offsets >= 0) & (offsets < 3)), normal(rng, (12, 2), field)
    X[5:7, 1] = 0
    assert solve(A, abs(A @ X), seed=0).status.tolist() == ["exact", "ambiguous"]


@pytest.mark.slow
def test_uneven_rows_are_no_evidence():
    rng = np.random.default_rng(0)
    A, other = normal(rng, (2, 320, 8)) * np.logspace(0, -2, 320)[:, None]
    assert not solve(A, abs(other @ normal(rng, 8)), seed=0).success


def test_noise_swamps_through_operators_and_masks_too():
    rng = np.random.default_rng(0)
    A, x = normal(rng, (200, 8)), normal(rng, 8)
    A[:160, 0] = A[:160, 1] + 1e-3 * normal(rng, 160)
    y = with_noise(rng, abs(A @ x), 0.03)
    assert solve(A, y, mask=np.arange(200) < 160, seed=0).status == "ambiguous"
    assert solve(aslinearoperator(A[:160]), y[:160], seed=0).status == "ambiguous"


def test_a_dead_first_signal_does_not_hide_repeated_rows():
    A, x, _ = gaussian_problem(8, 8, "real", seed=0)
    A = np.tile(A, (10, 1))
    assert not solve(A, abs(A @ np.stack([x, x], axis=1)), mask=np.array([False, True]), seed=0).success.any()


def test_intensities_of_low_contrast_are_noticed():
    rng = np.random.default_rng(0)
    A = rng.integers(2, size=(400, 32))
    result = solve(A, (A @ rng.random(32)) ** 2, seed=0)
    assert not result.success
    assert "intensity=True" in result.message


def test_one_strong_column_does_not_make_rows_look_alike():
    A, _, y = gaussian_problem(8, 100, noise=0.03, seed=0)
    assert "too few" not in solve(A * [1e6, *[1] * 7], y, seed=0).message


@pytest.mark.slow
@pytest.mark.parametrize("seed", [200001, 201534, 202746, 204037, 204945, 206914, 209181, 406183, 509843])
def test_small_trials_with_a_close_rival_or_a_model_that_hides_a_mistake(seed):
    found = verdicts.trial(seed)
    assert not (found["success"] and found["grade"] == "wrong")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [208869, 209443, 301178])
def test_small_trials_with_a_hidden_minimum_a_blank_frame_or_false_outliers(seed):
    found = verdicts.trial(seed)
    assert (found["grade"], found["success"]) == ("right", True)


@pytest.mark.parametrize("seed", [402429, slow(405561), slow(409207)])
def test_a_faint_background_is_found_under_a_bright_field_and_not_taken_for_an_imaginary_part(seed):
    found = verdicts.trial(seed)
    assert (found["grade"], found["success"]) == ("right", True)
    assert "background" in found["message"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [109538, 406061])
def test_a_pattern_of_background_does_not_excuse_wrong_units(seed):
    assert "explains little" in verdicts.trial(seed)["message"]


@pytest.mark.slow
def test_three_planes_are_confirmed_by_attempts_that_all_end_far_worse():
    found = verdicts.trial(402866)
    assert (found["grade"], found["success"]) == ("right", True)


def test_a_corner_frame_that_was_left_out_for_its_gain_comes_back():
    found = verdicts.trial(506085)
    assert found["success"]
    assert found["error"] < 1e-6
    assert "outliers" not in found["message"]
