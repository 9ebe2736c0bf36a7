"""From where a method ended to the status that the user sees. Any doubt costs the success."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng
from .._maps.structure import Structure
from .._model.problem import Problem
from .._result import Status, succeeded
from ..methods._base import Outcome, Runner
from ..methods._quick import fresh_fit
from .evidence import convincing, distance, log_wrong_fits, noise_error, too_few
from .messages import POOR_FIT, Doubt
from .uniqueness import distinct_measurements, falls_apart, has_free_direction
from .wrong_models import looks_complex, looks_like_intensities

_SWAMPED = 0.3  # a relative error from noise alone that is no longer a recovery
_REPEATS = 8  # a twofold ambiguity stays hidden one time in 256
_REPEAT_BUDGET = 2**26  # multiplications in one pass of all repeats together


@dataclass
class Verdict:
    z: Array
    residual: Array
    status: Array
    doubt: Array  # why, where the status alone does not say
    untouched: Array  # how many unknowns no good measurement depends on

    def overrule(self, which: Array, status: Status, doubt: Doubt) -> None:
        """The first doubt stands."""
        which = which & (self.doubt == Doubt.NONE)
        self.status[which], self.doubt[which] = status, doubt


def judge(problem: Problem, outcome: Outcome, intensity: bool, runner: Runner) -> Verdict:
    """`runner` makes any further descents, out of the user's sight."""
    status, residual, rng = outcome.status, outcome.residual, runner.rng
    touched = _touched(problem, outcome, rng)
    unknowns = np.count_nonzero(touched, axis=1)
    z = outcome.z
    if (unknowns < problem.unknowns).any():
        z = np.where(touched, z, problem.project(z * touched))
    if (estimated := status != Status.EXACT).any():
        residual[estimated] = problem.take(estimated).residual(z[estimated])
    verdict = Verdict(z, residual, status, np.full(problem.signals, Doubt.NONE), problem.unknowns - unknowns)
    ended = succeeded(status) | (status == Status.STATIONARY)
    dark = problem.unit == 0  # a linear problem, which needs no more measurements than unknowns

    measurements = distinct_measurements(problem, status == Status.FITTED, rng)
    few = np.where(dark, measurements < unknowns, too_few(problem, measurements, unknowns)) | (unknowns == 0)
    verdict.overrule(few & (ended | (status == Status.LIMIT)), Status.AMBIGUOUS, Doubt.FEW)
    verdict.overrule(ended & ~dark & bool(problem.map.non_uniqueness), Status.AMBIGUOUS, Doubt.OPERATOR)

    free = _freedom(problem, z, touched, ended & (verdict.doubt == Doubt.NONE), outcome.determined, runner)
    verdict.overrule(free == 1, Status.AMBIGUOUS, Doubt.DEPENDENT)
    verdict.overrule(
        np.isnan(free) & succeeded(status), runner.halt_status() or Status.LIMIT, Doubt.UNCHECKED
    )

    if (inexact := estimated & ended & (residual > 1e-3)).any() and not intensity:
        inexact[inexact] = looks_like_intensities(problem.take(inexact), z[inexact], residual[inexact])
        verdict.overrule(inexact, Status.STATIONARY, Doubt.INTENSITIES)

    by_chance = ~convincing(log_wrong_fits(problem, residual, measurements, unknowns)) & ~dark
    verdict.overrule(by_chance & (status == Status.EXACT), Status.AMBIGUOUS, Doubt.CHANCE)
    verdict.overrule(by_chance & (status == Status.FITTED), Status.STATIONARY, Doubt.CHANCE)

    poor = (status == Status.FITTED) & (residual > POOR_FIT)
    if poor.any() and not problem.map.complex_signal and not problem.nonlinear:
        poor[poor] = looks_complex(problem.take(poor), z[poor], residual[poor], runner)
        verdict.overrule(poor, Status.STATIONARY, Doubt.COMPLEX)

    # A probe that died quickly has shown A to be well conditioned, and rounding is then no danger.
    noisy = succeeded(status) & ~dark & ((status == Status.FITTED) | ~outcome.determined)
    if noisy.any() and not problem.map.is_imaging:
        part, unprobed = problem.take(noisy), ~outcome.determined[noisy]
        noisy[noisy] = noise_error(part, z[noisy], residual[noisy], unknowns[noisy], unprobed, rng) > _SWAMPED
        verdict.overrule(noisy, Status.AMBIGUOUS, Doubt.SWAMPED)

    if (succeeded(status) & ~dark).any() and problem.map.structure is Structure.PATTERNED:
        _look_for_rivals(problem, verdict, runner)
    return verdict


def _touched(problem: Problem, outcome: Outcome, rng: Rng) -> Array:
    support = problem.geometry.support
    inside = np.ones(problem.map.n, bool) if support is None else support
    if not outcome.determined.all():
        inside = inside & problem.map.touched(
            ~np.isnan(problem.y[:1] if problem.complete else problem.y), rng
        )
    return np.broadcast_to(inside, outcome.z.shape)


def _freedom(
    problem: Problem, z: Array, touched: Array, wanted: Array, determined: Array, runner: Runner
) -> Array:
    """1 where the data leave x free, 0 where they do not or it was not wanted, NaN where time ran out."""
    good = ~np.isnan(problem.y)

    def ask(asked: Array) -> Array:
        free = np.zeros(problem.signals)
        if (unknown := asked & ~determined).any():
            part = problem.take(unknown)
            free[unknown] = has_free_direction(part, z[unknown], touched[unknown], runner.rng, runner.halted)
        for k in np.flatnonzero(asked & (free == 0) & (problem.unit > 0)):
            free[k] = falls_apart(problem, good[k], touched[k])
        return free

    # Through the same rows of a random A, if one signal is determined then all are. A dark one says least.
    if np.count_nonzero(wanted) > 1 and problem.map.structure is not Structure.PATTERNED:
        alike = problem.complete or not problem.map.ranks.sum(int((good != good[0]).any()))
        spokesman = np.arange(len(z)) == np.argmax(wanted * (1 + (problem.unit > 0) + determined))
        if alike and not (free := ask(spokesman)).any():
            return free
    return ask(wanted)


def _look_for_rivals(problem: Problem, verdict: Verdict, runner: Runner) -> None:
    """Solves again from other starts, since no local test sees a second, separate solution."""
    spent = 0.0
    for _ in range(_REPEATS):
        asked = succeeded(verdict.status) & (problem.unit > 0)
        if not asked.any() or spent > _REPEAT_BUDGET:
            return
        part, residual = problem.take(asked), np.maximum(verdict.residual[asked], problem.tol)
        other = fresh_fit(runner, part)
        if halt := runner.halt_status():
            return verdict.overrule(asked, halt, Doubt.UNCHECKED)
        apart = distance(part, verdict.z[asked], other.z) > np.maximum(3 * residual, 0.01)
        asked[asked] = apart & (other.residual <= 1.01 * residual + 4 * problem.eps)
        verdict.overrule(asked, Status.AMBIGUOUS, Doubt.RIVAL)
        spent = 0 if asked.any() else spent + problem.map.cost() * part.signals
