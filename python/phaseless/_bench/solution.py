"""Time to a solution of the problem of the paper's Table 1, set-up and checks included.

Clean data are taken to the default residual of `solve`. With noise, all contestants must come within 5% of
the error of a descent from the true x. The rivals are told when they have; phaseless finds out by itself.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import gaussian_problem, relative_error, solve
from .._base.arrays import Array, Rng
from .._base.machine import require_memory
from .._base.validation import warn
from . import baselines
from .plan import Plan, using
from .problems import signs, with_noise
from .table import Table
from .timing import timed

# (A, y, tol, rng, whether an iterate is good enough) -> x
Contestant = Callable[[Array, Array, float, Rng, baselines.Test], Array]
RIVALS: Mapping[str, Contestant] = {
    "the paper's algorithm in NumPy": baselines.paper_descent,
    "SciPy's L-BFGS-B": baselines.scipy_lbfgs,
}
_LEAST_RATIO = 4  # with fewer measurements the rivals mostly fail


def _problem(m: int, n: int, dtype: str, seed: int) -> tuple[Array, Array, Array]:
    """A, A in floating point, and x."""
    if dtype == "int8":
        A, floating, (x, _) = signs(np.random.default_rng(seed), m, n, dtype)
        return A, floating, x
    require_memory(2 * 16 * m * n, f"a Gaussian matrix of {m} x {n}")
    A, x, _ = gaussian_problem(n, m, "complex" if "complex" in dtype else "real", seed=seed)
    A = A.astype(dtype, copy=False)
    return A, A, x.astype(dtype)


def _race(
    problem: tuple[Array, Array, Array],
    noise: float,
    seed: int,
    backends: Sequence[str],
    threads: int,
    rivals: Mapping[str, Contestant],
) -> list[float]:
    """The seconds of each backend and each rival: NaN if it missed the goal."""
    A, floating, x = problem
    tol = 1e-5 if x.real.dtype == np.float32 else 1e-10
    y = with_noise(np.random.default_rng([seed, 2]), abs(floating @ x), noise).astype(x.real.dtype)
    goal = 100 * tol
    if noise:
        with using(backends[0]) as name:
            best = solve(A, y, "saf-lbfgs", init=x, max_iter=15, seed=0, backend=name, threads=threads)
        goal = 1.05 * relative_error(best.x, x)

    def enough(z: Array) -> bool:
        return noise > 0 and relative_error(z, x) <= goal

    times = []
    for backend in backends:
        with using(backend) as name:
            rng = np.random.default_rng([seed, 1])
            seconds, result = timed(partial(solve, A, y, seed=rng, backend=name, threads=threads))
        times.append(seconds if result.success and relative_error(result.x, x) <= goal else np.nan)
    for rival in rivals.values():
        seconds, z = timed(partial(rival, floating, y, tol, np.random.default_rng([seed, 1]), enough))
        times.append(seconds if relative_error(z, x) <= goal else np.nan)
    return times


def _median(values: Array) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmedian(values))


def table(plan: Plan, noises: Sequence[float], rivals: Mapping[str, Contestant]) -> Table:
    """The first of `noises` is 0. Ratios are to the first backend, and the medians of the problems' own."""
    trials, backends = 2 if plan.quick else 5, plan.chosen_backends
    names = [*(f"phaseless, {each}" if backends[1:] else "phaseless" for each in backends), *rivals]
    found = Table(f"Time to a solution: medians of those that are solved of {trials} problems")
    for (m, n), dtype, threads in product(plan.sizes, plan.dtypes or ["float64", "complex128"], plan.threads):
        race = partial(_race, backends=backends, threads=threads, rivals=rivals)
        with threadpool_limits(threads):
            race(_problem(512, 32, dtype, 0), noises[-1], 0)  # imports and compilation are not part of it
            problems = (_problem(m, n, dtype, seed) for seed in range(trials))
            times = np.array([[race(each, noise, k) for noise in noises] for k, each in enumerate(problems)])
        for (i, noise), (j, name) in product(enumerate(noises), enumerate(names)):
            seconds = times[:, i, j]
            row: dict[str, Any] = {"shape": f"{m} x {n}", "dtype": dtype, "threads": threads}
            row |= {"noise": f"{noise:.0%}", "solver": name, "solved": int(np.isfinite(seconds).sum())}
            row |= {"seconds": _median(seconds), "times slower": _median(seconds / times[:, i, 0])}
            if noise:
                row["over its clean time"] = _median(seconds / times[:, 0, j])
            found.rows.append(row)
    return found


def run(plan: Plan) -> Iterator[Table]:
    sizes = []
    for m, n in plan.sizes or [(1024, 128), (2400, 300) if plan.quick else (8000, 1000)]:
        if m >= _LEAST_RATIO * n:
            sizes.append((m, n))
        else:
            warn(f"no solve is timed at {m} x {n}: the rivals need {_LEAST_RATIO} rows for each column")
    if sizes:
        yield table(replace(plan, sizes=sizes), (0,) if plan.quick else (0, 0.01), RIVALS)
