"""The quick way to a fit, which both `auto` and the verdict take: sweeps while they pay, then a descent."""

import numpy as np

from .._base.arrays import Array, gaussian, scaled
from .._model.problem import Problem
from .._result import Status
from ._base import Outcome, Runner
from ._descent import descent_for
from ._starts import make_start
from ._sweep import SAFSweep


class _PayingSweep(SAFSweep):
    _progress = 0.6  # any slower, and L-BFGS does better


def nudged(runner: Runner, problem: Problem, outcome: Outcome) -> Outcome:
    """Moved a little at random. Symmetry can hold a descent on a saddle: a real A keeps a real z real."""
    size = np.where(outcome.status == Status.EXACT, 0, 0.3 * np.fmin(outcome.residual, 1))
    if size.any() and not runner.halted():
        noise = problem.restrict(gaussian(runner.rng, outcome.z.shape, outcome.z.dtype))
        moved = problem.project(outcome.z + scaled(size * problem.unknowns**-0.5, noise))
        outcome.z = np.where(size[:, None] > 0, moved, outcome.z)
    return outcome


def descend_further(
    runner: Runner, problem: Problem, outcome: Outcome, which: Array | bool = True, *, limit: int, rough: bool
) -> Outcome:
    """Takes those of `which` that are not exact on down the user's own loss."""
    unfinished = which & (outcome.status != Status.EXACT)
    if unfinished.any() and not runner.halted():
        part = problem.take(unfinished)
        further = runner.descend(descent_for(part, rough=rough), part, outcome.z[unfinished], limit)
        further.determined = outcome.determined[unfinished]
        outcome.put(unfinished, further)
    return outcome


def quick_fit(runner: Runner, problem: Problem, z: Array) -> Outcome:
    outcome = runner.descend(_PayingSweep(), problem, z, 300)
    return descend_further(runner, problem, nudged(runner, problem, outcome), limit=500, rough=True)


def fresh_fit(runner: Runner, problem: Problem) -> Outcome:
    """One quick attempt from a random start."""
    return quick_fit(runner, problem, make_start("random", problem, runner.rng, runner.halted))
