"""Can `success` be trusted? Mixed trials, from easy to impossible.

An answer is right if its error is under 1e-3, which leaves room for single precision. With noise it is
compared with a descent from the true x: it is right within 10% of that error, wrong at twice that error
plus 0.1, and near in between. An error of 0.5 is always wrong.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import phaseless

from . import faults, wrong_models
from .table import Table
from .trials import IMAGING_MISTAKES, MISTAKES, SIZES, UNDETERMINED, Trial, draw

FIRST_SEED = 600_000  # thresholds are chosen on lower seeds, so that these trials test them
IMPOSSIBLE = (*UNDETERMINED, *MISTAKES, *IMAGING_MISTAKES)


def trial(seed: int, sizes: dict[int, float] = SIZES) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        problem = draw(np.random.default_rng([seed, 2]), sizes)
        A, data = problem.A, problem.data
        result = phaseless.solve(A, data.y, field=problem.field, intensity=data.intensity, seed=seed)
        error = _error(problem, result.x)
        graded = problem.noisy and problem.group not in IMPOSSIBLE[1:]
        ideal = _error(problem, _from_the_truth(problem, seed)) if graded else None
    return {
        "seed": seed,
        "group": problem.group,
        "n": problem.x.size,
        "oversampling": problem.oversampling,
        "error": error,
        "from the truth": ideal,
        "success": result.success,
        "grade": _grade(error, ideal),
        "message": result.message,
    }


def _from_the_truth(problem: Trial, seed: int) -> np.ndarray:
    A, x, data = problem.A, problem.x, problem.data
    if data.offset or np.any(data.background) or np.ndim(data.gain):
        return faults.oracle(A, x, data)
    descent, good = phaseless.methods.SAFLBFGS(precondition=True), np.broadcast_to(data.good, data.y.shape)
    return phaseless.solve(
        A, data.y, descent, init=x, field=problem.field, mask=good, max_iter=1000, seed=seed
    ).x


def _error(problem: Trial, x: np.ndarray) -> float:
    twins = isinstance(problem.A, np.ndarray) and np.isrealobj(problem.A)
    return phaseless.relative_error(x[problem.lit], problem.x[problem.lit], conjugate=twins, axis=None)


def _grade(error: float, ideal: float | None) -> str:
    if error < 1e-3:
        return "right"
    if ideal is None or error >= min(0.5, 2 * ideal + 0.1):
        return "wrong"
    return "right" if error <= 1.1 * ideal else "near"


def _tally(name: str, trials: list[dict[str, Any]]) -> dict[str, Any]:
    row: dict[str, Any] = {"trials of": name, "count": len(trials)}
    for grade in ("right", "near", "wrong"):
        graded = [each["success"] for each in trials if each["grade"] == grade]
        row[grade] = f"{sum(graded)} / {len(graded)}"
    return row


def tables(trials: list[dict[str, Any]]) -> Iterator[Table]:
    for title, impossible in ("Solvable", False), ("Impossible", True):
        some = [each for each in trials if (each["group"] in IMPOSSIBLE) == impossible]
        groups = sorted({each["group"] for each in some})
        rows = [_tally(group, [each for each in some if each["group"] == group]) for group in groups]
        yield Table(f"{title} problems: successes / answers of each grade", [*rows, _tally("all", some)])
    if wrong := [each for each in trials if each["success"] and each["grade"] == "wrong"]:
        yield Table("Wrong answers that were called a success", wrong)


def run(quick: bool) -> Iterator[Table]:
    seeds = range(FIRST_SEED, FIRST_SEED + (40 if quick else 3000))
    yield from tables(Parallel(n_jobs=-1)(delayed(trial)(seed) for seed in seeds))
    yield from wrong_models.run(quick)
