"""One loss-and-gradient call from Python: each instruction set, Numba and NumPy, against one BLAS A @ z."""

import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import phaseless

from . import frames
from .baselines import saf_loss
from .problems import normal
from .table import Table
from .timing import in_turn, require

FLOATS = ("float32", "float64", "complex64", "complex128")
FULL = [
    *((768, 128, dtype) for dtype in ("float64", "complex128")),
    *((8000, 1000, dtype) for dtype in ("float64", "complex128")),
    *((24000, 3000, dtype) for dtype in (*FLOATS, "int8")),
    (1_000_000, 64, "float64"),
    *((4000, 20000, dtype) for dtype in ("float32", "float64", "complex128")),
]
QUICK = [(768, 128, "float64"), (8000, 1000, "float64"), (8000, 1000, "complex64")]


def _problem(m: int, n: int, dtype: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A, A in floating point, y and z. Entries are +-1, so that every dtype holds them exactly."""
    rng = np.random.default_rng(0)
    is_complex = dtype.startswith("complex")
    signs = 2 * rng.integers(2, size=(m, n * (1 + is_complex)), dtype=np.int8) - 1
    real = np.dtype(np.float32) if dtype == "int8" else np.finfo(dtype).dtype
    floating = signs.astype(real).view(dtype if is_complex else real)
    x, z = normal(rng, (2, n), "complex" if is_complex else "real").astype(floating.dtype)
    return signs if dtype == "int8" else floating, floating, abs(floating @ x) + real.type(1e-3), z


def _objective(A: np.ndarray, y: np.ndarray, z: np.ndarray, kernel: str, threads: int) -> Callable[[], Any]:
    with mock.patch.dict(os.environ, {} if kernel == "numba" else {"PHASELESS_ISA": kernel}):
        objective = phaseless.Objective(
            A, y, backend="numba" if kernel == "numba" else "native", threads=threads
        )
    return lambda: objective(z)


def _times(m: int, n: int, dtype: str, threads: int, rounds: int) -> tuple[dict[str, float], int]:
    A, floating, y, z = _problem(m, n, dtype)
    sets = phaseless.info()["available_instruction_sets"][::-1]
    contestants = {"A @ z": lambda: floating @ z}
    contestants |= {kernel: _objective(A, y, z, kernel, threads) for kernel in (*sets, "numba")}
    contestants["numpy"] = lambda: saf_loss(floating, y, z)
    if dtype == "int8":
        contestants["as float32"] = _objective(floating, y, z, (*sets, "numba")[0], threads)
    value, gradient = saf_loss(floating, y, z)
    accuracy = 1e3 * np.finfo(y.dtype).eps

    def check(name: str, answer: Any) -> None:
        if name == "A @ z":
            require(np.allclose(answer[:4], (floating[:4] * z).sum(axis=1), atol=accuracy * n**0.5), name)
        else:
            require(abs(answer[0] - value) <= accuracy * value, name)
            require(np.linalg.norm(answer[1] - gradient) <= accuracy * np.linalg.norm(gradient), name)

    with threadpool_limits(threads):
        return in_turn(contestants, check, rounds), A.nbytes


def read_bandwidth(size: int) -> float:
    """Bytes a second: the faster of BLAS's two ways to read an array once."""
    ones = np.ones((size // 8 // 4096, 4096))
    row, column = np.ones(4096), np.ones(len(ones))
    reads = {"rows": lambda: (ones @ row).sum(), "columns": lambda: (column @ ones).sum()}
    return ones.nbytes / min(
        in_turn(reads, lambda name, total: require(total == ones.size, name), 3).values()
    )


def run(quick: bool) -> Iterator[Table]:
    most = phaseless.info()["threads"]
    bandwidth = read_bandwidth(2**27 if quick else 2**30)
    relative = Table("Loss and gradient: time over that of one BLAS A @ z")
    rates = Table(f"Loss and gradient: GB of A a second (read bandwidth: {bandwidth / 1e9:.1f} GB/s)")
    cases = [(*shape, most) for shape in (QUICK if quick else FULL)]
    for m, n, dtype, threads in cases + [(*QUICK[1], 1)] * (most > 1):
        times, size = _times(m, n, dtype, threads, rounds=2 if quick else 5)
        case = {"shape": f"{m} x {n}", "dtype": dtype, "threads": threads}
        blas, own = times.pop("A @ z"), next(iter(times.values()))
        relative.rows.append({**case, "A @ z, ms": 1e3 * blas, **{k: t / blas for k, t in times.items()}})
        times.pop("as float32", None)
        speeds = {name: size / seconds / 1e9 for name, seconds in times.items()}
        rates.rows.append({**case, "MB": size / 1e6, **speeds, "share of bandwidth": size / own / bandwidth})
    yield relative
    yield rates
    yield frames.evaluations(quick)
