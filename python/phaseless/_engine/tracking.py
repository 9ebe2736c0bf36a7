"""Following a signal from an earlier result, whose model and evidence come along.

Through a mixing A, that evidence is a count: no unrelated signal comes near such data, however x moves. So
whatever fits the next data as closely is right too. If nothing does, the signal is solved afresh."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, norm
from .._base.status import Status
from .._model.problem import Problem
from .._strategies.fitting import Fit, refit
from .._verdict.evidence import log_wrong_fits
from .._verdict.judge import Verdict
from .._verdict.uniqueness import distinct_measurements
from ..methods._base import Runner
from ..methods._lone import LoneFit

_MOST_STEPS = 100


def _variance(problem: Problem) -> Array:
    """Of y, whose mean square is 1."""
    return 1 - (problem.map.ranks.sum(problem.y.sum(dtype=float)) / problem.map.total_rows) ** 2


@dataclass(frozen=True)
class Track:
    """Of a lone signal. It keeps the last full verdict, so that the residual cannot creep up."""

    problem: Problem
    verdict: Verdict

    @cached_property
    def _is_conclusive(self) -> bool:
        problem, verdict = self.problem, self.verdict
        usable = problem.complete and problem.map.mixing and not (problem.nonlinear or problem.streams)
        if not (usable and verdict.error[0] < thresholds.DOUBTFUL_ERROR and problem.unit[0] > 0):
            return False
        count = distinct_measurements(problem, np.ones(1, bool))
        worse = thresholds.FAR_WORSE * np.maximum(verdict.residual, problem.tol)
        ample = count[0] >= thresholds.ONE_VOTE_OVERSAMPLING * problem.freedom()
        return ample and log_wrong_fits(problem, worse, count, problem.unknowns)[0] < thresholds.OVERWHELMING

    @cached_property
    def _yardsticks(self) -> tuple[float, Array, float]:
        """The largest residual, the least variance of y, and the error for each unit of residual."""
        problem, verdict = self.problem, self.verdict
        residual, spare = verdict.residual.item(), problem.good[0] - problem.freedom()
        most = residual * min(thresholds.SAME_NOISE + 3 / math.sqrt(spare), thresholds.FAR_WORSE)
        return most, 0.7 * _variance(problem), verdict.error.item() * norm(verdict.z).item() / (residual or 1)

    def follow(self, runner: Runner, plain: Problem, z: Array) -> tuple[Problem, Verdict] | None:
        before = self.problem
        plain = plain if plain.map.real == before.map.real else plain.in_single_precision()
        if not (
            plain.complete and plain.unit[0] > 0 and plain.geometry is before.geometry and self._is_conclusive
        ):
            return None
        problem, exact = plain, self.verdict.status[0] == Status.EXACT
        if before.is_modelled:
            problem = replace(plain, model=before.model.rescaled(before.unit / plain.unit)).leaving_out(None)
        if LoneFit.suits(problem) and (exact or problem.geometry.isotropic):
            noisy = self.verdict.residual[0] > thresholds.NOISY
            method, narrow = (
                LoneFit(runner.stepwise, known=True, rolling=not exact),
                problem.in_single_precision(keep=True) if noisy else problem,
            )
            found = runner.descend(method, narrow, narrow.map.as_signal(z), _MOST_STEPS)
            if narrow is not problem and not method.polished:
                return None
            found.z, ended = problem.map.as_signal(found.z), method.polished
            residual = problem.residual(found.z) if ended else found.residual
        else:
            fit = refit(runner, Fit.of(problem, z, self.verdict.residual.copy()), _MOST_STEPS)
            problem, found = fit.problem, fit.outcome
            residual, ended = found.residual, found.status[0] == Status.STATIONARY
        most, least_variance, sensitivity = self._yardsticks
        fits = found.status[0] == Status.EXACT or (ended and not exact and residual[0] <= most)
        if not fits or _variance(plain) < least_variance:
            return None
        status = found.status if found.status[0] == Status.EXACT else self.verdict.status
        error = sensitivity * residual / norm(found.z)
        return problem, replace(self.verdict, z=found.z, residual=residual, status=status, error=error)
