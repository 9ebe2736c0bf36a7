"""`phaseless bench frames`, and how the Fourier kernels scale with frames and ranks."""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import phaseless
from phaseless._bench.frames import run as evaluations
from phaseless._bench.plan import Plan
from phaseless._bench.problems import scan
from phaseless.operators import Distributed

from .problems import specimen
from .ranks import rows_from_ranks
from .table import Table
from .timing import in_turn, peak_bytes, require


def _first_call(operator: Any, counts: np.ndarray, z: np.ndarray) -> Any:
    return phaseless.Objective(operator, counts, intensity=True)(z)


def growth(quick: bool) -> Table:
    table = Table("Growth: Objective on memory-mapped uint16 frames of 128 x 128, set-up included")
    with tempfile.TemporaryDirectory() as folder:
        calls, sizes = {}, {}
        for frames in (40, 400) if quick else (400, 1200, 4000):
            operator, path = scan(frames, 128), Path(folder) / f"{frames}.npy"
            x = 30 * specimen(np.random.default_rng(1), operator.input_shape).astype(np.complex64)
            np.save(path, np.rint(abs(operator.forward(x)) ** 2).astype(np.uint16))
            calls[str(frames)] = partial(_first_call, operator, np.load(path, mmap_mode="r"), x)
            sizes[str(frames)] = {
                "frames": frames,
                "file, MB": path.stat().st_size / 1e6,
                "x, MB": x.nbytes / 1e6,
            }
        # Only the rounding to whole counts is left.
        times = in_turn(calls, lambda name, answer: require(answer[0] < 1e-3, name), 3)
        for name, call in calls.items():
            table.rows.append({**sizes[name], "ms": 1e3 * times[name], "peak MB": peak_bytes(call)[0] / 1e6})
    return table


def _on_each_rank(quick: bool) -> None:
    from mpi4py.MPI import COMM_WORLD as world

    frames = 200 if quick else 2000
    part = slice(frames * world.rank // world.size, frames * (world.rank + 1) // world.size)
    local = scan(frames, 64, steps=8, part=part)
    x = specimen(np.random.default_rng(1), local.input_shape).astype(np.complex64)
    A, y = Distributed(local, world), abs(local.forward(x))
    objective = phaseless.Objective(A, y, threads=1)
    calls = {
        "Objective": (25, lambda: objective(x)[0] < 1e-10),
        "solve": (1, lambda: phaseless.solve(A, y, seed=0, threads=1).success),
    }
    for name, (repeats, call) in calls.items():
        seconds = []
        for _ in range(repeats):
            world.Barrier()
            began = time.perf_counter()
            require(call(), name)
            seconds.append(time.perf_counter() - began)
        if world.rank == 0:
            row = {"problem": f"{name}, {frames} of 64 x 64", "ranks": world.size}
            print(json.dumps(row | {"seconds": statistics.median(seconds)}), flush=True)


def run(quick: bool) -> Iterator[Table]:
    yield from evaluations(Plan(quick))
    yield growth(quick)
    if rows := rows_from_ranks("bench.frames", quick):
        yield Table("A scan on MPI ranks of one thread", rows)


if __name__ == "__main__":
    _on_each_rank("quick" in sys.argv)
