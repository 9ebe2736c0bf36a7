"""The fused Fourier kernels against SciPy's two FFTs alone, and how they scale with frames and ranks."""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

import phaseless
from phaseless.operators import CodedDiffraction, Distributed, MultiPlane, OversampledFourier, Ptychography

from .problems import normal, specimen
from .ranks import rows_from_ranks
from .table import Table
from .timing import in_turn, peak_bytes, require


def scan(
    frames: int, side: int, *, steps: int = 4, near_field: bool = False, part: slice = slice(None)
) -> Ptychography:
    """A round, speckled probe on a jittered raster, with this many steps to the side of a frame."""
    rng = np.random.default_rng(0)
    radius = np.hypot(*np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2))
    probe = (radius < 0.45 * side) * np.exp(2j * np.pi * rng.random((side, side)))
    grid = np.stack(np.divmod(np.arange(frames), round(frames**0.5)), axis=1)
    positions = grid * (side // steps) + rng.integers(3, size=grid.shape)
    transfer = np.exp(2j * np.pi * rng.random((side, side))).astype(np.complex64) if near_field else None
    return Ptychography(probe.astype(np.complex64), positions[part], positions.max(axis=0) + side, transfer)


def four_phase_masks(count: int, side: int) -> np.ndarray:
    choices = np.random.default_rng(0).integers(4, size=(count, side, side))
    return np.array([1, 1j, -1, -1j], np.complex64)[choices]


def two_ffts(fields: np.ndarray, threads: int, *, in_place: bool = True) -> Callable[[], np.ndarray]:
    """All frames in one call. In place, this is SciPy at its fastest."""
    options = {"norm": "ortho", "overwrite_x": in_place, "workers": threads}
    return lambda: scipy.fft.ifft2(scipy.fft.fft2(fields, **options), **options)


def _evaluation_times(operator: Any, threads: int, rounds: int) -> dict[str, float]:
    x, z = normal(np.random.default_rng(1), (2, *operator.input_shape)).astype(np.complex64)
    fields = operator.forward(x)
    y, u = abs(fields), operator.forward(z)
    t = abs(u) / y  # the default loss is smoothed below t = 1/2
    gradient = operator.adjoint(u * np.where(t < 0.5, 2 * t**2 - 1.5, 1 - 1 / t)) / y.size

    def check(name: str, answer: Any) -> None:
        if name == "FFTs":
            require(np.linalg.norm(abs(answer) - y) < 1e-3 * np.linalg.norm(y), name)
        else:
            require(np.linalg.norm(answer[1] - gradient) < 1e-3 * np.linalg.norm(gradient), name)

    contestants: dict[str, Callable[[], Any]] = {"FFTs": two_ffts(fields, threads)}
    for name, count in ("fused", threads), ("one thread", 1):
        contestants[name] = partial(phaseless.Objective(operator, y, threads=count), z)
    return in_turn(contestants, check, rounds)


def evaluations(quick: bool) -> Table:
    cases: dict[str, Callable[[], Any]] = {
        "ptychography, 256 of 128 x 128": lambda: scan(256, 128),
        "ptychography, 256 of 96 x 96": lambda: scan(256, 96),
    }
    if not quick:
        cases |= {
            "ptychography, 1024 of 45 x 45": lambda: scan(1024, 45),
            "near field, 256 of 128 x 128": lambda: scan(256, 128, near_field=True),
            "masks, 6 of 256 x 256": lambda: CodedDiffraction(four_phase_masks(6, 256)),
            "masks, 6 of 1024 x 1024": lambda: CodedDiffraction(four_phase_masks(6, 1024)),
            "planes, 6 of 480 x 480": lambda: MultiPlane(four_phase_masks(6, 480)),
            "oversampled, 1 of 512 x 512": lambda: OversampledFourier((256, 256), (512, 512)),
        }
    threads = phaseless.info()["threads"]
    table = Table(f"Loss and gradient of complex64 frames, on {threads} threads")
    for name, make in cases.items():
        times = _evaluation_times(make(), threads, rounds=2 if quick else 5)
        table.rows.append(
            {
                "frames": name,
                "SciPy's two FFTs, ms": 1e3 * times["FFTs"],
                "Objective, ms": 1e3 * times["fused"],
                "ratio": times["fused"] / times["FFTs"],
                "speed-up over one thread": times["one thread"] / times["fused"],
            }
        )
    return table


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
    yield evaluations(quick)
    yield growth(quick)
    if rows := rows_from_ranks("bench.frames", quick):
        yield Table("A scan on MPI ranks of one thread", rows)


if __name__ == "__main__":
    _on_each_rank("quick" in sys.argv)
