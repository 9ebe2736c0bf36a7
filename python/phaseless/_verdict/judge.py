"""From where a method ended to the status that the user sees. Any doubt costs the success."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng
from .._base.status import Status, succeeded
from .._model.problem import Problem
from .._model.residuals import Residuals
from .._model.split import Prediction
from ..methods._base import Outcome, Runner
from .case import Case, Evidence
from .checks import CHECKS
from .error import estimated_error
from .prediction import doubt as doubt_of
from .uniqueness import distinct_measurements

NO_DOUBT, UNCHECKED = -1, -2


@dataclass
class Verdict:
    z: Array
    residual: Array
    status: Array
    doubt: Array  # the number of the check that failed, NO_DOUBT or UNCHECKED
    error: Array
    untouched: Array  # how many unknowns no good measurement depends on
    checks: Array  # (checks, signals): True, False, or None where one was not made
    terms: dict[str, str]  # for the words


def judge(case: Case) -> Verdict:
    problem, runner = case.problem, case.runner
    status, doubt = case.status, np.full(problem.signals, NO_DOUBT)
    passed = np.full((len(CHECKS), problem.signals), None)
    waiting, present = doubt == NO_DOUBT, set(status.tolist())
    for number, check in enumerate(CHECKS):
        if present.isdisjoint(check.demotes) or not check.applies(case):
            continue
        asked = waiting if present <= check.demotes.keys() else waiting & np.isin(status, list(check.demotes))
        failed = case.where(asked, check.fails)
        if not np.count_nonzero(failed):
            passed[number, asked] = True
            continue
        passed[number, asked & (failed == 0)], passed[number, failed > 0] = True, False
        if (unfinished := np.isnan(failed) & succeeded(status)).any():
            status[unfinished], doubt[unfinished] = runner.halt_status() or Status.LIMIT, UNCHECKED
        for k in np.flatnonzero(failed > 0):
            status[k], doubt[k] = check.demotes[status[k]], number
        case.error[(failed > 0) & (not check.keeps_error)] = np.nan
        waiting = doubt == NO_DOUBT
        present = set(status[waiting].tolist())
    untouched = (min(problem.unknowns, problem.map.rank) - case.unknowns) * (not problem.map.self_calibrating)
    terms = case.terms | {
        "prediction": case.prediction.words if case.prediction else "",
        "doubt": doubt_of(case.prediction),
    }
    return Verdict(case.z, case.residual, status, doubt, case.error, untouched, passed, terms)


def open_case(
    problem: Problem,
    outcome: Outcome,
    residuals: Residuals | None,
    intensity: bool,
    runner: Runner,
    evidence: Evidence | None,
    prediction: Prediction | None,
    peers: bool = False,
) -> Case:
    """`residuals` are those of the outcome, if they are at hand."""
    z, residual, status = problem.map.seen(outcome.z), outcome.residual, outcome.status
    touched = _touched(problem, outcome, runner.rng)
    if evidence is not None:  # a prior fills in what no measurement touches
        touched = problem.restrict(np.ones(z.shape, bool))
    # The margin of a fitted scan stays clear, for the frames that were masked.
    if (np.count_nonzero(touched, axis=1) < problem.unknowns).any() and not problem.map.self_calibrating:
        z = np.where(touched, z, problem.project(z * touched))
    if (estimated := ~succeeded(status)).any() and not (evidence and evidence.own_model):
        residual[estimated] = problem.take(estimated).residual(z[estimated])
    measurements = distinct_measurements(problem, status == Status.FITTED)
    error = np.full(len(z), np.nan)
    case = Case(
        problem,
        z,
        residual,
        status,
        outcome.determined,
        error,
        touched,
        measurements,
        intensity,
        runner,
        residuals,
        evidence,
        prediction,
        peers,
    )
    error[:] = (
        estimated_error(case) if evidence is None else np.where(succeeded(status), evidence.error, np.nan)
    )
    if prediction:
        np.hypot(error, prediction.open, out=error)
    return case


def _touched(problem: Problem, outcome: Outcome, rng: Rng) -> Array:
    support = problem.geometry.support
    inside = np.ones(problem.map.n, bool) if support is None else support
    if not outcome.determined.all():
        inside = inside & problem.map.touched(problem.data[:1] if problem.complete else problem.data, rng)
    return np.broadcast_to(inside, outcome.z.shape)
