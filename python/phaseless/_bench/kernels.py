"""One loss-and-gradient call from Python, against one BLAS A @ z and the read bandwidth."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import Objective
from .baselines import saf_loss
from .plan import Plan, compiled_sets, using
from .problems import signs
from .table import Table
from .timing import in_turn, require


def _times(
    m: int, n: int, dtype: str, threads: int, backends: Sequence[str], rounds: int
) -> tuple[dict[str, float], int]:
    A, floating, (x, z) = signs(np.random.default_rng(0), m, n, dtype)
    y = abs(floating @ x) + 1e-3

    def call(matrix: Any, backend: str) -> Callable[[], Any]:
        with using(backend) as name:
            return partial(Objective(matrix, y, backend=name, threads=threads), z)

    contestants = {"A @ z": lambda: floating @ z, **{backend: call(A, backend) for backend in backends}}
    contestants["numpy"] = lambda: saf_loss(floating, y, z)
    if A is not floating:
        contestants["as float32"] = call(floating, backends[0])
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


def read_bandwidth(size: int, threads: int) -> float:
    """Bytes a second: the faster of BLAS's two ways to read an array once."""
    ones = np.ones((size // 8 // 4096, 4096))
    row, column = np.ones(4096), np.ones(len(ones))
    reads = {"rows": lambda: (ones @ row).sum(), "columns": lambda: (column @ ones).sum()}
    with threadpool_limits(threads):
        times = in_turn(reads, lambda name, total: require(total == ones.size, name), 3)
    return ones.nbytes / min(times.values())


def tables(cases: Sequence[tuple[int, int, str, int]], backends: Sequence[str], quick: bool) -> list[Table]:
    """A case is (m, n, dtype, threads). The share of the bandwidth is the first backend's."""
    counts = dict.fromkeys(threads for *_, threads in cases)
    bandwidth = {threads: read_bandwidth(2**27 if quick else 2**30, threads) for threads in counts}
    relative = Table("Loss and gradient: time over that of one BLAS A @ z")
    rates = Table("Loss and gradient: GB of A a second")
    for m, n, dtype, threads in cases:
        times, size = _times(m, n, dtype, threads, backends, rounds=2 if quick else 5)
        case = {"shape": f"{m} x {n}", "dtype": dtype, "threads": threads}
        blas, share = times.pop("A @ z"), size / times[backends[0]] / bandwidth[threads]
        relative.rows.append({**case, "A @ z, ms": 1e3 * blas, **{k: t / blas for k, t in times.items()}})
        times.pop("as float32", None)
        speeds = {name: size / seconds / 1e9 for name, seconds in times.items()}
        read = {"read bandwidth": bandwidth[threads] / 1e9, "share of bandwidth": share}
        rates.rows.append({**case, "MB": size / 1e6, **speeds, **read})
    return [relative, rates]


def run(plan: Plan) -> Iterator[Table]:
    sizes = plan.sizes or [(1024, 128), (8000, 1000), *[(24000, 3000)] * (not plan.quick)]
    dtypes = plan.dtypes or ["float64", "complex64", *["float32", "complex128"] * (not plan.quick)]
    cases = [(*size, dtype, threads) for size, dtype, threads in product(sizes, dtypes, plan.threads)]
    every_set = not plan.backends and "native" in plan.chosen_backends
    yield from tables(cases, compiled_sets() if every_set else plan.chosen_backends, plan.quick)
