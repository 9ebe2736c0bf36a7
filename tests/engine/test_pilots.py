"""Large scans, which are solved from coarse to fine, and dim ones, which are judged by their halves."""

from dataclasses import replace

import numpy as np
import pytest

from bench import scans
from phaseless import solve
from phaseless._instruments import parallax
from phaseless._instruments.scan import ScanSetup
from phaseless._model.split import Prediction
from phaseless._verdict.prediction import doubt
from phaseless.operators import FourierPtychography, Ptychography
from simulated import blind, object_error


@pytest.fixture
def lifts(monkeypatch):
    """Small scans count as large. Lists the sides of the frames of the fits that were lifted."""
    sides, lifted = [], ScanSetup.lifted

    def spy(setup, problem, *rest):
        sides.append(problem.map.output_shape[-1])
        return lifted(setup, problem, *rest)

    monkeypatch.setattr(ScanSetup, "lifted", spy)
    monkeypatch.setattr(ScanSetup, "large", 0)
    monkeypatch.setattr("phaseless._instruments.microscope.MicroscopeSetup.large", 0)
    monkeypatch.setattr("phaseless._instruments.scan._CHEAP", 0)
    monkeypatch.setattr("phaseless._instruments.ptychography._LEAST_PILOT", 24)
    monkeypatch.setattr("phaseless._instruments.microscope._LEAST_TILE", 32)
    return sides


@pytest.fixture(scope="module")
def scan():
    return scans.ptychography(7, 48, 8, 100, aperture=0.17, step=4)


@pytest.mark.parametrize("centered", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_pilot_leads_to_the_object_and_outliers_beyond_it_are_found(scan, lifts, centered):
    frames = scan.frames.copy()
    frames[20, 3, 4] += 1e5
    frames = frames if centered else np.fft.ifftshift(frames, (1, 2))
    A = Ptychography.blind((48, 48), scan.positions, centered=centered)
    found = solve(A, frames, intensity=True, seed=0, threads=1)
    assert lifts == [24]
    assert found.status == "fitted"
    assert found.x.shape == A.input_shape
    assert object_error(found, scan) < 0.05
    assert found.outliers.flat[frames.argmax()]
    assert found.model.background is None


@pytest.mark.slow
def test_a_solve_that_is_stopped_in_the_pilot_has_the_whole_object(scan, lifts, tmp_path):
    A, shapes = blind(scan), set()

    def stop(progress):
        shapes.add(progress.x.shape)
        return progress.iteration == 3

    settings = {"intensity": True, "seed": 0, "threads": 1, "checkpoint": tmp_path / "state.npz"}
    found = solve(A, scan.frames, callback=stop, **settings)
    assert found.status == "stopped"
    assert shapes == {found.x.shape} == {A.input_shape}
    assert object_error(solve(A, scan.frames, **settings), scan) < 0.05


@pytest.mark.slow
def test_a_tile_finds_the_pupil(lifts):
    slide = scans.fourier_ptychography(3, 48, 7, defocus=-4)
    A = FourierPtychography((48, 48), slide.positions, **scans.MICROSCOPE)
    found = solve(A, slide.frames, intensity=True, seed=0, threads=1)
    assert len(lifts) == 1
    assert found.status == "fitted"
    assert float(found.message.split(" radians of defocus")[0].split()[-1]) == pytest.approx(-4, abs=0.4)


@pytest.mark.slow
def test_a_faint_shadow_is_sought_in_binned_frames(monkeypatch):
    found, shadow = [], parallax.Parallax.shadow
    monkeypatch.setattr(parallax.Parallax, "shadow", lambda *args: found.append(shadow(*args)) or found[-1])
    faint = scans.ptychography(1, 96, 14, 0.08, width=0.2, aperture=0.4, step=3, radians=0.4)
    solve(blind(faint), faint.frames, intensity=True, seed=0, threads=1, max_iter=1)
    assert len(found) > 1
    assert max(each.significance for each in found[1:]) > found[0].significance


@pytest.mark.slow
def test_many_dim_frames_make_an_image_unless_they_are_shuffled():
    dim = scans.ptychography(40, 32, 18, 1.2, width=0.5, step=2.5, radians=0.4)
    found = solve(blind(dim), dim.frames, intensity=True, seed=0, threads=1)
    assert found.status == "fitted"
    assert "two halves" in found.message
    assert object_error(found, dim) < 0.1
    shuffled = np.random.default_rng(0).permutation(dim.frames)
    assert not solve(blind(dim), shuffled, intensity=True, seed=0, threads=1).success


def test_a_dim_fit_needs_significance_a_low_dose_and_halves_that_agree():
    dim = Prediction(0.97, 1, significance=20, unaided=0.97, noise=0.96, agreement=0.7)
    assert not doubt(dim)
    for flaw in {"agreement": 0.4}, {"significance": 6}, {"noise": 0.5}, {"noise": 0}:
        assert doubt(replace(dim, **flaw))
