"""Past what a float64 matrix can hold: megapixel images, and a memory map of bytes."""

import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import phaseless
from phaseless._bench.frames import two_ffts
from phaseless._bench.problems import four_phase_masks

from .problems import normal
from .table import Table
from .timing import peak_bytes, require, timed


def _seconds_of(calls: list[Callable[[], np.ndarray]]) -> list[list[float]]:
    return [[timed(call)[0] for call in calls] for _ in range(2)]


def coded_diffraction(seeds_by_side: dict[int, int]) -> Table:
    table = Table("A complex64 image from 6 random four-phase masks and a random start: medians over seeds")
    for side, seeds in seeds_by_side.items():
        masks = four_phase_masks(6, side)
        operator = phaseless.operators.CodedDiffraction(masks)
        x = normal(np.random.default_rng(1), (side, side)).astype(np.complex64)
        fields = operator.forward(x)
        y, threads = abs(fields), phaseless.info()["threads"]
        ffts = [two_ffts(fields, threads, in_place=flag) for flag in (True, False)]
        call = partial(phaseless.solve, operator, y, init="random")
        runs = []
        for seed in range(seeds):
            before = _seconds_of(ffts)
            seconds, result = timed(partial(call, seed=seed))
            yardsticks = 35 * np.median(before + _seconds_of(ffts), axis=0)
            error = phaseless.relative_error(result.x, x, axis=None)
            require(result.success and error < 1e-4, "auto")
            runs.append((error, result.passes, seconds, *(seconds / yardsticks)))
        names = "error", "passes", "seconds", "over 35 passes of FFTs in place", "into new arrays"
        row = dict(zip(names, map(statistics.median, zip(*runs, strict=True)), strict=True))
        given, peak = masks.nbytes + y.nbytes, peak_bytes(partial(call, seed=0))[0]
        memory = {"peak MB": peak / 1e6, "peak memory over masks and data": (given + peak) / given}
        table.rows.append({"side": side, "seeds": seeds, **row, **memory})
    return table


def memory_map(n: int, m: int) -> Table:
    table = Table("A memory-mapped int8 matrix of +-1, read through the page cache")
    rng = np.random.default_rng(0)
    x, y = normal(rng, n, "real").astype(np.float32), np.empty(m, np.float32)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.npy"
        A = np.lib.format.open_memmap(path, "w+", np.int8, (m, n))
        for first in range(0, m, 512):
            bits = np.unpackbits(
                rng.integers(256, size=(min(512, m - first), n // 8), dtype=np.uint8), axis=1
            )
            A[first : first + 512] = rows = 2 * bits.view(np.int8) - 1
            y[first : first + 512] = abs(rows.astype(np.float32) @ x)
        A.flush()
        A = np.load(path, mmap_mode="r")
        call = partial(phaseless.solve, A, y, seed=0)
        seconds, result = timed(call)
        error = phaseless.relative_error(result.x, x)
        require(result.success and error < 1e-4, "auto")
        sizes = {
            "shape": f"{m} x {n}",
            "entries / 2^31": A.size / 2**31,
            "error": error,
            "passes": result.passes,
        }
        table.rows.append(
            {**sizes, "seconds": seconds, "extra memory, % of A": 100 * peak_bytes(call)[0] / A.nbytes}
        )
    return table


def run(quick: bool) -> Iterator[Table]:
    yield coded_diffraction({256: 1} if quick else {1024: 5, 2048: 1})
    yield memory_map(*((2048, 16384) if quick else (16384, 135168)))
