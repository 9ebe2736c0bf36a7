"""Zernike's coefficients, the modal fit of a pupil, and its command."""

import json
from dataclasses import replace

import numpy as np
import pytest

import phaseless
from phaseless._cli import main
from phaseless._model.wavefront import Modes, Wavefront
from phaseless.operators import CodedDiffraction
from phaseless.priors import Zernike

OPTICS = 0.52, 0.16, 0.85


def lens(distances=(-0.6, 0.6), shape=(32, 32)):
    return CodedDiffraction.defocus(shape, distances, *OPTICS, centered=True)


def pupil(coefficients, shape=(32, 32)):
    """From Noll's table."""
    v, u = np.meshgrid(*(np.fft.fftfreq(n, OPTICS[1]) * OPTICS[0] / OPTICS[2] for n in shape), indexing="ij")
    r, t = np.hypot(u, v), np.arctan2(v, u)
    coma, second = 8**0.5 * (3 * r**3 - 2 * r), 10**0.5 * (4 * r**4 - 3 * r**2)
    table = [r**0, 2 * u, 2 * v, 3**0.5 * (2 * r**2 - 1), 6**0.5 * 2 * u * v, 6**0.5 * (u**2 - v**2)]
    table += [
        coma * np.sin(t),
        coma * np.cos(t),
        8**0.5 * r**3 * np.sin(3 * t),
        8**0.5 * r**3 * np.cos(3 * t),
    ]
    table += [5**0.5 * (6 * r**4 - 6 * r**2 + 1), second * np.cos(2 * t), second * np.sin(2 * t)]
    table += [10**0.5 * r**4 * np.cos(4 * t), 10**0.5 * r**4 * np.sin(4 * t)]
    return (r < 1) * np.exp(1j * np.tensordot(coefficients, table, 1))


def aberration(rms, seed=0):
    found = np.r_[0, 0, 0, np.random.default_rng(seed).standard_normal(12)]
    return found * rms / np.linalg.norm(found)


def counts(A, x, photons=1e5, seed=0):
    light = abs(A.forward(x)) ** 2
    return np.random.default_rng(seed).poisson(light * photons / light.sum())


def fit(A, y, **settings):
    return phaseless.solve(A, y, intensity=True, prior=Zernike(), seed=0, threads=1, **settings)


def error(result, A, truth):
    return np.linalg.norm((phaseless.zernikes(result.x, A) - truth)[3:])


@pytest.mark.parametrize("shape", [(64, 64), (45, 60)])
def test_coefficients_of_a_wrapped_phase_in_the_corners_or_the_middle(shape):
    truth, A = aberration(3) + np.eye(15)[1], lens(shape=shape)
    x, middle = pupil(truth, shape), CodedDiffraction(np.fft.fftshift(A.masks, (1, 2)))
    for each in (x, np.fft.fftshift(x)):
        np.testing.assert_allclose(phaseless.zernikes(each, A), truth, atol=1e-9)
        np.testing.assert_allclose(phaseless.zernikes(each, middle)[1:], truth[1:], atol=0.05)


def test_the_signs_are_as_documented():
    image = abs(lens([0]).forward(pupil(np.eye(15)[1] * 3))[0])
    assert np.unravel_index(image.argmax(), image.shape) == (16, 20)
    assert phaseless.zernikes(lens([1]).masks[0], lens())[3] < -1


def test_the_gradient_matches_finite_differences(monkeypatch):
    A, rng, seen, make = lens(), np.random.default_rng(0), [], Wavefront.of
    monkeypatch.setattr(Wavefront, "of", lambda plain, modes: seen.append(plain) or make(plain, modes))
    fit(A, counts(A, pupil(aberration(1))), mask=rng.random((2, 32, 32)) < 0.9, max_iter=1)
    modes = Modes(A._lens, A.masks, 15, np.arange(2))
    directions = modes.directions(tuple(modes.groups))
    z, v = (np.tensordot(size * rng.random(len(directions)), directions, 1).ravel() for size in (0.2, 1e-6))
    for haze in (0, 2):
        problem = replace(make(seen[0], modes), haze=haze, offset=0.1, floor=0.4, exact=True)
        change = problem.fitted(z + v).deviance - problem.fitted(z - v).deviance
        assert change == pytest.approx(4 * problem.fitted(z).gradient.ravel() @ v, rel=1e-5)


def test_a_pair_gives_the_coefficients_whatever_the_background():
    A, truth = lens(), aberration(2)
    y = counts(A, pupil(truth))
    plain, raw = fit(A, y), fit(A, y + 100)
    assert plain.status == raw.status == "fitted"
    assert max(error(plain, A, truth), error(raw, A, truth)) < 0.03
    assert raw.model.background == pytest.approx(100, abs=0.5)
    assert plain.model.blur is plain.model.distances is plain.model.shifts is plain.model.gain is None


@pytest.mark.slow
def test_the_bead_and_the_stage_are_fitted_and_predicted():
    from scipy.ndimage import fourier_gaussian

    A, truth, true_distances = lens([-0.6, 0, 0.6]), aberration(1), [-0.7, 0.05, 0.65]
    light = np.fft.fft2(abs(lens(true_distances).forward(pupil(truth))) ** 2)
    y = np.fft.ifft2(fourier_gaussian(light, (0, 0.6, 0.6))).real + 1e-3
    y[0] = np.roll(y[0], 1, axis=0)
    result = fit(A, y)
    assert result.success
    assert error(result, A, truth) < 1e-6
    assert result.model.blur == pytest.approx(0.6)
    np.testing.assert_allclose(result.model.distances, true_distances, atol=1e-6)
    np.testing.assert_allclose(result.model.shifts[0] - result.model.shifts[1], (1, 0), atol=1e-6)
    np.testing.assert_allclose(result.predict(A), y, atol=1e-6)
    held_out = fit(lens(true_distances), y, mask=np.arange(3)[:, None, None] != 0)
    assert error(held_out, A, truth) < 0.02


@pytest.mark.parametrize(
    ("distances", "photons", "check"),
    [
        ([0.5], 1e5, "a prior that tells twins apart"),
        pytest.param([-0.6, 0.6], 150, "nowhere for an error to hide", marks=pytest.mark.slow),
    ],
)
def test_what_the_images_cannot_tell_is_no_success(distances, photons, check):
    result = fit(A := lens(distances), counts(A, pupil(aberration(1)), photons))
    assert result.status == "ambiguous"
    assert result.checks[check] is False


@pytest.mark.slow
def test_a_pupil_that_the_terms_do_not_describe_is_no_success():
    rough = pupil(aberration(1)) * np.exp(0.8j * np.random.default_rng(0).standard_normal((32, 32)))
    assert fit(lens(), counts(lens(), rough)).checks["the prior obeyed"] is False
    stretched = fit(lens([-0.1, 0.1]), counts(lens([-0.25, 0.25]), pupil(aberration(1))))
    assert not stretched.success
    assert "times as far apart" in stretched.message


def test_bad_input_is_refused():
    A, y = lens(), np.ones((2, 32, 32))
    for call, words in [
        (lambda: fit(CodedDiffraction(y), y), "round pupil"),
        (lambda: fit(np.ones((8, 2)), np.ones(8)), "round pupil"),
        (lambda: fit(A, np.stack([y, y], -1)), "one signal"),
        (lambda: fit(A, y, constraint=y[0] > 0), "no constraint"),
        (lambda: fit(A, y, noise="robust"), "noise"),
        (lambda: phaseless.zernikes(y[0], A, 200), "can tell only"),
        (lambda: phaseless.zernikes(y, A), "has shape"),
        (lambda: phaseless.zernikes(0 * y[0], A), "no phase"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_the_command_finds_the_bead(tmp_path, capsys):
    truth = aberration(1)
    stack = np.pad(counts(lens(shape=(64, 64)), pupil(truth, (64, 64))), [(0, 0), (40, 10), (7, 30)]) + 50
    np.save(tmp_path / "stack.npy", stack.astype(np.uint16))
    optics = "--spacing 1200nm --wavelength 0.52 --pixel-size 0.16 --na 0.85 --seed 0 --threads 1 --json"
    assert main(["pupil", str(tmp_path / "stack.npy"), *optics.split(), "-o", str(tmp_path / "out.npz")]) == 0
    assert np.linalg.norm((json.loads(capsys.readouterr().out)["zernikes"] - truth)[3:]) < 0.03
    with np.load(tmp_path / "out.npz") as found:
        assert found["x"][32, 32] != 0 == found["x"][0, 0]


@pytest.mark.slow
def test_real_counts_agree_raw_and_subtracted_and_as_a_pair(lab_data):
    stack = phaseless.load(next((lab_data / "psf").glob("*.tif")))
    raw, found = stack[:, 96:160, 99:163], []
    for y, planes in [(raw, slice(None)), ((raw - np.median(stack)).clip(0), slice(None)), (raw, [9, 15])]:
        A = CodedDiffraction.defocus(
            (64, 64), 0.3 * np.arange(-12, 13)[planes], 0.52, 0.13, 0.85, centered=True
        )
        result = fit(A, y[planes])
        assert result.success
        found.append(phaseless.zernikes(result.x, A)[3:])
    assert np.linalg.norm(found[1] - found[0]) < 0.08
    assert np.linalg.norm(found[2] - found[0]) < 0.3


@pytest.mark.slow
def test_the_pictures_have_the_pupil_in_the_middle():
    from matplotlib.figure import Figure

    result = fit(A := lens(), counts(A, pupil(aberration(2))))
    modulus, phase = (
        ax.images[0].get_array() for ax in phaseless.plots.pupil(result, A, figure=Figure()).axes[:2]
    )
    assert modulus[8, 8] > 0
    assert phase.std() == pytest.approx(2, rel=0.05)
    assert phaseless.plots.signal(result.x, axes=Figure().subplots(2))[0].images[0].get_array()[16, 16] > 0


@pytest.mark.slow
def test_pairs_with_up_to_three_radians():
    A = lens([0, 1], (48, 48))
    for seed, rms in enumerate(np.linspace(0.5, 3, 8)):
        result = fit(A, counts(A, pupil(truth := aberration(rms, seed), (48, 48)), seed=seed))
        assert result.success
        assert error(result, A, truth) < 0.03
