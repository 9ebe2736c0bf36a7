"""The search where parts of A are fitted: open with sweeps, descend while held-out frames gain, and then take
those in. So many unknowns can fit anything, so frames that they have not seen make every decision."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from .._base import thresholds
from .._base.status import Status
from .._instruments.scan import ScanSetup, Start
from .._model.split import Prediction
from .._verdict.prediction import doubt, doubt_so_far, explained, has_promise, is_ample, is_dim, is_real
from ..methods._base import Runner
from .attempt import Attempt, Stage
from .fitting import Fit
from .power import wrong_power
from .priors import PriorSolve

_ATTEMPTS = 3
_RESTARTS = 2  # within an attempt


def search(runner: Runner, setup: ScanSetup, prior: PriorSolve | None) -> Fit:
    earlier = setup.earlier
    resumed = [setup.recalled()] if setup.saved else [setup.resumed(runner, earlier)] if earlier else []
    attempts = [_tried(runner, setup, start, Stage.RESUMED) for start in resumed]
    # A checkpoint may be from before the other starts were tried.
    if not (attempts and (earlier or is_ample(attempts[0].prediction) or runner.halted())):
        attempts += _coarse_to_fine(runner, setup)
    _, attempt, prediction = _best(attempts)
    if is_real(prediction) and attempt.has_run and not runner.halted() and attempt.simplify():
        if not attempt.is_brief:
            attempt.descend(attempt.best, reviews=False)
        prediction = attempt.evidence()
    fit, split, choice = attempt.best.settled(), attempt.split, None
    if runner.halted():
        fit = fit.at(split.put_back(fit.problem, fit.z))
    elif not is_real(prediction) and not earlier:
        fit = fit.at(*setup.fallback(attempts[min(len(resumed), len(attempts) - 1)][0]))
    elif prior:
        # The prior would shrink x and leave the probe to make up for it, so the instrument stays.
        strengths = prior.strength_search(runner, setup, fit.problem)
        best = strengths.path(split, fit.at(fit.problem.with_model(fitted=())))
        prediction, choice, found = (
            split.evidence(best.fit.problem, best.fit.z),
            best.strength,
            strengths.finish(split, best),
        )
        fit = found.at(found.problem.with_model(fitted=fit.problem.model.fitted))
    else:
        fit = attempt.finished(fit, steps=not (doubt(prediction) or is_dim(prediction)))
    if not (runner.halted() or doubt(prediction)):
        fit = fit.at(*setup.levelled(fit.problem, fit.z)).settled()
        prediction = _with_open(prediction, setup.left_open(fit.problem, fit.z), attempt.loose_phase(fit))
    fit = Fit.of(replace(fit.problem, regulariser=None), setup.project(fit.z))
    if not fit.exact[0]:
        fit.outcome.status[0] = Status.STATIONARY if doubt(prediction) else Status.FITTED
    fit.outcome.status[0] = runner.halt_status() or fit.outcome.status[0]
    judged = replace(
        prediction, wrong_power=lambda: wrong_power(runner.out_of_sight(), setup, split, prediction)
    )
    return replace(fit, prediction=judged, choice=choice)


def _with_open(prediction: Prediction, found: list[tuple[float, str]], loose: float) -> Prediction:
    if loose > thresholds.USEFUL_ERROR:
        return replace(prediction, unlinked=True)
    if loose > thresholds.MATERIAL_TRADE:
        found = [
            *found,
            (loose, "Little light links some parts of x, so the phase between them is uncertain."),
        ]
    words = " ".join([prediction.words, *(text for _, text in found if text)])
    return replace(prediction, open=math.hypot(*(size for size, _ in found)), words=words)


class _Tried(NamedTuple):
    start: Start
    attempt: Attempt
    prediction: Prediction


def _best(attempts: list[_Tried]) -> _Tried:
    return max(attempts, key=lambda each: explained(each.prediction))


def _coarse_to_fine(runner: Runner, setup: ScanSetup) -> list[_Tried]:
    starts = ((start, Stage.WHOLE) for start in setup.starts(runner))
    if not (pilot := setup.pilot):
        return _attempts(runner, setup, starts)
    _, attempt, seen = _best(_attempts(runner, pilot, ((each, Stage.PILOT) for each in pilot.starts(runner))))
    if not (
        has_promise(seen) or runner.halted()
    ):  # at the full price, sweeps have to show that there is hope
        first = next(starts)
        (attempt := Attempt(runner, setup, *first)).open()
        if not has_promise(seen := attempt.evidence()):
            return [_Tried(first[0], attempt, seen)]
        return _attempts(runner, setup, chain([first], starts))
    fit, final = attempt.best.settled(), is_dim(seen) and not doubt_so_far(seen)
    start = setup.lifted(attempt.split.put_back(fit.problem, fit.z), fit.z, final)
    if final:  # the pixels that the pilot lacks hold only more noise
        attempt = Attempt(runner, setup, start, Stage.LIFTED)
        if is_real(attempt.evidence()):
            return [
                _Tried(
                    start,
                    attempt,
                    replace(seen, words=seen.words.replace("predicts", "predicts the beam in")),
                )
            ]
    return _attempts(runner, setup, chain([(start, Stage.LIFTED)], starts))


def _attempts(runner: Runner, setup: ScanSetup, starts: Iterable[tuple[Start, Stage]]) -> list[_Tried]:
    attempts: list[_Tried] = []
    for start, stage in islice(starts, _ATTEMPTS):
        attempts.append(_tried(runner, setup, start, stage))
        confirmed = (len(attempts) > 1 or stage is Stage.LIFTED) and not doubt_so_far(attempts[0].prediction)
        if is_ample(attempts[-1].prediction) or confirmed or runner.halted():
            break
    return attempts


def _tried(runner: Runner, setup: ScanSetup, start: Start, stage: Stage) -> _Tried:
    attempt = Attempt(runner, setup, start, stage).run()
    for _ in range(_RESTARTS):
        again = attempt.without_outliers
        again = again or (None if stage is Stage.PILOT else setup.afresh(start, attempt.best.problem))
        if runner.halted() or not again:
            break
        stage = Stage.WHOLE if stage is Stage.RESUMED else stage
        start, attempt = again, Attempt(runner, setup, again, stage).run()
    return _Tried(start, attempt, attempt.evidence())
