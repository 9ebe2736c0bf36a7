"""An earlier result as `init`, and the progress bar."""

import pickle
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import tqdm

from bench.problems import normal, phases
from phaseless import relative_error, solve
from phaseless._engine import bar, pipeline

RNG = np.random.default_rng(0)
A, X = phases(RNG, (96, 8)), normal(RNG, (8, 64))
Y = abs(abs(A @ X) + 0.02 * RNG.normal(size=(96, 64)))
run = partial(solve, seed=0, threads=1)


@pytest.fixture(autouse=True)
def _two_chunks(monkeypatch):
    monkeypatch.setattr(pipeline, "_CHUNK_ENTRIES", 1)


@pytest.mark.parametrize(
    ("y", "settings"),
    [
        (Y[:, 0], {}),
        (RNG.poisson(30 * Y[:, :6] ** 2 + 50), {"intensity": True}),
        (abs(A @ X[:, :3]) ** 2 + 2, {"intensity": True, "fit": "background"}),
        (abs(abs(A @ X[:, :3] + 2) + 0.01 * RNG.normal(size=(96, 3))), {"fit": "reference"}),
    ],
)
def test_finished_signals_cost_half_a_pass_and_stay_as_they_are(y, settings):
    first = run(A, y, **settings)
    again = run(A, y, **settings, init=pickle.loads(pickle.dumps(first)))
    assert np.all(first.success)
    assert (again.iterations, again.message) == (0, first.message)
    assert again.passes <= 1.5
    for name in ("x", "status", "residual", "misfit", "error", "outliers", "checks", "_fingerprint"):
        np.testing.assert_equal(getattr(again, name), getattr(first, name))
    np.testing.assert_equal(vars(again.model), vars(first.model))


@pytest.mark.slow
def test_the_rest_share_the_gains_of_the_finished():
    y = np.linspace(0.9, 1.1, 96)[:, None] * Y
    first = run(A, y, fit="gain", callback=lambda state: state.residual[32] != 1)
    again = run(A, y, fit="gain", init=first)
    assert (first.success.sum(), again.success.sum()) == (32, 64)
    np.testing.assert_array_equal(again.x[:, :32], first.x[:, :32])
    np.testing.assert_array_equal(again.model.gain, first.model.gain)
    assert relative_error(again.x, X).max() < 0.02


@pytest.mark.parametrize(
    "change",
    [
        lambda first: {"y": np.roll(Y[:, 0], 1)},
        lambda first: {"A": A.conj()},
        lambda first: {"A": 2 * A, "y": 2 * Y[:, 0]},
        lambda first: {"mask": np.arange(96) < 12},
        lambda first: {"init": replace(first, x=first.x[::-1])},
        lambda first: {"tol": 1e-8},
        lambda first: {"noise": "poisson"},
        lambda first: {"constraint": lambda x: x},
    ],
)
def test_a_verdict_does_not_carry_over_to_other_data_or_settings(change):
    first = run(A, Y[:, 0])
    assert first.status == "fitted"
    assert run(**{"A": A, "y": Y[:, 0], "init": first, "max_iter": 0} | change(first)).success is False


def counts(monkeypatch, capsys, **settings):
    monkeypatch.setattr(bar, "tqdm", partial(tqdm.tqdm, mininterval=0))
    run(A, Y, progress=True, **settings)
    return [(int(n), bool(about)) for about, n in re.findall(r"(about )?(\d+)/64", capsys.readouterr().err)]


def test_the_bar_moves_within_a_chunk_and_marks_its_estimates(monkeypatch, capsys):
    shown = counts(monkeypatch, capsys)
    assert [n for n, _ in shown] == sorted(n for n, _ in shown)
    assert {n for n, estimated in shown if not estimated} == {0, 32, 64}
    assert len({n for n, _ in shown if n < 32}) > 3
    assert max(n for n, estimated in shown if estimated) < 64


@pytest.mark.slow
def test_the_bar_does_not_count_what_was_stopped(monkeypatch, capsys):
    assert counts(monkeypatch, capsys, callback=lambda state: state.residual[32] < 0.2)[-1] == (32, False)
