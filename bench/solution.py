"""Time to a solution of the problem of the paper's Table 1, set-up and checks included.

Clean data are taken to a residual of 1e-10. With noise, all contestants must come within 5% of the error of a
descent from the true x. The baselines are told when they have; phaseless has to find out by itself.
"""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import phaseless

from . import baselines
from .problems import Rng, normal, phases, with_noise
from .table import Table
from .timing import peak_bytes, require, timed

TOL = 1e-10
NOISES = (0, 0.01, 0.1)


def _auto(A: np.ndarray, y: np.ndarray, tol: float, rng: Rng, enough: Any = None) -> np.ndarray:
    result = phaseless.solve(A, y, seed=rng)
    require(result.success, "auto")
    return result.x


CONTESTANTS = {
    "phaseless": _auto,
    "the paper's algorithm in NumPy": baselines.paper_descent,
    "SciPy's L-BFGS-B": baselines.scipy_lbfgs,
    **({"solvephase": baselines.solvephase_lbfgs} if baselines.HAS_SOLVEPHASE else {}),
}


def _least_error(A: np.ndarray, y: np.ndarray, x: np.ndarray) -> float:
    return phaseless.relative_error(phaseless.solve(A, y, "saf-lbfgs", init=x, max_iter=15, seed=0).x, x)


def _race(A: np.ndarray, x: np.ndarray, noise: float, seed: int) -> dict[str, float]:
    y = with_noise(np.random.default_rng([seed, 2]), abs(A @ x), noise)
    goal = 1.05 * _least_error(A, y, x) if noise else 1e-8

    def enough(z: np.ndarray) -> bool:
        return noise > 0 and phaseless.relative_error(z, x) <= goal

    times = {}
    for name, contestant in CONTESTANTS.items():
        times[name], z = timed(partial(contestant, A, y, TOL, np.random.default_rng([seed, 1]), enough))
        require(phaseless.relative_error(z, x) <= goal, name)
    return times


def _spent(name: str, A: Any, y: np.ndarray, x: np.ndarray, **settings: Any) -> dict[str, Any]:
    peak, result = peak_bytes(partial(phaseless.solve, A, y, seed=0, **settings))
    require(np.all(result.success), name)
    return {
        "problem": name,
        "passes": result.passes,
        "error": np.mean(
            phaseless.relative_error(result.x, x, axis="auto" if isinstance(A, np.ndarray) else None)
        ),
        "estimated": np.mean(result.error),
        "extra memory, % of A": 100 * peak / A.nbytes if x.ndim == 1 else None,
    }


def _with_photons(quick: bool) -> Iterator[dict[str, Any]]:
    rng, size = np.random.default_rng(0), 32 if quick else 256
    masks = phaseless.operators.CodedDiffraction((1j ** rng.integers(4, size=(6, size, size))).astype("c8"))
    A, x = phases(rng, (8 * size, size)).astype("c8"), normal(rng, (size, size)) * 1000**0.5
    yield _spent(
        f"6 masks of {size} x {size}, 1000 photons",
        masks,
        rng.poisson(abs(masks.forward(x)) ** 2),
        x,
        intensity=True,
    )
    x /= size**0.5
    yield _spent(
        f"{size} signals of n = {size}, 1000 photons", A, rng.poisson(abs(A @ x) ** 2), x, intensity=True
    )


def run(quick: bool) -> Iterator[Table]:
    n, trials = (300, 2) if quick else (1000, 5)
    table = Table(f"Time to a solution at n = {n}, m = 8n: medians of {trials} problems")
    cost = Table("What phaseless spent")
    for field in ("real", "complex"):
        A, x, _ = phaseless.gaussian_problem(32, 512, field, seed=0)
        for noise in NOISES[:2]:  # imports are not part of the race
            _race(A, x, noise, 0)
        races: dict[float, list[dict[str, float]]] = {noise: [] for noise in NOISES}
        for seed in range(trials):
            A, x, y = phaseless.gaussian_problem(n, 8 * n, field, seed=seed)
            for noise in NOISES:
                races[noise].append(_race(A, x, noise, seed))
        for noise, name in ((noise, name) for noise in NOISES for name in CONTESTANTS):
            seconds = [race[name] for race in races[noise]]
            ours, clean = [race["phaseless"] for race in races[noise]], [race[name] for race in races[0]]
            table.rows.append(
                {
                    "field": field,
                    "noise": f"{noise:.0%}",
                    "solver": name,
                    "seconds": statistics.median(seconds),
                    "times slower": statistics.median(np.divide(seconds, ours)),
                    "over its clean time": statistics.median(np.divide(seconds, clean)),
                }
            )
        for noise in NOISES:
            cost.rows.append(
                _spent(f"{field}, noise of {noise:.0%}", A, with_noise(np.random.default_rng(0), y, noise), x)
            )
    cost.rows += _with_photons(quick)
    yield table
    yield cost
