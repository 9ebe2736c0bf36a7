"""From where a method ended to the status that the user sees. Any doubt costs the success."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng
from .._model.problem import Problem
from .._result import Status, succeeded
from ..methods._base import Outcome, Runner
from .case import Case
from .checks import CHECKS
from .uniqueness import distinct_measurements

NO_DOUBT, UNCHECKED = -1, -2


@dataclass
class Verdict:
    z: Array
    residual: Array
    status: Array
    doubt: Array  # the number of the check that failed, NO_DOUBT or UNCHECKED
    untouched: Array  # how many unknowns no good measurement depends on


def judge(problem: Problem, outcome: Outcome, intensity: bool, runner: Runner) -> Verdict:
    case = _open_case(problem, outcome, intensity, runner)
    status, doubt = case.status, np.full(problem.signals, NO_DOUBT)
    for number, check in enumerate(CHECKS):
        failed = case.where(np.isin(status, list(check.demotes)) & (doubt == NO_DOUBT), check.fails)
        if (unfinished := np.isnan(failed) & succeeded(status)).any():
            status[unfinished], doubt[unfinished] = runner.halt_status() or Status.LIMIT, UNCHECKED
        for k in np.flatnonzero(failed > 0):
            status[k], doubt[k] = check.demotes[status[k]], number
    return Verdict(case.z, case.residual, status, doubt, problem.unknowns - case.unknowns)


def _open_case(problem: Problem, outcome: Outcome, intensity: bool, runner: Runner) -> Case:
    z, residual, status = outcome.z, outcome.residual, outcome.status
    touched = _touched(problem, outcome, runner.rng)
    if (np.count_nonzero(touched, axis=1) < problem.unknowns).any():
        z = np.where(touched, z, problem.project(z * touched))
    if (estimated := status != Status.EXACT).any():
        residual[estimated] = problem.take(estimated).residual(z[estimated])
    measurements = distinct_measurements(problem, status == Status.FITTED, runner.rng)
    return Case(problem, z, residual, status, outcome.determined, touched, measurements, intensity, runner)


def _touched(problem: Problem, outcome: Outcome, rng: Rng) -> Array:
    support = problem.geometry.support
    inside = np.ones(problem.map.n, bool) if support is None else support
    if not outcome.determined.all():
        inside = inside & problem.map.touched(
            ~np.isnan(problem.y[:1] if problem.complete else problem.y), rng
        )
    return np.broadcast_to(inside, outcome.z.shape)
