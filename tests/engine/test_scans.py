"""Ptychography and Fourier ptychography with a fitted instrument, on simulations and on real scans."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample

import phaseless
from bench import scans
from bench.problems import normal
from marks import slow
from phaseless import solve
from phaseless._model.joint import Joint
from phaseless._strategies import attempt
from phaseless.operators import FourierPtychography, Ptychography, check_adjoint
from phaseless.scans import led_grid, ring_correlation, solve_in_tiles
from simulated import blind, microscope, object_error, solved

SMALL = {"side": 24, "grid": 7, "width": 0.5, "aperture": 0.25}


def scored(A, frames, **options):
    held = scans.held_out(len(frames))
    result = solved(A, frames, mask=~held[:, None, None], **options)
    offset = isinstance(A, FourierPtychography)
    return result, scans.score(result.predict(A)[held], frames[held], offset=offset)


def image_error(x, scan):
    side = len(scan.x)
    return scans.image_error(resample(resample(x, side, axis=0), side, axis=1), scan.x, side // 10)


@pytest.fixture(scope="module")
def scan():
    return scans.ptychography(11, **SMALL, photons=300)


@pytest.fixture(scope="module")
def result(scan):
    return solved(blind(scan), scan.frames)


@pytest.fixture(scope="module")
def slide():
    return scans.fourier_ptychography(11, side=24, grid=5, pitch=0.06, defocus=-3, degrees=2, flicker=0.1)


@pytest.fixture(scope="module")
def micrograph(slide):
    return solved(microscope(slide), slide.frames)


@pytest.mark.parametrize("backend", ["auto", "numba"])
@pytest.mark.parametrize("near", [False, True])
def test_fractional_positions_with_a_known_probe(near, backend):
    scan = scans.ptychography(0, side=12, grid=3, photons=None, near=near)
    A = Ptychography(scan.probe, scan.positions, scan.x.shape, scan.transfer, centered=not near)
    y = abs(A.forward(scan.x))
    np.testing.assert_allclose(y**2 * (1 if near else 144), scan.frames, rtol=1e-4, atol=1e-6)
    check_adjoint(A)
    assert phaseless.Objective(A, y, backend=backend)(scan.x)[0] < 1e-25


def test_a_frame_sees_the_spectrum_about_its_led():
    A = FourierPtychography((16, 20), [(0, 0), (0.2, -0.12), (-0.2, 0.12)], **scans.MICROSCOPE)
    check_adjoint(A)
    rows, columns = np.indices(A.input_shape) * 1.25 * 16 / A.input_shape[0]
    x = np.exp(2j * np.pi * (0.2 * rows - 0.12 * columns) / 0.5)
    y = abs(A.forward(x))
    np.testing.assert_allclose(y.mean(axis=(1, 2)), [0, 1, 0], atol=1e-9)
    x = normal(np.random.default_rng(0), A.input_shape)
    assert phaseless.Objective(A, abs(A.forward(x)))(x)[0] < 1e-25


@pytest.mark.parametrize("kind", ["far", "near", "microscope"])
def test_every_parameter_has_the_gradient_of_the_loss(kind, slide, monkeypatch):
    seen = []

    def look(runner, fit, *args, **options):
        seen.append((Joint.of(fit.problem, fit.problem.model.fitted, fit.z, np.zeros(1)), fit.z))
        raise KeyboardInterrupt

    monkeypatch.setattr(attempt, "refit", look)
    monkeypatch.setattr("phaseless._instruments.microscope.ranked", lambda *given: given[2])  # any will do
    data = slide if kind == "microscope" else scans.ptychography(0, side=14, grid=4, near=kind == "near")
    with pytest.raises(KeyboardInterrupt):
        solved(
            (microscope if kind == "microscope" else blind)(data), data.frames, fit=["auto", "gain"], tol=1e-9
        )
    joint, z = seen[0]
    point = joint.pack(z)
    gradient, edges = (
        joint.objective(point).gradient,
        np.cumsum([0, 2 * z.size, *(s.size for s in joint.steps)]),
    )
    assert len(joint.parameters) == (5 if kind == "microscope" else 4)
    for first, last in itertools.pairwise(edges):
        direction = np.zeros_like(point)
        direction[0, first:last] = gradient[0, first:last] / np.linalg.norm(gradient[0, first:last])
        direction *= 1e-7
        ahead, behind = (joint.objective(point + sign * direction).value[0] for sign in (1, -1))
        assert (ahead - behind) / 2 == pytest.approx(np.vdot(gradient, direction), rel=1e-3, abs=0)


def test_the_object_is_found_with_its_freedoms_fixed(scan, result):
    assert result.status == "fitted"
    assert object_error(result, scan) < 0.05
    lit = result.x[result.model.lit]
    assert np.sqrt(np.mean(abs(lit) ** 2)) == pytest.approx(1, rel=1e-4)
    assert abs(np.angle(lit.mean())) < 1e-4
    assert not result.model.lit[0].any()


def test_the_public_model_gives_the_predictions(scan, result):
    model = pickle.loads(pickle.dumps(result)).model
    modes = [Ptychography(each, model.positions, result.x.shape, centered=True) for each in model.probe]
    light = sum(abs(each.forward(result.x)) ** 2 for each in modes)
    predicted = result.predict(blind(scan))
    assert scans.score(light, predicted) < 0.02
    assert np.linalg.norm(predicted**0.5 - scan.frames**0.5) / scan.frames.sum() ** 0.5 == pytest.approx(
        result.misfit, rel=1e-3
    )
    others = blind(scan, scan.positions[20:24])
    assert scans.score(result.predict(others, new=True), scan.frames[20:24]) < 0.06
    with pytest.raises(ValueError, match="new=True"):
        result.predict(others)


def test_swapped_axes_and_unshifted_frames_are_mended(scan):
    found = solved(blind(scan, scan.positions[:, ::-1] - 1000, centered=False), scan.frames)
    assert found.success
    assert "swapped" in found.message
    assert "centered=True" in found.message
    assert object_error(found, scan) < 0.05


def test_a_faulty_experiment():
    """Two modes, wrong positions, flicker, a beamstop, a hot pixel and an empty frame, in 16 bits."""
    scan = scans.ptychography(12, **SMALL, photons=300, second_mode=0.25, error=0.4)
    gains, good = np.exp(0.05 * np.random.default_rng(0).standard_normal(49)), np.ones((24, 24), bool)
    frames = (scan.frames * gains[:, None, None]).astype(np.uint16)
    frames[:, 2, 3], frames[7], good[11:13, 11:13] = 5000, 0, False
    found = solved(blind(scan), frames, mask=good)
    assert found.success
    assert "frame 7" in found.message
    assert "pixel (2, 3)" in found.message
    assert len(found.model.probe) >= 2
    assert object_error(found, scan) < 0.08
    assert np.corrcoef(np.delete(found.model.gain, 7), np.delete(gains, 7))[0, 1] > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("photons", [0.1, 1])
def test_a_dim_scan_predicts_no_worse_than_its_mean_pattern(photons):
    scan = scans.ptychography(13, photons=photons)
    found, score = scored(blind(scan), scan.frames)
    assert score <= scans.mean_pattern_score(scan.frames, scans.held_out(100)) * (1 + 1e-5)
    assert photons >= 1 or not found.success


@pytest.mark.slow
def test_shuffled_frames_are_no_success(scan, slide):
    rng = np.random.default_rng(0)
    found = solved(blind(scan, rng.permutation(scan.positions)), scan.frames)
    assert found.status == "stationary"
    assert "in the order of the frames" in found.message
    assert not solved(microscope(slide, rng.permutation(slide.positions)), slide.frames).success


@pytest.mark.parametrize("unit", [1, slow(0.37)])
def test_intensities_passed_as_amplitudes_are_no_success(scan, unit):
    found = solved(blind(scan), unit * scan.frames, intensity=False)
    assert not found.success
    assert "intensity=True" in found.message


@pytest.mark.slow
def test_amplitudes_may_be_whole_numbers(scan):
    assert solved(blind(scan), np.round(10 * np.sqrt(scan.frames)).astype(np.uint16), intensity=False).success


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["far", "near", "microscope"])
def test_noisy_intensities_are_told_from_amplitudes(kind):
    if kind == "microscope":
        data = scans.fourier_ptychography(116, side=24, grid=5, pitch=0.06)
    elif kind == "near":
        data = scans.ptychography(113, side=24, grid=7, photons=300, radians=0.4, near=True)
    else:
        data = scans.ptychography(2, **SMALL, photons=30)
    A, intensities = (microscope if kind == "microscope" else blind)(data), 0.37 * data.frames
    wrong = solved(A, intensities, intensity=False)
    assert not wrong.success
    assert "square root of y would fit better" in wrong.message
    assert solved(A, np.sqrt(intensities), intensity=False).success


@pytest.mark.slow
def test_a_stopped_solve_carries_on(scan, result):
    shapes = []
    stopped = solved(
        blind(scan), scan.frames, callback=lambda now: shapes.append(now.x.shape) or now.iteration > 4
    )
    assert stopped.status == "stopped"
    assert set(shapes) == {result.x.shape}
    resumed = solved(blind(scan), scan.frames, init=stopped)
    assert resumed.success
    assert object_error(resumed, scan) < 0.05


@pytest.mark.slow
def test_a_frame_that_has_wandered_off_is_brought_back(scan, result):
    positions = result.model.positions.copy()
    positions[17] += 4, -3
    found = solved(
        blind(scan), scan.frames, init=replace(result, model=replace(result.model, positions=positions))
    )
    assert found.outliers is None
    assert np.ptp(found.model.positions - result.model.positions, axis=0).max() < 0.5


def test_a_known_probe_with_positions_to_refine():
    scan = scans.ptychography(14, **SMALL, photons=300)
    wrong = np.clip(
        scan.positions + 0.4 * np.random.default_rng(0).standard_normal((49, 2)),
        0,
        scan.positions.max(axis=0),
    )
    found = solved(
        Ptychography(scan.probe, wrong, scan.x.shape, centered=True), scan.frames, fit=["positions"]
    )
    assert found.success
    assert found.model.probe is None
    assert (found.model.positions - scan.positions).std(axis=0).max() < 0.15


def test_pupil_and_leds_are_found(slide, micrograph):
    assert micrograph.status == "fitted", micrograph.message
    assert micrograph.x.shape == microscope(slide).input_shape
    assert image_error(micrograph.x, slide) < 0.13
    turn = np.vdot(slide.positions @ [1, 1j], micrograph.model.positions @ [1, 1j])
    assert np.degrees(np.angle(turn)) == pytest.approx(2, abs=1)
    found, truth = micrograph.model.pupil, slide.probe[::2, ::2]
    assert abs(np.vdot(found, truth)) > 0.93 * np.linalg.norm(found) * np.linalg.norm(truth)


@pytest.mark.slow
def test_leds_that_are_far_off_leave_nothing_behind():
    slide = scans.fourier_ptychography(2, grid=5, pitch=0.06, degrees=20)
    found = solved(microscope(slide), slide.frames)
    assert not found.success or image_error(found.x, slide) < 0.2


@pytest.mark.slow
def test_a_given_pupil_is_kept(slide):
    A = microscope(slide, pupil=np.fft.ifftshift(slide.probe[::2, ::2]))
    band = np.add.outer(*2 * [np.fft.fftfreq(48) ** 2]) < 0.2**2
    x = np.fft.ifft2(np.fft.fft2(scans.specimen(np.random.default_rng(0), A.input_shape)) * band)
    found = solve(A, abs(A.forward(x)), seed=0, threads=1)
    assert found.success
    assert found.model.pupil is None
    assert phaseless.relative_error(found.x, x, axis=None) < 0.03


@pytest.mark.slow
def test_tiles_join_without_a_seam():
    slide = scans.fourier_ptychography(12, side=40, grid=5, pitch=0.06, defocus=0)
    mosaic = solve_in_tiles(
        slide.frames[:, :24], slide.positions, **scans.MICROSCOPE, tile=24, intensity=True, seed=0, threads=1
    )
    assert list(mosaic.tiles) == [(0, 0), (0, 16)]
    assert mosaic.success
    x = resample(resample(mosaic.x, 96, axis=0), 160, axis=1)
    assert scans.image_error(x, slide.x[:96], 10) < 0.15


@pytest.mark.slow
def test_the_resolution_follows_the_dose():
    def resolution(photons):
        scan = scans.ptychography(15, **SMALL | {"grid": 10}, photons=photons)
        return ring_correlation(blind(scan), scan.frames, intensity=True, seed=0, threads=1).resolution

    assert 2 <= resolution(1000) < resolution(3) < 20


def test_led_grids():
    np.testing.assert_allclose(led_grid((1, 2), 6, 4), [[0, -0.6], [0, 0.6]])
    steps = {order: np.round(led_grid(3, 1, 1e3, order) * 1e3).tolist() for order in ("snake", "spiral")}
    assert steps["snake"][2:5] == [[-1, 1], [0, 1], [0, 0]]
    assert steps["spiral"] == [[0, 0], [0, 1], [1, 1], [1, 0], [1, -1], [0, -1], [-1, -1], [-1, 0], [-1, 1]]
    assert len(np.unique(led_grid((4, 7), 1, 50, "spiral"), axis=0)) == 28


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: solved(blind(s), s.frames, method="gs"), "needs method='auto'"),
        (lambda s: solved(blind(s), s.frames, fit=["pupil"]), "does not have"),
        (lambda s: solved(blind(s), s.frames, prior="sparse"), "sparsity needs a known A"),
        (lambda s: solved(blind(s), 0 * s.frames), "0 frames with any light"),
        (lambda s: solved(blind(s, 1e-8 * s.positions), s.frames), "in the object's pixels"),
        (lambda s: solved(blind(s), s.frames, init=np.ones((5, 5))), "init has x of shape"),
        (lambda s: blind(s).forward(np.ones(blind(s).input_shape)), "probe .* is unknown"),
        (lambda s: FourierPtychography((8, 8), [(0, 40)], 0.5, 1, 0.1), "sines"),
        (lambda s: FourierPtychography((8, 8), [(0, 0)], 0.5, 6.5, 0.1), "magnification"),
        (lambda s: FourierPtychography((8, 8), [(0, 0)], 532, 1.8, 0.1), "one unit"),
    ],
)
def test_refusals(scan, call, words):
    with pytest.raises(ValueError, match=words):
        call(scan)


@pytest.mark.slow
def test_star(lab_data):
    with np.load(lab_data / "star" / "star.npz") as star:
        frames, positions = star["frames"], star["positions"]
    found, score = scored(Ptychography.blind((128, 128), positions, centered=True), frames, threads=None)
    assert found.status == "fitted"
    assert score <= 0.098
    assert found.passes <= 50


@pytest.mark.slow
def test_blood(lab_data):
    found, score = scored(*scans.blood(lab_data / "blood"), threads=None)
    assert found.success
    assert score <= 0.1
    assert np.ptp(np.angle(found.x.reshape(4, 128, 4, 128).mean(axis=(1, 3)))) < 0.4


@pytest.mark.slow
def test_target(lab_data):
    found, score = scored(*scans.target(lab_data / "target"), threads=None)
    assert found.success
    assert score <= 0.12


@pytest.mark.slow
def test_electrons(lab_data):
    with np.load(lab_data / "electrons" / "electrons.npz") as stored:
        frames = stored["frames"].reshape(-1, 256, 256)
    positions = 6.72 * np.indices((24, 24)).reshape(2, -1).T
    found = solve(Ptychography.blind((256, 256), positions, centered=True), frames, intensity=True, seed=0)
    assert found.status == "fitted"
    assert 50 <= int(found.message.split("turned by ")[1].split()[0]) <= 62
