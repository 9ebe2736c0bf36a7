"""The best fit of each signal over several attempts, and whether enough of them agree on it."""

from functools import cached_property

import numpy as np

from .._base import thresholds
from .._base.arrays import Array
from .._base.status import Status
from .._verdict.error import resampled_error
from .._verdict.evidence import convincing, distance, log_wrong_fits, same_fit, too_few
from .._verdict.uniqueness import distinct_measurements
from ..methods._base import Runner
from .crowd import crowd_around, is_small
from .fitting import Fit, refit

_NEAR = 0.05, 0.3  # the least and the most distance that the error bar can excuse in a rival


def _conclusive(fit: Fit) -> Array:
    """An exact fit needs no vote, unless its "outliers" could be where a wrong x shows."""
    return fit.exact & (
        (fit.problem.left_out == 0) | (fit.problem.outliers is not None and fit.problem.map.mixing)
    )


class Contest:
    def __init__(self, runner: Runner, first: Fit, kind: str) -> None:
        self._runner, self.best = runner, first
        self.upset = False  # whether a different fit has taken the lead
        self._votes = {kind: (first.outcome.status != Status.LIMIT).astype(int)}
        # The attempts that ended far above the best; -1 once one did not.
        self._outclassed = np.zeros(len(first.z), int)
        self._climber_agrees = np.zeros(len(first.z), bool)
        self._rival = np.zeros(len(first.z))  # the distance of the farthest fit that is about as good
        self._settled = self._speaks_for_itself()
        self.open = ~_conclusive(first) & ~self._settled
        if self.open.any():
            problem = first.problem
            self.open &= ~too_few(problem, problem.good, self._unknowns) & (not problem.map.non_uniqueness)
        self._unchallenged = self.open.copy()

    @cached_property
    def _unknowns(self) -> int:
        problem = self.best.problem
        return min(int(np.count_nonzero(problem.restrict(problem.map.column_energy()))), problem.map.rank)

    @cached_property
    def _value(self) -> Array:
        return self.best.problem.value(self.best.z)

    def _speaks_for_itself(self) -> Array:
        """A close fit to ample data, through a random and well-conditioned A, is evidence of the same kind as
        an exact one: no wrong x comes near it, not even with a far worse residual."""
        problem, outcome = self.best.problem, self.best.outcome
        sure = outcome.determined & (outcome.status == Status.STATIONARY)
        if not sure.any() or not problem.map.mixing or problem.geometry.equalised().weights is not None:
            return np.zeros(len(sure), bool)
        count = distinct_measurements(problem, sure)
        chance = log_wrong_fits(problem, thresholds.FAR_WORSE * outcome.residual, count, problem.unknowns)
        return (
            sure
            & (chance < thresholds.OVERWHELMING)
            & (count >= thresholds.ONE_VOTE_OVERSAMPLING * problem.freedom())
        )

    def joins_best(self, attempt: Fit) -> Array:
        """Whether an attempt at the open signals is well inside the best fit's basin, where the evidence is
        such that it need not be followed to the end."""
        best = self.best.take(self.open)
        problem, residual = best.problem, best.outcome.residual
        unfinished = (attempt.outcome.status == Status.LIMIT) & (attempt.outcome.residual >= residual)
        if not unfinished.any():
            return unfinished
        unfinished &= (
            log_wrong_fits(problem, residual, problem.good, self._unknowns) < thresholds.OVERWHELMING
        )
        return unfinished & same_fit(problem, attempt.z, best.z, residual / 2)

    def enter(self, attempt: Fit, kind: str, climbs: bool) -> None:
        """Takes an attempt at the open signals."""
        best, outcome, rows = self.best.take(self.open), attempt.outcome, np.flatnonzero(self.open)
        value = attempt.problem.value(attempt.z)
        better = _conclusive(attempt) | ~(value >= self._value[rows]) & np.isfinite(value)
        residual = np.maximum(np.minimum(outcome.residual, best.outcome.residual), best.problem.tol)
        same = same_fit(best.problem, attempt.z, best.z, residual)

        close = abs(self._lead(rows, value)) < 1
        self._rival[rows[better & ~close & ~same]] = 0
        if (close & ~same).any():
            self._rival[rows] = np.fmax(self._rival[rows], close * distance(best.problem, attempt.z, best.z))
        self._unchallenged[rows[better & ~same]] = True
        for record in (*self._votes.values(), self._climber_agrees):
            record[rows[better & ~same]] = 0
        self.upset |= bool((better & (~same | attempt.exact)).any())
        votes = (better | same) & (attempt.exact | (outcome.status == Status.STATIONARY)) | self.joins_best(
            attempt
        )
        self._votes.setdefault(kind, np.zeros(len(self.open), int))[rows] += votes
        self._climber_agrees[rows] |= votes & climbs
        apart = np.maximum(outcome.residual, best.outcome.residual) > thresholds.OUTCLASSED * residual
        count = self._outclassed[rows]
        self._outclassed[rows] = np.where(
            apart & (better | (count >= 0)), np.maximum(count, 0) + 1, np.where(same, count, -1)
        )
        outcome.determined = same & best.outcome.determined
        if better.any():
            self.best = self.best.with_rows(
                np.isin(np.arange(len(self.open)), rows[better]), attempt.take(better)
            )
            self._value[rows[better]] = value[better]

        self._settled[rows] = self._agreed(best, rows, residual)
        self.open[rows] = ~_conclusive(attempt) & ~self._settled[rows]

    def challenge(self) -> bool:
        """Sets a crowd of starts on each best fit that leaves room for doubt. Returns whether one lost."""
        asked = self._unchallenged & ~self.best.exact & is_small(self.best.problem)
        if asked.any():
            problem = self.best.problem
            chance = log_wrong_fits(problem, self.best.outcome.residual, problem.good, self._unknowns)
            asked &= chance > (
                thresholds.OVERWHELMING if problem.map.mixing else thresholds.OVERWHELMING_FOR_ANY
            )
        if not asked.any() or self._runner.halted():
            return False
        best, rows = self.best.take(asked), np.flatnonzero(asked)
        crowd = crowd_around(self._runner.out_of_sight(), best)
        lead = self._lead(rows, crowd.value.T).T
        self._rival[rows] = np.fmax(
            self._rival[rows], np.max(crowd.distance, axis=1, where=lead < 1, initial=0)
        )
        champions = Fit.of(best.problem, crowd.champions(0.99 * self._value[rows]))
        waiting, self.open, self._unchallenged[rows] = self.open & ~asked, asked, False
        self.enter(refit(self._runner, champions, 1000, shared=False), "crowd", climbs=True)
        self.open |= waiting
        return bool(self._unchallenged[rows].any())

    def _lead(self, rows: Array, value: Array) -> Array:
        """Of the best fits over others with this objective; clear from 1 on. A richer model was chosen to
        suit the best fit, so there it counts half."""
        problem = self.best.problem
        spare = (problem.good - problem.freedom(self._unknowns))[rows]
        return (
            spare * np.log(value / self._value[rows]) / (thresholds.CLEAR_LEAD * (1 + problem.modelled[rows]))
        )

    def _agreed(self, best: Fit, rows: Array, residual: Array) -> Array:
        # The likelier a wrong fit is to be as good by chance, the wider the agreement has to be.
        problem = best.problem
        chance = log_wrong_fits(problem, residual, problem.good, self._unknowns)
        needed = np.where(chance < thresholds.OVERWHELMING, 2, np.where(convincing(chance), 3, 5))
        tally = np.array([votes[rows] for votes in self._votes.values()])
        ample = problem.good >= thresholds.AMPLE_OVERSAMPLING * problem.freedom(self._unknowns)
        varied = (np.count_nonzero(tally, axis=0) >= 2) & (ample | self._climber_agrees[rows])
        # The other attempts show how low a false minimum comes.
        unlikely = convincing(chance) if problem.map.mixing else chance < thresholds.OVERWHELMING_FOR_ANY
        alone = (self._outclassed[rows] >= 6) & unlikely & (tally.sum(axis=0) > 0)
        return varied & (tally.sum(axis=0) >= needed) | alone

    def decide(self, polished: Fit) -> Fit:
        """Gives the best fits, as finally polished, their status."""
        if (
            rivalled := self._settled & (self._rival > np.maximum(3 * polished.outcome.residual, _NEAR[0]))
        ).any():
            part = polished.take(rivalled)
            error = resampled_error(self._runner, part.problem, part.z, well_conditioned=False)
            self._settled[rivalled] = self._rival[rivalled] < np.minimum(2 * error, _NEAR[1])
        halt, inexact = self._runner.halt_status(), ~(_conclusive(polished) | polished.exact & self._settled)
        status = np.where(self._settled & (halt is None), Status.FITTED, halt or Status.STATIONARY)
        polished.outcome.status[inexact] = status[inexact]
        return polished
