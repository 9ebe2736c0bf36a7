"""`phaseless bench kernels` on every backend, and on shapes of all kinds."""

from collections.abc import Iterator

from phaseless._bench import frames, kernels
from phaseless._bench.plan import Plan, compiled_sets

from .table import Table

FLOATS = ("float32", "float64", "complex64", "complex128")
FULL = [
    *((768, 128, dtype) for dtype in ("float64", "complex128")),
    *((8000, 1000, dtype) for dtype in ("float64", "complex128")),
    *((24000, 3000, dtype) for dtype in (*FLOATS, "int8")),
    (1_000_000, 64, "float64"),
    *((4000, 20000, dtype) for dtype in ("float32", "float64", "complex128")),
]
QUICK = [(768, 128, "float64"), (8000, 1000, "float64"), (8000, 1000, "complex64")]


def run(quick: bool) -> Iterator[Table]:
    plan = Plan(quick)
    (most,) = plan.threads
    cases = [(*shape, most) for shape in (QUICK if quick else FULL)] + [(*QUICK[1], 1)] * (most > 1)
    yield from kernels.tables(cases, [*compiled_sets(), "numba"], quick)
    yield from frames.run(plan)
