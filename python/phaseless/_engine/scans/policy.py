"""What `auto` does with a scan: open with sweeps, descend while unseen frames gain, then take those in."""

from dataclasses import replace
from itertools import count, islice

import numpy as np

from ..._base.arrays import Array
from ..._base.status import Status
from ..._model.joint import Joint
from ..._model.problem import Problem
from ..._verdict.prediction import Foresight
from ..driver import Driver
from .descents import WatchedDescent, swept
from .held_out import HeldOut, Watch
from .setup import Earlier, Setup, Start

_ATTEMPTS = 3
_RESTARTS = 2  # within an attempt
_MOST_SWEEPS = 16
_MOST_STEPS = 600
_CLEAR_LEAD = 0.05
_WITHIN_REACH = 0.4  # the roots of true amplitudes nearly always lag by more, which spares them a descent


def search(
    runner: Driver, setup: Setup, earlier: Earlier | None, noise: str, intensities: bool
) -> tuple[Start, Foresight]:
    held_out, attempts = HeldOut(setup), []
    for start in [setup.resumed(runner, earlier)] if earlier else islice(setup.starts(runner), _ATTEMPTS):
        watch = _attempt(runner, setup, held_out, start, noise, resumed=earlier is not None)
        for _ in range(_RESTARTS):
            if runner.halted() or not (again := setup.afresh(start, watch.best.problem)):
                break
            start, watch = again, _attempt(runner, setup, held_out, again, noise, resumed=False)
        foresight = held_out.foresight(watch.best, intensities)
        attempts.append((start, watch, foresight))
        confirmed = len(attempts) > 1 and attempts[0][2].doubt() is None
        if foresight.is_ample or confirmed or runner.halted():
            break
    start, watch, foresight = max(attempts, key=lambda attempt: attempt[2].explained)
    fit = start._replace(problem=watch.best.problem, z=watch.best.z)
    if runner.halted():
        return fit, foresight
    if not foresight.is_real and not earlier:
        return setup.fallback(attempts[0][0]), foresight
    if foresight.doubt() is None and (steps := min(watch.useful_steps // 3, 8)):
        problem, z = setup.renewed(setup.visiting(fit.problem, setup.usable), fit.z)
        problem, z, _ = _refit(runner, setup, problem, z, WatchedDescent(), steps)
        fit = fit._replace(problem=problem, z=z)
    return fit, foresight


def _attempt(
    runner: Driver, setup: Setup, held_out: HeldOut, start: Start, noise: str, *, resumed: bool
) -> Watch:
    start = start._replace(problem=setup.visiting(start.problem, setup.fitted))
    held_out.forget()
    watch = Watch(held_out, held_out.look(start.problem, start.z), setup.patience)
    if not resumed or watch.best.score > 0.5:
        _open(runner, setup, start, watch)
    watch.best = replace(watch.best, problem=_with_noise(watch.best.problem, noise, watch.best.residual))
    _descend(runner, setup, watch, *setup.enriched(watch.best.problem, watch.best.z))
    if (simpler := setup.simpler(watch.best.problem)) and watch.best.significance > 0:
        watch.records.clear()
        _descend(runner, setup, watch, simpler, watch.best.z)
    return watch


def roots_fit_better(runner: Driver, setup: Setup, rooted: Setup, foresight: Foresight) -> bool:
    """Whether a fit to the square roots of y predicts y itself better than the fit to y did. Each in its
    own terms they cannot be compared, since the root stretches the noise of dim pixels."""
    if not np.array_equal(setup.held, rooted.held):
        return False
    judge, held_out, start = HeldOut(setup), HeldOut(rooted), next(rooted.starts(runner))
    start = start._replace(problem=rooted.visiting(start.problem, rooted.fitted))
    watch = Watch(held_out, held_out.look(start.problem, start.z), rooted.patience)
    own = (foresight.residual / foresight.baseline) ** 2

    def lead() -> float:
        """As a share of what the fit to y has left, or of what it has won if that is less."""
        score = (judge.residual_of(watch.best.predicted**2) / foresight.baseline) ** 2
        return (own - score) / max(min(own, 1 - own), 1e-6)

    _open(runner, rooted, start, watch)
    if -_WITHIN_REACH < lead() <= _CLEAR_LEAD:
        _descend(runner, rooted, watch, *rooted.enriched(watch.best.problem, watch.best.z))
    return lead() > _CLEAR_LEAD


def _open(runner: Driver, setup: Setup, start: Start, watch: Watch) -> None:
    """A sweep that does harm has fitted noise: it is taken back, and the steps shrink."""
    step, gains = 1.0, 0
    for _ in range(_MOST_SWEEPS):
        before = watch.best
        if runner.halted() or step < 0.01:
            return
        problem, z = before.problem, before.z
        if gains >= 2 and step == 1 and before.score < 0.5:  # the data are clear enough for more
            problem, z = setup.enriched(problem, z)
        reached = swept(runner, setup, start._replace(problem=problem, z=z), step, gains > 0)[0]
        if not watch.consider(reached.problem, reached.z):
            step /= 3
        elif gains and before.score - watch.best.score < 0.1 * min(before.score, 1 - watch.best.score):
            return
        else:
            gains += 1


def _descend(runner: Driver, setup: Setup, watch: Watch, problem: Problem, z: Array) -> None:
    """In rounds, each preconditioned afresh."""
    follows = "positions" in setup.names and setup.frames_move_singly

    def has_ended(problem: Problem, z: Array) -> bool:
        if follows and len(watch.records) % 2:
            watch.held_out.follow(problem, z)
        watch.after_step(problem, z)
        return watch.has_stalled

    for number in count():
        if runner.halted() or watch.has_stalled or len(watch.records) >= _MOST_STEPS:
            return
        problem, z = setup.renewed(problem, z)
        steps, method = len(watch.records), WatchedDescent(has_ended=has_ended)
        problem, z, status = _refit(runner, setup, problem, z, method, min(20 * (number + 1), 60))
        if status in (Status.EXACT, Status.DIVERGED) or len(watch.records) <= steps + 1:
            return


def _refit(
    runner: Driver, setup: Setup, problem: Problem, z: Array, method: WatchedDescent, steps: int
) -> tuple[Problem, Array, Status]:
    joint = Joint.of(problem, setup.parameters(problem, z), np.zeros(1))
    outcome = runner.descend(method, joint, joint.pack(z), steps)
    return *joint.unpack(outcome.z), outcome.status[0]


def _with_noise(problem: Problem, noise: str, residual: float) -> Problem:
    """The amplitudes' own loss is nearly right for counts, and is the one that frames are scored by."""
    if noise in ("auto", "amplitude"):
        return problem
    width = {"poisson": max(residual, 0.01) ** 2, "robust": 5 * max(residual, 0.01), "intensity": 0}[noise]
    return problem.with_model(noise="cauchy" if noise == "robust" else noise, width=np.array([width]))
