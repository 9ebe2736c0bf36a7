import numpy as np
import pytest

from bench import scans
from phaseless._tools.rings import correlate, finest_period
from phaseless.operators import Ptychography
from phaseless.scans import ring_correlation
from simulated import blind


def noise(rng, side=48):
    return rng.normal(size=(side, side, 2)) @ [1, 1j]


def band_limited(x, period):
    radius = np.hypot(np.fft.fftfreq(len(x))[:, None], np.fft.fftfreq(x.shape[1]))
    return np.fft.ifft2(np.fft.fft2(x) * (radius < 1 / period))


@pytest.mark.parametrize(("period", "raster"), [(8, 0), (5, 0), (8, 0.5), (1, 0)])
@pytest.mark.parametrize("level", [1e-5, 0.02])
def test_no_figure_is_finer_than_the_sample(period, raster, level):
    rng = np.random.default_rng(1)
    x = 1 + band_limited(noise(rng, 96), period)[:48, :48] + raster * (np.indices((48, 48)) % 6 == 0).all(0)
    found = finest_period(*correlate(x + level * noise(rng), 1j * x + level * noise(rng)))
    assert 0.95 * period <= found <= max(1.3 * period, 2)


def test_noise_has_no_resolution():
    rng = np.random.default_rng(1)
    assert all(finest_period(*correlate(1 + noise(rng), 1 + noise(rng))) == np.inf for _ in range(10))


@pytest.mark.slow
def test_the_edge_of_the_light_is_no_detail(monkeypatch):
    specimen = scans.specimen
    monkeypatch.setattr(scans, "specimen", lambda *arguments: band_limited(specimen(*arguments), 8))
    scan = scans.ptychography(1, side=24, grid=12, width=0.5, aperture=0.25, photons=1e4, jitter=0)
    A = Ptychography(scan.probe, scan.positions, scan.x.shape, centered=True)
    assert 7.5 < ring_correlation(A, scan.frames, intensity=True, seed=0, threads=1).resolution < 12


@pytest.mark.slow
def test_halves_that_were_not_solved_give_no_figure():
    scan = scans.ptychography(1, side=24, grid=10, width=0.5, aperture=0.25, photons=1e3)
    rings = ring_correlation(blind(scan), scan.frames, intensity=True, seed=0, threads=1, max_iter=3)
    assert not any(half.success for half in rings.halves)
    assert rings.resolution == np.inf
