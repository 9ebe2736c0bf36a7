"""A blind scan and a microscope take what any solve takes, and give what any solve gives."""

import pickle
import pickletools
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import phaseless
from bench import scans
from marks import slow
from simulated import TINY, blind, microscope, object_error, periodic_slide, solved

KINDS = ["scan", "microscope"]
SCAN_FIRST = ["scan", slow("microscope")]


@cache
def experiment(kind, photons=1000):
    if kind == "scan":
        data = scans.ptychography(0, **TINY, photons=photons and 300)
        A, error = blind(data), lambda result: object_error(result, data)
    else:
        data = periodic_slide(1, photons=photons)
        A, error = microscope(data), lambda result: scans.error_in_band(result.x, data)
    return SimpleNamespace(A=A, y=data.frames, error=error)


@cache
def plain(kind):
    return solved(experiment(kind).A, experiment(kind).y)


def squared_residuals(result, lab):
    return np.mean((np.sqrt(result.predict(lab.A)) - np.sqrt(lab.y)) ** 2, axis=(1, 2))


@pytest.mark.parametrize("kind", KINDS)
def test_checks_and_error_bar_and_nothing_that_the_data_do_not_show(kind):
    result, (A, _, y) = plain(kind), phaseless.gaussian_problem(4, 40, seed=0)
    assert result.status == "fitted"
    assert list(result.checks) == list(phaseless.solve(A, y, seed=0).checks)
    assert set(result.checks.values()) == {True, None}
    assert result.checks["held-out data predicted"] is result.checks["no unlinked part"] is True
    assert 0.5 < result.error / experiment(kind).error(result) < 2
    assert result.model.gain is result.model.background is result.outliers is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickle_names_no_private_module(kind):
    stored = pickle.dumps(plain(kind))
    words = [each for _, each, _ in pickletools.genops(stored) if isinstance(each, str)]
    assert [word for word in words if word.startswith("phaseless")] == ["phaseless"]
    A = experiment(kind).A
    np.testing.assert_array_equal(pickle.loads(stored).predict(A), plain(kind).predict(A))


def test_the_held_out_frames_are_taken_in():
    each = squared_residuals(plain("scan"), experiment("scan"))
    assert each.max() < 1.55 * np.median(each)


def test_a_start_of_zeros_is_no_start():
    lab = experiment("scan")
    zeros, none = (solved(lab.A, lab.y, init=init, max_seconds=0) for init in (0 * plain("scan").x, None))
    np.testing.assert_array_equal(zeros.x, none.x)


def test_x_has_no_ramp_of_phase():
    x, lit = plain("scan").x, plain("scan").model.lit
    terms = np.column_stack([*np.nonzero(lit), np.ones(lit.sum())])
    assert abs(np.linalg.lstsq(terms, np.angle(x[lit]))[0][:2]).max() < 1e-3


@pytest.mark.parametrize("curved", [0, 4])
def test_a_ramp_goes_to_the_leds_and_curved_light_is_reported(curved):
    lab, before = experiment("microscope"), plain("microscope")
    rows, columns = np.indices(before.x.shape) / len(before.x) - 0.5
    light = np.exp(2j * curved * (rows**2 + columns**2))
    start = replace(before, x=before.x * light * np.exp(2j * np.pi * rows))
    found = solved(lab.A, lab.y, init=start, max_iter=0)
    assert ("light that is curved" in found.message) == (found.model.illumination is not None) == bool(curved)
    whole = found.x * (found.model.illumination if curved else 1)
    assert phaseless.relative_error(whole, before.x * light, axis=None) < 0.1
    moves = found.model.positions - before.model.positions
    np.testing.assert_allclose(abs(moves.mean(axis=0)), [0.5 / (16 * 1.25), 0], atol=2e-3)


@pytest.mark.parametrize("kind", SCAN_FIRST)
def test_the_law_of_the_noise_is_heeded(kind):
    """Each fit is the better one by its own measure."""
    lab = experiment(kind)
    result = solved(lab.A, lab.y, noise="intensity")
    assert (result.success, result.model.noise) == (True, "intensity")
    own, other = (np.mean((each.predict(lab.A) - lab.y) ** 2) for each in (result, plain(kind)))
    assert own < 0.95 * other
    assert result.misfit > plain(kind).misfit


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("where", "words"),
    [
        (np.s_[:, 2, 3], "pixel (2, 3)"),
        (np.s_[9], "frame 9"),
        (([3, 8, 20], [2, 9, 12], [5, 1, 7]), "3 stray measurements"),
    ],
    ids=["pixel", "frame", "strays"],
)
def test_outliers_are_named(kind, where, words):
    lab = experiment(kind)
    bad = np.zeros(lab.y.shape, bool)
    bad[where] = True
    wrong = 3 * lab.y[9].mean() * np.random.default_rng(0).random(bad.shape) if "frame" in words else 20000
    result = solved(lab.A, np.where(bad, wrong, lab.y))
    assert result.success
    assert words in result.message
    np.testing.assert_array_equal(result.outliers, bad)
    assert lab.error(result) < 1.3 * lab.error(plain(kind))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_real_gains_and_a_real_background_are_found(kind):
    lab, rng = experiment(kind), np.random.default_rng(0)
    gains = np.exp(0.15 * rng.normal(size=len(lab.y)))
    flickering = solved(lab.A, lab.y * gains[:, None, None])
    assert (flickering.success, flickering.model.background) == (True, None)
    assert np.corrcoef(flickering.model.gain, gains)[0, 1] > 0.95
    hazy = solved(lab.A, lab.y + rng.poisson(60, lab.y.shape))
    assert (hazy.success, hazy.model.gain) == (True, None)
    assert 30 < hazy.model.background.mean() < 90


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_constraint_holds(kind):
    lab = experiment(kind)
    limit = 0.95 * abs(plain(kind).x[8:-8, 8:-8]).max()
    result = solved(lab.A, lab.y, constraint=lambda x: x / np.maximum(abs(x) / limit, 1))
    assert result.success
    assert abs(result.x).max() <= limit * (1 + 1e-5)
    assert lab.error(result) < 0.05


@pytest.mark.parametrize("kind", SCAN_FIRST)
def test_a_prior_smooths_x(kind):
    def variation(result):
        return abs(np.diff(result.x[10:-10, 10:-10])).mean() / abs(result.x[10:-10, 10:-10]).mean()

    lab = experiment(kind)
    result = solved(lab.A, lab.y, prior=phaseless.priors.TotalVariation(0.01), init=plain(kind))
    assert "a strength of 0.01" in result.message
    assert variation(result) < 0.98 * variation(plain(kind))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_prior_finds_its_own_strength(kind):
    lab = experiment(kind)
    result = solved(lab.A, lab.y, prior="tv")
    assert (result.success, result.checks["the prior obeyed"]) == (True, None)
    assert "The prior was" in result.message
    assert lab.error(result) < 1.1 * lab.error(plain(kind))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "tol"), [("scan", 1e-6), ("microscope", 8e-6)])
def test_clean_data_reach_a_fine_tol(kind, tol):
    lab = experiment(kind, None)
    result = solved(lab.A, lab.y, tol=tol)
    assert (result.status, result.x.dtype) == ("exact", complex)
    assert result.residual <= tol
    assert lab.error(result) < 0.01
