"""The default: a policy over the other methods. Easy problems end in its first stage."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, norm
from .._model.problem import Problem
from .._result import Status
from .._verdict.evidence import convincing, log_wrong_fits, too_few
from ..methods._auto import Auto
from ..methods._base import Method, Outcome, Runner
from ..methods._descent import descent_for
from ..methods._projections import RRR
from ..methods._quick import descend_further, nudged, quick_fit
from ..methods._starts import make_start, proposed_start
from ..methods._vamp import VAMP
from .contest import Contest


class _Attempt(NamedTuple):
    kind: str  # attempts of one kind tend to make the same mistake
    start: str
    method: Method
    iterations: int


def _escalation(problem: Problem) -> Iterator[_Attempt]:
    """Ever more patient attempts. They run on rows of equal weight, from whitened starts."""
    smooth = descent_for(problem, beta=1.0, rough=True)
    yield _Attempt("spectral", "optimal", smooth, 100)
    imaging = problem.map.start() is not None  # there, pure noise winds up in phase vortices
    for turn in count(1):
        yield _Attempt("rrr", "shaken" if imaging else "random", RRR(), 120 * turn)
        if VAMP._suits(problem):
            yield _Attempt("vamp", "random", VAMP(), 200 * turn)
            yield _Attempt("spectral", "optimal", VAMP(), 200 * turn)
        yield _Attempt("random", "random", smooth, 100)


def _start(name: str, problem: Problem, runner: Runner) -> Array:
    z = make_start("random" if name == "shaken" else name, problem, runner.rng, runner.halted, whitened=True)
    proposed = proposed_start(problem) if name == "shaken" else None
    return z if proposed is None else problem.project((z + proposed) * 0.5**0.5)


def _patience(problem: Problem) -> float:
    """Iterations after which no new attempt begins: more where they are cheap."""
    return float(np.clip(3e10 / (problem.map.cost() * problem.signals), 1500, 3000))


def _deepened(runner: Runner, problem: Problem, outcome: Outcome) -> Outcome:
    """With barely enough measurements, a wrong x could meet the tolerance. Then go on, down to rounding."""
    weak = outcome.status == Status.EXACT
    weak &= ~convincing(log_wrong_fits(problem, outcome.residual, problem.good, problem.unknowns))
    weak &= ~too_few(problem, problem.good, problem.unknowns)
    if weak.any() and not runner.halted():
        part = replace(problem.take(weak), tol=2 * problem.eps)
        deeper = runner.descend(descent_for(part, rough=False), part, outcome.z[weak], 1000)
        lower = deeper.residual < outcome.residual[weak]
        rows = np.flatnonzero(weak)[lower]
        outcome.z[rows], outcome.residual[rows] = deeper.z[lower], deeper.residual[lower]
    return outcome


def search(runner: Runner, problem: Problem, z: Array, start: str | None) -> Outcome:
    """The whole solve from z, which is the start of that name, "given", or None for its own."""
    if (blank := norm(z) == 0).any():
        z[blank] = Auto()._first_guess(problem.take(blank), runner.rng, runner.halted)
    return _deepened(runner, problem, _best_fit(runner, problem, z, start))


def _best_fit(runner: Runner, problem: Problem, z: Array, start: str | None) -> Outcome:
    outcome = quick_fit(runner, problem, z)
    inexact = outcome.status != Status.EXACT
    if halt := runner.halt_status():
        outcome.status[inexact] = halt
    if halt or not inexact.any():
        return outcome

    start = start or ("random" if problem.map.start() is None else "proposed")
    contest = Contest(problem, outcome, start if start in ("random", "proposed", "given") else "spectral")
    attempts = _escalation(problem.equalised())
    while contest.open.any() and not runner.halted():
        pending = problem.take(contest.open)
        if runner.iterations > _patience(pending):
            break
        attempt, even = next(attempts), pending.equalised()
        outcome = runner.descend(
            attempt.method, even, _start(attempt.start, even, runner), attempt.iterations
        )
        descend_further(runner, pending, nudged(runner, pending, outcome), limit=50, rough=True)
        in_reach = outcome.residual < 1.3 * contest.best.residual[contest.open]
        descend_further(
            runner, pending, outcome, in_reach & (outcome.status == Status.LIMIT), limit=1000, rough=True
        )
        contest.enter(outcome, attempt.kind, climbs=not attempt.method._monotone)
    polished = descend_further(runner, problem, contest.best, limit=2000, rough=False)
    return contest.decide(polished, runner.halt_status())
