"""`phaseless bench solution` with more noise and one more rival, and what the solves spend."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import phaseless
from phaseless._bench import solution
from phaseless._bench.plan import Plan

from . import baselines
from .problems import normal, phases, with_noise
from .table import Table
from .timing import peak_bytes, require, timed

NOISES = (0, 0.01, 0.1)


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


def _following(n: int, steps: int) -> dict[str, Any]:
    """Both start from their own answer to the step before. The projections have their pseudo-inverse."""
    rng = np.random.default_rng(0)
    A, x = phases(rng, (8 * n, n)), normal(rng, n)
    truths = x + 0.02 * np.cumsum(normal(rng, (steps + 1, n)), axis=0)
    first, *data = (with_noise(rng, abs(A @ each), 0.01) for each in truths)
    solver, inverse = phaseless.Solver(A, seed=0), np.linalg.pinv(A)
    start = solver.solve(first)

    def follow() -> phaseless.Result:
        result = start
        for y in data:
            result = solver.solve(y, init=result)
            require(result.success, "following a signal")
        return result

    def project() -> np.ndarray:
        z = start.x
        for y in np.repeat(data, 8, axis=0):
            u = A @ z
            z = inverse @ (y * u / abs(u))
        return z

    rounds = [(timed(follow), timed(project)) for _ in range(5)]
    ours, theirs = np.median([[own[0], other[0]] for own, other in rounds], axis=0) / steps
    (_, result), (_, z) = rounds[-1]
    errors = [phaseless.relative_error(each, truths[-1]) for each in (result.x, z)]
    return {
        "n": n,
        "Solver.solve, ms": 1e3 * ours,
        "8 projections, ms": 1e3 * theirs,
        "ratio": ours / theirs,
        "passes": result.passes,
        "error": errors[0],
        "theirs": errors[1],
    }


def run(quick: bool) -> Iterator[Table]:
    n = 300 if quick else 1000
    peers = {"solvephase": baselines.solvephase_lbfgs} if baselines.HAS_SOLVEPHASE else {}
    yield solution.table(Plan(quick, [(8 * n, n), (1024, 128)]), NOISES, {**solution.RIVALS, **peers})
    cost = Table(f"What phaseless spent, with matrices of n = {n}")
    for field in ("real", "complex"):
        A, x, y = phaseless.gaussian_problem(n, 8 * n, field, seed=0)
        for noise in NOISES:
            noisy = with_noise(np.random.default_rng(0), y, noise)
            cost.rows.append(_spent(f"{field}, noise of {noise:.0%}", A, noisy, x))
    cost.rows += _with_photons(quick)
    yield cost
    yield Table("Following a drifting signal", [_following(n, 10 if quick else 100) for n in (64, 256)])
