"""A wrong model is never a success, and the message names the likely cause."""

import numpy as np
import pytest

from bench.problems import normal, phases, ptychography, specimen, with_noise
from phaseless import gaussian_problem, relative_error, solve
from phaseless._model import measurements
from phaseless.operators import CodedDiffraction, MultiPlane, Ptychography


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_amplitudes_passed_as_intensities(field, noise):
    A, _, y = gaussian_problem(16, 400, field, seed=0)
    result = solve(A, with_noise(np.random.default_rng(0), y, noise), intensity=True, seed=0)
    assert not result.success
    assert "leave out intensity=True" in result.message


@pytest.mark.parametrize("dark", [0, 300])
def test_streamed_counts_passed_as_amplitudes(monkeypatch, dark):
    monkeypatch.setattr(measurements, "_STREAM_FROM", 0)
    rng = np.random.default_rng(0)
    operator = CodedDiffraction(phases(rng, (10, 10, 10)))
    counts = rng.poisson(300 * abs(operator.forward(normal(rng, (10, 10)))) ** 2 + dark).astype(np.uint16)
    assert "the square root of y would fit far better" in solve(operator, counts, seed=0).message


@pytest.mark.parametrize("side", [12, 13])
def test_frames_as_a_camera_stores_them(side):
    rng = np.random.default_rng(0)
    masks, x = phases(rng, (6, side, side)), specimen(rng, (side, side))
    y = np.fft.fftshift(abs(CodedDiffraction(masks).forward(x)), (1, 2))
    result = solve(CodedDiffraction(masks), y, seed=0)
    assert not result.success
    assert "centered=True" in result.message
    assert solve(CodedDiffraction(masks, centered=True), y, seed=0).success


def test_centred_frames_under_a_probe_with_dim_tails():
    rng, radius = np.random.default_rng(0), np.hypot(*np.mgrid[-7.5:8, -7.5:8])
    scan = Ptychography(
        np.exp(-((radius / 5) ** 4) + 0.15j * radius**2), rng.integers(13, size=(25, 2)), (28, 28)
    )
    x = specimen(rng, (28, 28))
    y = np.fft.fftshift(with_noise(rng, abs(scan.forward(x)), 0.02), (1, 2))
    result = solve(scan, y, init=x * (-1) ** np.indices(x.shape).sum(axis=0), seed=0, max_iter=400)
    assert not result.success
    assert "centered=True" in result.message


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_distances_in_the_wrong_unit():
    def microscope(unit):
        return CodedDiffraction.defocus((24, 24), unit * np.linspace(-1.5, 1.5, 7), 0.52, 0.13, 0.85)

    y = abs(microscope(1).forward(np.ones((24, 24))))
    result = solve(microscope(1000), y, seed=0)
    assert not result.success
    assert "units" in result.message
    assert "add measurements" not in result.message.lower()


@pytest.mark.slow
def test_more_measurements_are_not_advised_where_there_are_plenty():
    A, _, y = gaussian_problem(8, 400, seed=0)
    result = solve(A, y[::-1], seed=0)
    assert not result.success
    assert np.isnan(result.error)
    assert "measurements" not in result.message


def test_masks_that_are_their_own_mirror_image_at_any_size():
    rng = np.random.default_rng(0)
    masks = rng.standard_normal((10, 16, 16))
    operator = CodedDiffraction(masks + masks[:, ::-1, ::-1])
    result = solve(operator, abs(operator.forward(normal(rng, (16, 16)))), seed=0)
    assert result.status == "ambiguous"
    assert "mirror" in result.message


def test_planes_that_cannot_tell_the_conjugate():
    rng = np.random.default_rng(0)
    operator = MultiPlane(np.fft.fft2(rng.standard_normal((10, 12, 12))))
    x = normal(rng, (12, 12))
    result = solve(operator, abs(operator.forward(x)), init=x)
    assert result.status == "ambiguous"
    assert "conjugate" in result.message


@pytest.mark.parametrize("noise", [0, 0.002])
def test_an_opaque_bar_cuts_a_real_object_in_two(noise):
    rng = np.random.default_rng(0)
    operator, x = ptychography(rng, 32, 8), 1 + rng.random((32, 32))
    for gap, ambiguous in (np.s_[:, 15:17], False), (np.s_[:, 12:20], True):
        x[gap] = 0
        y = with_noise(rng, abs(operator.forward(x)), noise)
        result = solve(
            operator, y, field="real", init=x * (operator.adjoint(operator.forward(x)) != 0), seed=0
        )
        assert relative_error(result.x, x * (result.x != 0), axis=None) < 0.05
        assert (result.status == "ambiguous" and "no measurement links" in result.message) == ambiguous
