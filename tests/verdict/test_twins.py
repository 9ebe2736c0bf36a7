"""Twins within the noise cost the success. Those that the data tell apart cost neither that nor much work."""

from functools import partial

import numpy as np
import pytest

import phaseless
from bench import scans
from bench.problems import normal, phases
from phaseless._verdict.checks import CHECKS
from phaseless.operators import CodedDiffraction, MultiPlane
from simulated import TINY, blind, microscope, periodic_slide

solve = partial(phaseless.solve, intensity=True, seed=0, threads=1)
slow = partial(pytest.param, marks=pytest.mark.slow)
PLANES = MultiPlane.angular_spectrum((32, 32), [0, 40, 90, 150], 0.8, 2)
BEAD = CodedDiffraction.defocus((32, 32), np.linspace(-1.5, 1.5, 7), 0.52, 0.13, 0.85)


def beam(charge, centre=(0, 0), curvature=0.0, tilt=0.0, flattened=1.0):
    u, v = np.indices((32, 32)) - 15.5 - np.reshape(centre, (2, 1, 1))
    core = (u + 1j * v) * np.exp(0.5j)
    return (core.real + 1j * flattened * core.imag) ** charge * np.exp(
        -(u**2 + v**2) * (0.05 + 1j * curvature) + 1j * tilt * u
    )


def counted(A, x, peak=4000, start=True):
    """From the true x, unless told otherwise: only the verdict is in question."""
    x = x * peak**0.5 / abs(A.forward(x)).max()
    counts = np.random.default_rng(0).poisson(abs(A.forward(x)) ** 2)
    return solve(A, counts, init=x if start else None)


def symmetric_masks(rng, asymmetry):
    masks = normal(rng, (8, 16, 16))
    masks = np.roll(masks + masks[:, ::-1, ::-1].conj(), (3, -2), (1, 2)) + asymmetry * normal(
        rng, masks.shape
    )
    return CodedDiffraction(masks * phases(rng, (16, 16)))


@pytest.mark.parametrize(
    "x",
    [
        beam(2, (2.3, -1.6)),
        slow(beam(1, (1.4, 0), curvature=-0.01, tilt=0.05)),
        slow(beam(1, (0.7, 0.2), curvature=-0.02, flattened=0.5)),
    ],
)
def test_planes_do_not_show_which_way_a_vortex_turns(x):
    result = counted(PLANES, x)
    assert (result.status, result.checks["no mirror twin"]) == ("ambiguous", False)
    assert "cylindrical lens" in result.message


@pytest.mark.slow
def test_an_astigmatic_plane_shows_it():
    astigmatic = PLANES.transfer[1:2] * np.exp(60j * np.fft.fftfreq(32) ** 2)
    assert counted(MultiPlane(np.concatenate([PLANES.transfer, astigmatic])), beam(1, (1.3, 0.4))).success


@pytest.mark.slow
def test_the_core_of_a_vortex_is_no_dead_spot_in_a_plain_beam():
    assert not counted(MultiPlane(PLANES.transfer), beam(1, (1.3, 0.4)), start=False).success


@pytest.mark.parametrize(("charge", "status"), [(0, "fitted"), (1, "ambiguous")])
def test_a_round_pupil_is_its_own_twin_unless_it_winds(charge, status):
    u, v = np.meshgrid(*2 * [np.fft.fftfreq(32, 0.13) * 0.52 / 0.85])
    x = (BEAD.masks[0] != 0) * (u + 1j * v) ** charge * np.exp(-6 * (u**2 + v**2) + 1.2j * u)
    assert counted(BEAD, x, 1000).status == status


@pytest.mark.parametrize(("asymmetry", "status"), [(0.01, "ambiguous"), (0.3, "fitted")])
def test_masks_that_are_nearly_symmetric_about_any_centre(asymmetry, status):
    rng = np.random.default_rng(0)
    result = counted(symmetric_masks(rng, asymmetry), normal(rng, (16, 16)), 1000, start=False)
    assert result.status == status
    assert ("Add a mask" in result.message) == (status == "ambiguous")


@pytest.mark.parametrize("peak", [4000, 50])
def test_twins_that_are_plainly_worse_take_few_passes(peak, monkeypatch):
    rng, passes = np.random.default_rng(0), []
    (check,) = (each for each in CHECKS if each.name == "no mirror twin")

    def metered(case, fails=check.fails):
        before, found = case.problem.map.passes, fails(case)
        passes.append(case.problem.map.passes - before)
        return found

    monkeypatch.setitem(vars(check), "fails", metered)
    assert counted(CodedDiffraction(phases(rng, (8, 24, 24))), normal(rng, (24, 24)), peak).success
    assert passes == [1.5]


@pytest.mark.slow
@pytest.mark.parametrize("near", [False, True])
def test_mended_positions_leave_the_sign_open_in_the_far_field(near):
    scan = scans.ptychography(0, **TINY | {"side": 24, "grid": 7}, photons=1000, near=near)
    message = solve(blind(scan, scan.positions[:, ::-1]), scan.frames).message
    assert "swapped" in message
    assert ("leave that sign open" in message) != near


@pytest.mark.slow
def test_mended_leds_leave_the_sign_open():
    slide = periodic_slide(0)
    assert "leave that sign open" in solve(microscope(slide, slide.positions * [1, -1]), slide.frames).message
