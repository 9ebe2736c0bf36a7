"""The quick way to a fit, which both `auto` and the verdict take: sweeps while they pay, then a descent."""

from dataclasses import replace

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, gaussian, norm, scaled, without_phase_direction
from .._base.status import Status
from .._model.problem import LINEARISED, Problem
from ._base import Outcome, Runner
from ._descent import descent_for
from ._lone import LoneFit
from ._starts import make_start
from ._sweep import TRACER_GONE, SAFSweep

_FOUND = 0.35  # a residual at which a sweep has left the saddle behind


class PayingSweep(SAFSweep):
    _progress = thresholds.PAYING_SWEEP

    def _patience(self, problem: Problem, residual: Array) -> Array | float:
        return np.where(
            residual > _FOUND, super()._patience(problem, residual), np.where(residual > 0.12, 4, 2)
        )


def nudged(runner: Runner, problem: Problem, outcome: Outcome) -> Outcome:
    """Moved a little at random. Symmetry can hold a descent on a saddle: a real A keeps a real z real."""
    size = np.where(outcome.status == Status.EXACT, 0, 0.3 * np.fmin(outcome.residual, 1))
    if size.any() and not runner.halted():
        noise = problem.restrict(gaussian(runner.rng, outcome.z.shape, outcome.z.dtype))
        moved = problem.project(outcome.z + scaled(size * problem.unknowns**-0.5, noise))
        outcome.z = np.where(size[:, None] > 0, moved, outcome.z)
    return outcome


def _tracer_dies(runner: Runner, problem: Problem, z: Array) -> bool:
    """Whether sweeps of the problem, linearised at z, quickly shrink a random direction to nothing."""
    tracer, linear = problem.restrict(gaussian(runner.rng, z.shape, z.dtype)), problem.linearised()
    size, previous = float(norm(tracer)[0]), np.inf
    while TRACER_GONE <= size < 0.8 * previous and not runner.halted():
        moved = linear.sweep(LINEARISED, z, tracer, None, 0.0, runner.rng)[1]
        assert moved is not None
        tracer = without_phase_direction(moved, z)
        size, previous = float(norm(tracer)[0]), size
    return size < TRACER_GONE


def _test_conditioning(runner: Runner, problem: Problem, outcome: Outcome) -> None:
    """Where noise has kept the sweeps' own tracer from doing so. Signals with the same rows of a random A
    share one answer."""
    asked = (outcome.status != Status.EXACT) & ~outcome.determined & (outcome.residual < _FOUND)
    if problem.nonlinear or not asked.any() or not problem.map.mixing or not problem.same_rows():
        return
    first = np.arange(len(asked)) == np.argmax(asked)
    if outcome.determined.any() or _tracer_dies(runner, problem.take(first), outcome.z[first]):
        outcome.determined |= asked


def _lone_fit(runner: Runner, problem: Problem, z: Array) -> tuple[Outcome, bool]:
    """And whether it needs no descent. A copy of A in single precision takes it as far as it can."""
    lone, narrow = LoneFit(runner.stepwise), problem.in_single_precision()
    outcome = runner.descend(lone, narrow, narrow.map.as_signal(z), 300)
    if narrow is not problem:
        outcome.z, diverged = problem.map.as_signal(outcome.z), outcome.status[0] == Status.DIVERGED
        if diverged or outcome.status[0] == Status.EXACT or outcome.residual[0] < thresholds.NOISY:
            lone = LoneFit(runner.stepwise, known=outcome.determined[0] and not diverged, shrink=lone.shrink)
            outcome = runner.descend(lone, problem, z if diverged else outcome.z, 300)
    if lone.polished:
        problem.geometry.isotropic |= problem.complete
        if not problem.complete:
            outcome.residual = problem.residual(outcome.z)
    return outcome, lone.polished or outcome.status[0] == Status.EXACT


def quick_fit(
    runner: Runner, problem: Problem, z: Array, *, traced: bool = False, polish: bool = True
) -> Outcome:
    """If `traced`, it finds out whether A is well conditioned, which saves factoring it."""
    if traced and LoneFit.suits(problem):
        outcome, done = _lone_fit(runner, problem, z)
        if done:
            return outcome
    else:
        outcome = runner.descend(PayingSweep(), problem.plain(), z, 300)
    if traced:
        _test_conditioning(runner, problem, outcome)
    return polished(runner, problem, outcome) if polish else outcome


def polished(runner: Runner, problem: Problem, outcome: Outcome) -> Outcome:
    """After the sweeps."""
    unfinished = (outcome.status != Status.EXACT) | (not problem.model.is_plain)
    if unfinished.any() and not runner.halted():
        part, known = problem.take(unfinished), outcome.determined[unfinished]
        if not known.all():
            nudged(runner, problem, outcome)
        descent = descent_for(part, well_conditioned=known.all())
        outcome.put(
            unfinished, replace(runner.descend(descent, part, outcome.z[unfinished], 500), determined=known)
        )
    return outcome


def fresh_fit(runner: Runner, problem: Problem) -> Outcome:
    """One quick attempt from a random start."""
    return quick_fit(runner, problem, make_start("random", problem, runner.rng, runner.halted))
