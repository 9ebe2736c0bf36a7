"""One MPI rank against two, with one thread each. Needs mpi4py and mpiexec."""

import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import phaseless
from phaseless.operators import CodedDiffraction, Distributed

from .table import Table
from .timing import require

SHARES = 8  # each is drawn from its own seed, so that any number of ranks holds the same problem
REPEATS = 3
TURNS = 5  # one rank and two take turns, so that both meet the same noise


def _complex_normal(seed: int, shape: tuple[int, ...], real: type) -> np.ndarray:
    parts = np.random.default_rng(seed).standard_normal((*shape, 2), real)
    return parts.view(np.result_type(real, np.complex64))[..., 0]


def _problems(shares: range, quick: bool) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    """(name, this rank's part of A, x, its part of y)."""
    for n in (200,) if quick else (500, 2000):
        A = np.concatenate([_complex_normal(share, (n, n), np.float64) for share in shares])
        x = _complex_normal(SHARES, (n,), np.float64)
        yield f"dense complex128, {SHARES * n} x {n}", A, x, abs(A @ x)
    shape = (64, 64) if quick else (256, 256)
    operator = CodedDiffraction(np.sign([_complex_normal(share, shape, np.float32) for share in shares]))
    x = _complex_normal(SHARES, shape, np.float32)
    yield f"{SHARES} masks, complex64, {shape[0]} x {shape[1]}", operator, x, abs(operator.forward(x))


class _Counting:
    """A communicator that counts its reductions and the time spent in them."""

    def __init__(self, comm: Any) -> None:
        self._comm, self.calls, self.seconds = comm, 0, 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._comm, name)

    def Allreduce(self, *buffers: np.ndarray) -> None:
        began = time.perf_counter()
        self._comm.Allreduce(*buffers)
        self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - began


def _medians(runs: list[dict[str, Any]]) -> dict[str, float]:
    return {column: statistics.median(run[column] for run in runs) for column in runs[0]}


def _on_each_rank(quick: bool) -> None:
    from mpi4py.MPI import COMM_WORLD as world

    for name, A, x, y in _problems(range(world.rank, SHARES, world.size), quick):
        runs = []
        for seed in range(REPEATS):
            world.Barrier()
            comm = _Counting(world)
            result = phaseless.solve(Distributed(A, comm), y, seed=seed, threads=1)
            require(result.success and phaseless.relative_error(result.x, x, axis=None) < 1e-4, name)
            require(len(set(world.allgather(result.x.tobytes()))) == 1, f"{name}: the ranks' bits")
            spent = {"seconds": result.seconds, "passes": result.passes}
            runs.append(spent | {"reductions": comm.calls, "seconds in them": comm.seconds})
        if world.rank == 0:
            print(json.dumps({"problem": name, "ranks": world.size} | _medians(runs)), flush=True)


def rows_from_ranks(module: str, quick: bool) -> list[dict[str, Any]]:
    """Runs a module on one rank and on two, and adds the speed-up to the rows that it prints."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not mpiexec or not importlib.util.find_spec("mpi4py"):
        print("Skipping the ranks: they need mpi4py and mpiexec.", file=sys.stderr)
        return []
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    runs: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for ranks in ("1", "2") * (1 if quick else TURNS):
        # With -m mpi4py, a wrong answer on one rank ends all of them.
        command = [mpiexec, "-n", ranks, sys.executable, "-m", "mpi4py", "-m", module, *["quick"] * quick]
        printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=one_thread, text=True)
        for row in map(json.loads, printed.splitlines()):
            runs.setdefault((row.pop("problem"), row.pop("ranks")), []).append(row)
    rows = []
    for problem in dict.fromkeys(problem for problem, _ in runs):
        one, two = _medians(runs[problem, 1]), _medians(runs[problem, 2])
        rows.append({"problem": problem, "ranks": 1, **one, "speed-up": 1.0})
        rows.append({"problem": problem, "ranks": 2, **two, "speed-up": one["seconds"] / two["seconds"]})
    return rows


def run(quick: bool) -> Iterator[Table]:
    if rows := rows_from_ranks("bench.ranks", quick):
        yield Table(f"solve on MPI ranks of one thread: medians of {REPEATS} seeds", rows)


if __name__ == "__main__":
    _on_each_rank("quick" in sys.argv)
