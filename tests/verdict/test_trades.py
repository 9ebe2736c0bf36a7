"""What a blind scan's object can trade with its instrument."""

import numpy as np
import pytest

from bench import scans
from phaseless._instruments.ptychography import PtychographySetup
from phaseless.operators import Ptychography
from simulated import TINY, blind, object_error, solved

SCAN = scans.ptychography(5, **TINY | {"grid": 8}, photons=300)
ROWS, COLUMNS = np.indices(SCAN.x.shape) - len(SCAN.x) / 2
TIME = np.linspace(-1, 1, len(SCAN.frames))[:, None, None]


def seen_through(factor=1.0, gains=1.0):
    light = (
        abs(Ptychography(SCAN.probe, SCAN.positions, SCAN.x.shape, centered=True).forward(SCAN.x * factor))
        ** 2
    )
    return solved(blind(SCAN), np.random.default_rng(0).poisson(300 * gains * light / light.mean()))


def test_descan_is_named_and_no_success():
    result = seen_through(np.exp(0.02j * (ROWS**2 + COLUMNS**2)))
    assert (result.status, result.checks["no free direction"]) == ("ambiguous", False)
    slide = float(result.message.split("detector by ")[1].split()[0])
    assert slide == pytest.approx(0.04 * np.ptp(SCAN.positions) * 16 / (2 * np.pi), rel=0.3)


@pytest.mark.slow
def test_the_bar_covers_a_beam_that_drifts_evenly():
    result = seen_through(gains=np.exp(0.8 * TIME))
    assert "drifted" in result.message
    assert 0.1 < object_error(result, SCAN) < 2 * result.error


@pytest.mark.slow
@pytest.mark.parametrize(
    "factor", [np.where(ROWS > 0, 1, 0.4), np.exp(2j * np.exp(-(ROWS**2 + COLUMNS**2) / 20))]
)
def test_an_edge_and_a_particle_are_the_samples_own(factor):
    result = seen_through(factor)
    assert (result.success, result.checks["no free direction"]) == (True, None)


@pytest.mark.slow
def test_uneven_gains_take_the_trend_too_and_no_frame_changes(monkeypatch):
    changes, levelled = [], PtychographySetup.levelled

    def watched(setup, problem, z, wholly=False):
        other, moved = levelled(setup, problem, z, wholly)
        changes.append(other.residual(moved)[0] / problem.residual(z)[0])
        return other, moved

    monkeypatch.setattr(PtychographySetup, "levelled", watched)
    result = seen_through(
        gains=np.exp(0.8 * TIME + 0.2 * np.random.default_rng(1).standard_normal(TIME.shape))
    )
    assert changes == pytest.approx([1, 1], abs=0.05)
    assert object_error(result, SCAN) < 0.04 < result.error
