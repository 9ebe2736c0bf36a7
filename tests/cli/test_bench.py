"""What `phaseless bench` covers and refuses. No test here depends on a time."""

import json

import numpy as np
import pytest

from phaseless import Objective
from phaseless._backends import backend_name, instruction_set
from phaseless._bench import kernels, solution, timing
from phaseless._bench.plan import compiled_sets


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(timing, "PAUSE", 0)
    monkeypatch.setattr(timing, "TURN", 0)
    measure = kernels.read_bandwidth
    monkeypatch.setattr(kernels, "read_bandwidth", lambda _, threads: measure(2**16, threads))


def column(table, *names):
    return list(dict.fromkeys(tuple(row[name] for name in names) for row in table["rows"]))


def test_it_crosses_what_is_named(command):
    line = "bench --quick --json --size 96x8 --frames 4x8 --dtype int8 complex128 --threads 1 --threads 2 1"
    found = json.loads(command(line).out)
    relative, rates, frames, solves = found["tables"]
    cases = [("96 x 8", dtype, threads) for dtype in ("int8", "complex128") for threads in (1, 2)]
    for table in relative, rates, solves:
        assert column(table, "shape", "dtype", "threads") == cases
    assert column(frames, "frames", "dtype", "threads") == [
        ("ptychography, 4 of 8 x 8", dtype, threads)
        for dtype in ("complex64", "complex128")
        for threads in (1, 2)
    ]
    assert column(solves, "solver", "solved") == [(name, 2) for name in ("phaseless", *solution.RIVALS)]
    assert found["machine"]["backend"] == backend_name("auto")


def test_each_backend_that_is_named_is_the_one_that_runs(command, monkeypatch):
    used = []

    def noted(*arguments, **settings):
        objective = Objective(*arguments, **settings)
        used.append(instruction_set() if objective.backend == "native" else objective.backend)
        return objective

    monkeypatch.setattr(kernels, "Objective", noted)
    names = [*compiled_sets(), "numba"]
    out = command(f"bench kernels --quick --size 16x4 --dtype float64 --backend {' '.join(names)}").out
    assert used == names
    assert all(f"| {name} " in out for name in names)


def test_a_wrong_answer_is_never_timed(command, monkeypatch):
    monkeypatch.setattr(kernels, "Objective", lambda A, y, **settings: Objective(A, 2 * y, **settings))
    assert "wrong answer from" in command("bench kernels --quick --size 16x4", status=1).err
    monkeypatch.setattr(solution, "RIVALS", {"idler": lambda A, *_: np.ones(A.shape[1])})
    (table,) = json.loads(command("bench solution --quick --json --size 96x8 --dtype float32").out)["tables"]
    assert column(table, "solver", "solved", "times slower") == [("phaseless", 2, 1), ("idler", 0, None)]


def test_a_solve_with_too_few_rows_is_left_out(command):
    assert "no solve is timed at 8 x 96" in command("bench solution --size 8x96").err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("everything", "no suite 'everything'"),
        ("--size 100", "such as 1024x128"),
        ("--dtype float16", "float16"),
        ("--backend gpu", "no backend 'gpu'"),
        ("--threads 0", "above 0"),
        ("kernels --size 99999999x9999999", "memory"),
        ("solution --size 99999999x9999999", "memory"),
        ("frames --frames 9999999x9999", "memory"),
    ],
)
def test_bad_arguments_are_named(command, arguments, words):
    assert words in command(f"bench --quick {arguments}", status=2).err
