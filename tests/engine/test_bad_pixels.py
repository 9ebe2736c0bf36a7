"""Neither one pixel nor a false minimum may lead a search astray."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import get_window, lfilter

import phaseless
from bench import scans
from phaseless._instruments import parallax
from phaseless.operators import CodedDiffraction, MultiPlane, Ptychography

solve = partial(phaseless.solve, seed=0, threads=1)


@pytest.mark.filterwarnings("ignore:.*negative")
@pytest.mark.parametrize(("frames", "factor"), [(3, 300), (slice(None), 2), (3, -30), (0, 0)])
def test_a_pupil_despite_a_hit_or_a_hot_pixel(frames, factor):
    A = CodedDiffraction.defocus((32, 32), np.linspace(-1.5, 1.5, 7), 0.52, 0.13, 0.85)
    u, v = np.meshgrid(*2 * [np.fft.fftfreq(32, 0.13) * 0.52 / 0.85])
    x = 25 * (A.masks[0] != 0) * np.exp(1j * (u**2 - v**2))
    y = np.random.default_rng(0).poisson(abs(A.forward(x)) ** 2) * 1.0
    y[frames, 6, 6] += factor * y.max()
    result = solve(A, y, intensity=True, prior=phaseless.priors.Zernike())
    assert result.success
    assert np.linalg.norm((phaseless.zernikes(result.x, A) - phaseless.zernikes(x, A))[3:]) < 0.02
    assert result.outliers[frames, 6, 6].all() if factor else result.outliers is None


@pytest.mark.slow
def test_planes_despite_a_very_hot_pixel():
    rng, A = np.random.default_rng(0), MultiPlane.angular_spectrum((32, 32), [0, 30, 80, 150, 250], 0.8, 2)
    x = 50 * scans.specimen(rng, (32, 32))
    y = rng.poisson(abs(A.forward(x)) ** 2)
    y[:, 6, 6] = 30 * y.max()
    result = solve(A, y, intensity=True)
    assert result.success
    assert phaseless.relative_error(result.x, x, axis=None) < 0.03


def test_a_hot_pixel_moves_neither_the_beam_nor_the_rotation():
    pattern = 1.0 * (np.hypot(*parallax.frequencies((32, 32))) < 0.2)
    hot = pattern + 100 * (np.arange(1024).reshape(32, 32) == 70)
    assert parallax.beam(hot)[1] == pytest.approx(parallax.beam(pattern)[1])
    positions = np.indices((10, 10)).reshape(2, -1).T * 1.0
    u, v = positions.T / 3
    deflections = np.column_stack([np.sin(u + v) + np.sin(u), np.sin(u + v) + np.cos(1.3 * v)])[:, ::-1]
    deflections[44, 0] += 300
    assert abs(parallax.rotation_without_curl(deflections, positions)[0, 1]) > 0.98


@pytest.mark.filterwarnings("ignore:.*negative")
def test_amplitudes_that_are_all_negative_are_not_darkness():
    A = np.random.default_rng(0).normal(size=(60, 5))
    y = abs(A[:, 0])
    assert solve(A, np.column_stack([y, -y, 0 * y])).status.tolist() == ["exact", "ambiguous", "exact"]


@pytest.mark.slow
def test_speech_loses_nothing_to_false_gains_or_outliers():
    voiced = 1.0 * (np.arange(512) % 31 == 0)
    for formant in 0.15, 0.3:
        voiced = lfilter([1], [1, -1.84 * np.cos(2 * np.pi * formant), 0.92**2], voiced)
    x = voiced * np.maximum(np.sin(np.arange(512) / 30) + 0.5, 0) ** 2
    x += 0.003 * np.random.default_rng(0).normal(size=512)
    A = Ptychography(get_window("hann", 64)[None], [(0, k) for k in range(0, 449, 16)], (1, 512))
    y = abs(A.forward(x[None])).astype(np.float32)
    result = solve(A, y, field="real", max_iter=1500)
    assert result.model.gain is result.outliers is None
    assert np.linalg.norm(abs(A.forward(result.x)) - y) < 0.03 * np.linalg.norm(y)
