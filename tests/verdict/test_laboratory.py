"""The independent simulator of the benchmark: its conventions, its error, and its count."""

import ast
from pathlib import Path

import numpy as np
import pytest

from bench import laboratory, wrong_models
from bench.laboratory.kinds import HALVES, KINDS


def test_the_simulator_shares_no_code_with_the_package():
    used = set()
    for path in Path(laboratory.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                used |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                used.add(".." if node.level else node.module.split(".")[0])
    assert used - {"collections", "dataclasses", "functools", "typing", "zlib"} == {
        "numpy",
        "scipy",
        "skimage",
    }


@pytest.mark.parametrize("half", HALVES)
def test_each_half_has_every_instrument(half):
    assert {name for kind in HALVES[half] for name in KINDS[kind].instruments} == set(laboratory.INSTRUMENTS)


@pytest.mark.parametrize("instrument", laboratory.INSTRUMENTS)
def test_without_a_fault_the_counts_are_those_of_the_operator(instrument):
    experiment = laboratory.simulate("none", instrument, 1)
    A = wrong_models.operator(instrument, experiment.counts.shape[1:], experiment.nominal)
    truth, measured = experiment.truths[0][0], np.sqrt(np.maximum(experiment.counts, 0))

    def misfit(x):
        if instrument == "matrices":
            return laboratory.truth.distance(abs(A @ x), measured[:, 0])
        x = x[truth.corner :, truth.corner :][: A.input_shape[0], : A.input_shape[1]]
        inner = np.s_[:, 4:-4, 4:-4]  # the operators have periodic edges
        return laboratory.truth.distance(abs(A.forward(x))[inner], measured[inner])

    assert misfit(truth.x) < 0.08
    assert misfit(truth.x.conj()) > 0.2


def test_the_error_of_a_blind_scan_forgives_its_gauge_and_no_more():
    (truth,) = laboratory.simulate("none", "scans", 0).truths[0]
    rows, columns = np.indices(truth.x.shape)
    x = np.roll(truth.x, (-8, -11), (0, 1)) * 3j * np.exp(0.03j * rows - 0.02j * columns)
    noise = np.random.default_rng(0).standard_normal(x.shape)
    assert truth.error(x[:60, :60]) < 1e-3
    assert truth.error((x * (1 + 0.1 * noise))[:60, :60]) == pytest.approx(0.1, rel=0.1)
    assert truth.error(x.conj()[:60, :60]) > 0.3


def test_a_success_without_a_bar_is_outside_it():
    trial = {
        "kind": "none",
        "instrument": "matrices",
        "seconds": 0.0,
        "success": np.array([True, True, False, True]),
        "error": np.array([0.05, 0.05, 0.05, 0.4]),
        "bar": np.array([0.03, np.nan, np.nan, 0.1]),
    }
    (table,) = wrong_models.tables([trial])
    assert list(table.rows[-1].values()) == ["all", 1, 0.75, 1, "33%", 0.75, "67%", 0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_fault_changes_the_counts(kind):
    instrument = KINDS[kind].instruments[0]
    mild, severe = (laboratory.simulate(kind, instrument, 0, size).counts for size in KINDS[kind][:2])
    assert np.isfinite(severe).all()
    assert laboratory.truth.distance(mild, severe) > 0.02
