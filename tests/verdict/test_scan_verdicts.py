"""More unknowns must not make a verdict more confident."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bench import scans
from marks import slow
from phaseless._instruments.scan import ScanSetup
from phaseless._model.split import Prediction
from phaseless._verdict.prediction import doubt
from phaseless.operators import Ptychography
from simulated import TINY, blind, microscope, periodic_slide, solved


def in_two_pieces(gap, photons, fitted):
    """The light is some 7 pixels wide, in a window of 16. The pieces differ in phase."""
    rng, squares = np.random.default_rng(0), np.sum((np.indices((16, 16)) - 8) ** 2, axis=0)
    half = 2 * np.indices((5, 5)).reshape(2, -1).T + 0.6 * rng.random((25, 2))
    positions = np.vstack([half, np.add(half, [0, 8 + gap])])
    x = scans.specimen(rng, (25, 33 + gap))
    x[:, 16 + gap // 2 :] *= np.exp(2j)
    known = Ptychography(np.exp((0.1j - 1 / 7) * squares), positions, x.shape, centered=True)
    light = abs(known.forward(x)) ** 2
    A = Ptychography.blind((16, 16), positions, centered=True) if fitted == "probe" else known
    fit = ["auto", "positions"] if fitted == "positions" else "auto"
    return solved(A, rng.poisson(photons * light / light.mean()), fit=fit)


@pytest.mark.parametrize(
    ("gap", "photons", "fitted"),
    [
        slow(18, 300, "nothing"),
        (18, 300, "positions"),
        slow(18, 300, "probe"),
        slow(11, 300, "nothing"),
        slow(11, 300, "positions"),
        slow(11, 3000, "probe"),
        (8, 300, "probe"),
        slow(6, 30, "probe"),
        slow(5, 1000, "probe"),
    ],
)
def test_pieces_that_share_no_light_have_a_phase_each(gap, photons, fitted):
    result = in_two_pieces(gap, photons, fitted)
    assert result.status == "ambiguous"
    assert fitted == "nothing" or result.checks["no unlinked part"] is False


@pytest.mark.slow
@pytest.mark.parametrize("fitted", ["nothing", "positions", "probe"])
def test_pieces_that_share_light_are_one(fitted):
    assert in_two_pieces(4, 300, fitted).status == "fitted"


@pytest.mark.parametrize(
    ("left", "noise", "significance", "words"),
    [
        (0.3, 0, 9, ""),
        (0.3, 0, 3, "no image of the sample"),
        (0.1, 0, 3, ""),
        (0.5, 0, 9, "explains only 50%"),
        (0.5, 0.4, 9, ""),
        (0.8, 0.75, 9, "largely noise"),
    ],
)
def test_what_a_prediction_has_to_explain(left, noise, significance, words):
    """`left` and `noise` are shares of the baseline's squared residual."""
    found = doubt(Prediction(left**0.5, 1.0, significance, left**0.5, noise**0.5))
    assert words in found if words else not found


@pytest.mark.slow
def test_a_dim_scan_is_largely_noise():
    scan = scans.ptychography(0, **TINY | {"grid": 12}, photons=1.3)
    result = solved(blind(scan), scan.frames)
    assert result.checks["held-out data predicted"] is False
    assert "largely noise" in result.message


@pytest.mark.slow
def test_a_scan_that_the_model_half_explains_is_no_success():
    scan = scans.ptychography(0, **TINY | {"grid": 8}, photons=300)
    patches = gaussian_filter(np.random.default_rng(0).standard_normal(scan.frames.shape), (0, 1, 1))
    result = solved(blind(scan), scan.frames * (1 + 0.42 * patches) ** 2)
    assert result.checks["held-out data predicted"] is False
    assert "explains only" in result.message


def test_a_fit_has_to_beat_the_nearest_frames_also_where_nothing_was_chosen():
    def against(left, significance=20):
        return Prediction(left**0.5, 1.0, significance, left**0.5)

    good = replace(against(0.1), fair=against(0.5), unseen=against(0.5))
    assert not doubt(good)
    garbled = {"fair": against(0.9), "unseen": against(0.9)}
    for flaw in garbled, {"unseen": against(0.5, 2)}, {"strained": True}:
        assert "a copy of other frames" in doubt(replace(good, **flaw))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scan", "microscope"])
def test_the_judging_frames_choose_nothing(kind, monkeypatch):
    """With other light in them the search takes the same way, and only the verdict changes."""
    seen, offer = [], ScanSetup.offer
    monkeypatch.setattr(ScanSetup, "offer", lambda *given: seen.append(given[:2]) or offer(*given))
    data = scans.ptychography(0, **TINY) if kind == "scan" else periodic_slide(0)
    A, frames = (blind if kind == "scan" else microscope)(data), data.frames.copy()
    assert solved(A, frames, noise="amplitude").success
    judges, scores = seen[0][0].judges, [score for _, score in seen]
    assert len(judges) >= 2
    frames[judges] = frames[judges[::-1]]
    seen.clear()
    assert solved(A, frames, noise="amplitude").checks["held-out data predicted"] is False
    # The frames' sum rounds differently, and a long descent amplifies that.
    assert [score for _, score in seen[:40]] == pytest.approx(scores[:40], rel=1e-3)
    assert seen[-1][1] == pytest.approx(scores[-1], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "tilt"), [(1, (0.045, -0.03)), (1 / 0.6, (0, 0))])
def test_leds_on_the_wrong_side_of_the_aperture_are_placed_by_their_light(scale, tilt):
    slide = scans.fourier_ptychography(0, side=24, grid=5, pitch=0.06, defocus=1)
    found = solved(microscope(slide, scale * slide.positions + tilt), slide.frames)
    assert found.success or scale != 1
    assert scans.error_in_band(found.x, slide) < 0.1
    assert ("had to be scaled by 0.6" in found.message) == (scale != 1)
