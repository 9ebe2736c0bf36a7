"""What a second thread gains, what Fortran order costs, and how the threads fare among others."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np

import phaseless

from . import calibration
from .table import Table
from .timing import in_turn, require, timed


def _solve_times(n: int, field: str, trials: int, most: int) -> dict[str, float]:
    A, x, y = phaseless.gaussian_problem(n, 8 * n, field, seed=0)
    # Solves that share nothing but the machine show what it leaves for threads to gain.
    copies = [A, *(A.copy() for _ in range(most - 1))]
    settings = {
        "one": ([A], 1),
        "all": ([A], most),
        "fortran": ([np.asfortranarray(A)], most),
        "side by side": (copies, 1),
    }
    times: dict[str, list[float]] = {name: [] for name in settings}
    with ThreadPoolExecutor(most) as pool:

        def solve_each(matrices: list[np.ndarray], threads: int, seed: int) -> list[phaseless.Result]:
            solve = partial(phaseless.solve, y=y, seed=seed, threads=threads)
            others = pool.map(solve, matrices[1:])
            return [solve(matrices[0]), *others]

        for seed in range(trials):
            for name, setting in settings.items():
                seconds, results = timed(partial(solve_each, *setting, seed))
                require(
                    all(each.success and phaseless.relative_error(each.x, x) < 1e-8 for each in results), name
                )
                times[name].append(seconds)
    return {name: statistics.median(each) for name, each in times.items()}


@contextmanager
def _busy(cores: int) -> Iterator[None]:
    # Each ends with its parent, even one that is killed.
    spin = "import os\nparent = os.getppid()\nprint(flush=True)\nwhile os.getppid() == parent: pass"
    others = [subprocess.Popen([sys.executable, "-c", spin], stdout=subprocess.PIPE) for _ in range(cores)]
    try:
        for other in others:
            other.stdout.readline()
        yield
    finally:
        for other in others:
            other.kill()
            other.communicate()


def _among_others(n: int, trials: int, most: int) -> list[dict[str, object]]:
    A, x, y = phaseless.gaussian_problem(n, 8 * n, "real", seed=0)

    def solve(threads: int) -> Callable[[], bool]:
        return lambda: phaseless.solve(A, y, seed=0, threads=threads).success

    def with_blas(threads: int) -> Callable[[], bool]:
        objective = phaseless.Objective(A, y, threads=threads)
        return lambda: all(objective(x)[0] < 1e-20 and np.allclose(abs(A @ x), y) for _ in range(10))

    patterns, _, counts = calibration.problem(64, 24)

    def batch(threads: int) -> Callable[[], bool]:
        return lambda: phaseless.solve(patterns, counts, seed=0, threads=threads).success.all()

    def row(situation: str, call: Callable[[int], Callable[[], bool]]) -> dict[str, object]:
        times = in_turn({"one": call(1), "all": call(most)}, lambda name, right: require(right, name), trials)
        return {"situation": situation, **_gain(times["one"], times["all"], most)}

    rows = [row("10 gradients, each followed by a BLAS product", with_blas)]
    for cores in sorted({1, most}):
        with _busy(cores):
            rows.append(row(f"a solve, with {cores} of {most} cores busy", solve))
            rows.append(row(f"24 signals of n = 64, with {cores} of {most} cores busy", batch))
    return rows


def _gain(one: float, all_threads: float, most: int) -> dict[str, float]:
    return {
        "1 thread, ms": 1e3 * one,
        f"{most} threads, ms": 1e3 * all_threads,
        "speed-up": one / all_threads,
    }


def run(quick: bool) -> Iterator[Table]:
    n, trials = (300, 3) if quick else (1000, 31)
    most = max(2, phaseless.info()["threads"])
    A, _, y = phaseless.gaussian_problem(32, 512, seed=0)
    phaseless.solve(A, y, seed=0, threads=most)  # imports are not part of the race
    table = Table(f"A clean solve at n = {n}, m = 8n: medians of {trials} seeds")
    for field in ("real", "complex"):
        times = _solve_times(n, field, trials, most)
        table.rows.append(
            {
                "field": field,
                **_gain(times["one"], times["all"], most),
                "of separate solves side by side": most * times["one"] / times["side by side"],
                "Fortran order, ms": 1e3 * times["fortran"],
                "times slower": times["fortran"] / times["all"],
            }
        )
    yield table
    yield Table(f"Sharing the cores, on the real problem of n = {n}", _among_others(n, trials // 3, most))
