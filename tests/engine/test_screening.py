"""A detector's gaps, markers and offset, which a fitted probe or pupil would take up."""

import numpy as np
import pytest

from bench import scans
from marks import slow
from simulated import TINY, blind, microscope, object_error, solved


def experiment(kind):
    """A, the counts, and the error of a result."""
    if kind == "scan":
        scan = scans.ptychography(3, **TINY, photons=200)
        return blind(scan), scan.frames.astype(int), lambda result: object_error(result, scan)
    slide = scans.fourier_ptychography(3, 16, 5, pitch=0.06, defocus=1)
    return microscope(slide), slide.frames.astype(int), lambda result: scans.error_in_band(result.x, slide)


@pytest.mark.filterwarnings("ignore:.*equal the largest")
@pytest.mark.parametrize(
    ("kind", "where", "marker", "words"),
    [
        ("scan", np.s_[:, 9], np.int32(-1), "the detector's row 9"),
        slow("scan", np.s_[:, :, 6], np.uint16(0), "the detector's column 6"),
        slow("scan", np.s_[:, 7:9, 7], np.float32(0), "pixel (7, 7) and pixel (8, 7)"),
        slow("slide", np.s_[:, :, 6], np.uint32(2**32 - 1), "the detector's column 6"),
        slow("slide", ([3, 12], [5, 6], [9, 2]), np.uint32(2**32 - 1), "2 stray measurements"),
    ],
)
def test_a_gap_is_left_out(kind, where, marker, words):
    A, counts, error = experiment(kind)
    y, bad = counts.astype(marker.dtype), np.zeros(counts.shape, bool)
    y[where], bad[where] = marker, True
    found = solved(A, y)
    assert found.success
    assert words in found.message
    np.testing.assert_array_equal(found.outliers, bad)
    assert error(found) < (0.04 if kind == "scan" else 0.12)


def test_the_dark_rim_of_a_dim_scan_is_no_gap():
    scan = scans.ptychography(0, 24, 7, photons=2, aperture=0.15, radians=0.3)
    assert (scan.frames == 0).all(axis=0).mean() > 0.2
    assert solved(blind(scan), scan.frames, max_iter=1).outliers is None


def test_nor_is_the_dark_of_a_camera_that_cuts_faint_light_off():
    A, counts, _ = experiment("scan")
    counts[:, counts.mean(axis=0) < 100] = 0
    outliers = solved(A, counts, max_iter=1).outliers
    assert outliers is None or outliers.mean() < 0.03
    assert not solved(A, np.ones_like(counts), max_iter=1).success


@pytest.mark.parametrize(("kind", "offset"), [slow("scan", 600), slow("slide", 5000)])
def test_an_offset_costs_little(kind, offset):
    A, counts, error = experiment(kind)
    found = solved(A, counts + offset)
    assert found.success
    assert "offset" in found.message
    assert found.model.background.mean() == pytest.approx(offset, rel=0.01)
    assert error(found) < 1.5 * error(solved(A, counts))
    assert found.predict(A).mean() == pytest.approx(counts.mean() + offset, rel=2e-3)


@pytest.mark.slow
def test_an_offset_in_amplitudes_with_saturation_and_an_earlier_result():
    A, counts, error = experiment("scan")
    y = np.sqrt(np.minimum(counts + 600, 2000))
    first = solved(A, y, intensity=False, saturation=y.max())
    again = solved(A, y, intensity=False, saturation=y.max(), init=first)
    for found in first, again:
        assert found.success
        assert error(found) < 0.05
        assert found.model.background.mean() == pytest.approx(600, rel=0.01)


def test_a_beam_that_is_always_saturated_is_no_gap():
    scan = scans.ptychography(0, 16, 6, photons=300, pinhole=True)
    counts = np.minimum(scan.frames, top := 0.9 * scan.frames[:, 8, 8].min() // 8)
    assert (counts == top).all(axis=0).any()
    assert solved(blind(scan), counts, saturation=top, max_iter=1).outliers is None


def test_a_bright_field_is_no_offset():
    scan = scans.ptychography(0, 16, 5, photons=1000, aperture=1.0, radians=0.2)
    assert scan.frames.min() > 100
    assert "offset" not in solved(blind(scan), scan.frames, max_iter=1).message
