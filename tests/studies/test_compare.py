import csv
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from phaseless import compare, gaussian_problem, relative_error, solve
from phaseless._studies.families import masks_problem
from phaseless.methods import SAF
from phaseless.operators import CodedDiffraction

SMALL = {"n": 6, "field": "real", "max_iter": 100, "workers": 1}


@pytest.fixture(scope="module")
def study():
    return compare(["auto", "taf"], (1, 12), (0, 0.1), 3, target=(1e-3, 1e-8), curves=True, **SMALL)


def test_table_sums_up_the_runs(study):
    assert len(study.table) == 2 * 2 * 2 * 2
    assert len(study.runs) == len(study.curves) == 3 * len(study.table)
    for row in study.table:
        runs = study.runs[[each[:4] == row.tolist()[:4] for each in study.runs.tolist()]]
        assert row.success_rate == runs.success.mean() == (row.ratio == 12 and not row.noise)
        assert row.error == np.median(runs.error)
        for cost in ("iterations", "passes", "seconds"):
            np.testing.assert_equal(row[cost], runs[cost].mean() if row.success_rate else np.nan)


def test_costs_are_those_of_the_first_arrival(study):
    for run, curve in zip(study.runs, study.curves, strict=True):
        if run.success:
            assert np.argmax(curve <= run.target) + 1 == run.iterations
            assert run.seconds > 0


def test_skipping_hopeless_iterates_changes_nothing(study):
    lean = compare(["auto", "taf"], 12, 0, 3, target=(1e-3, 1e-8), **SMALL)
    full = study.runs[(study.runs.ratio == 12) & (study.runs.noise == 0)]
    assert lean.runs.iterations.tolist() == full.iterations.tolist()
    assert lean.curves == ()


def test_methods_share_the_users_problem_and_keep_their_own_arguments():
    made = []

    def problem(**arguments):
        made.append(gaussian_problem(**arguments))
        return made[-1]

    given = {"method": SAF(step=0.5), "init": np.ones(6), "max_iter": 4}
    runs = compare({"short": given, "long": "taf"}, 10, trials=2, problem=problem, **SMALL).runs
    assert runs.method.tolist() == ["short", "short", "long", "long"]
    assert [A.shape for A, _, _ in made] == [(60, 6)] * 2
    expected = [relative_error(solve(A, y, **given).x, x) for A, x, y in made]
    np.testing.assert_allclose(runs.error[:2], expected)
    assert expected[0] != expected[1]


@pytest.mark.slow
def test_workers_give_the_same_from_a_script_without_a_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import phaseless\n"
        "own = lambda **arguments: phaseless.gaussian_problem(**arguments)\n"
        "print(phaseless.compare('saf', 6, trials=2, n=6, problem=own, workers=2).runs.error.tolist())\n"
    )
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == str(compare("saf", 6, trials=2, n=6, workers=1).runs.error.tolist())


def test_text_csv_and_plot(study, tmp_path):
    assert len(str(study).splitlines()) == 1 + len(study.table)
    study.to_csv(tmp_path / "study.csv")
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text().splitlines()))
    np.testing.assert_allclose([float(row["error"]) for row in rows], study.table.error)

    ax = study.plot(ax=pytest.importorskip("matplotlib.figure").Figure().subplots())
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert len(lines) == 8
    assert lines["taf, noise 0, target 1e-08"] == [[1, 0], [12, 1]]


def test_prints_only_when_asked(capsys):
    compare("taf", 8, trials=1, **SMALL)
    assert capsys.readouterr() == ("", "")
    compare("taf", 8, trials=1, progress=True, **SMALL)
    assert "1/1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": []}, "methods is empty"),
        ({"methods": ["saf", "fas"]}, "'fas'; it must be one of"),
        ({"methods": {"mine": {"callback": print}}}, "gives callback"),
        ({"ratios": []}, "ratios is empty"),
        ({"ratios": [4, 0.01]}, "ratios is 0.01"),
        ({"noise": -1}, "noise is -1"),
        ({"target": "small"}, "target is 'small'"),
        ({"trials": 0}, "trials is 0"),
        ({"workers": 0}, "workers is 0"),
        ({"max_seconds": -1}, "max_seconds is -1"),
        ({"problem": "mask"}, "problem is 'mask'"),
        ({"problem": np.ones(4)}, "two axes"),
        ({"problem": np.ones((12, 4))}, "ratios is 8, but .* only 3 measurements"),
        ({"problem": None}, "problem is of type"),
        ({"problem": lambda **_: (np.eye(3), np.ones(2), np.ones(3))}, r"x of shape \(2,\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**{"methods": "saf"} | SMALL | arguments)


MATRIX = gaussian_problem(6, 72, "real", seed=0)[0]


@pytest.mark.parametrize(
    "problem",
    [
        "gaussian",
        "masks",
        MATRIX,
        csr_array(MATRIX),
        aslinearoperator(MATRIX),
        CodedDiffraction(gaussian_problem(6, 12, seed=0)[0].reshape(12, 2, 3)),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_every_kind_of_problem_is_sampled_at_the_ratio(problem):
    table = compare("auto", (0.5, 9.5), trials=2, n=6, problem=problem, workers=1).table
    assert table.success_rate.tolist() == [0, 1]


def test_masks_have_the_scale_of_a_gaussian_matrix():
    _, x, y = masks_problem(n=16, m=64, field="complex", noise=0, seed=0)
    assert np.mean(y**2) == pytest.approx(np.vdot(x, x).real)


def test_a_time_budget_ends_every_run_that_has_none_of_its_own():
    methods = {"hurried": "taf", "free": {"method": "taf", "max_seconds": None}}
    runs = compare(methods, 12, trials=1, max_seconds=0, **SMALL).runs
    assert runs.status.tolist() == ["limit", "stopped"]
