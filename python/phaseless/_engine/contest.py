"""The best fit of each signal over several attempts, and whether enough of them agree on it."""

import numpy as np

from .._base.arrays import Array
from .._model.problem import Problem
from .._result import Status
from .._verdict.evidence import convincing, degrees_of_freedom, log_wrong_fits, same_fit, too_few
from ..methods._base import Outcome

_OVERWHELMING = -30.0  # the logarithm of the expected wrong fits, below which two votes are enough
# With fewer measurements for each degree of freedom, descents from any start can share a false minimum.
# One of the votes must then come from a method that is able to climb out of it.
_AMPLE = 8


class Contest:
    def __init__(self, problem: Problem, first: Outcome, kind: str) -> None:
        self._problem, self.best = problem, first
        self._value = problem.value(first.z)
        self._votes = {kind: (first.status == Status.STATIONARY).astype(int)}
        self._climber_agrees = np.zeros(problem.signals, bool)
        self._settled = np.zeros(problem.signals, bool)
        self._unknowns = int(np.count_nonzero(problem.restrict(problem.map.column_energy())))
        underdetermined = too_few(problem, problem.good, self._unknowns) | bool(problem.map.non_uniqueness)
        self.open = (first.status != Status.EXACT) & ~underdetermined

    def enter(self, outcome: Outcome, kind: str, climbs: bool) -> None:
        """Takes an attempt at the open signals."""
        problem, rows = self._problem.take(self.open), np.flatnonzero(self.open)
        value = problem.value(outcome.z)
        exact = outcome.status == Status.EXACT
        better = exact | ~(value >= self._value[rows]) & np.isfinite(value)
        residual = np.minimum(outcome.residual, self.best.residual[rows])
        same = same_fit(problem, outcome.z, self.best.z[rows], residual)

        for record in (*self._votes.values(), self._climber_agrees):
            record[rows[better & ~same]] = 0
        votes = (better | same) & (outcome.status == Status.STATIONARY)
        self._votes.setdefault(kind, np.zeros(self._problem.signals, int))[rows] += votes
        self._climber_agrees[rows] |= votes & climbs
        outcome.determined |= same & self.best.determined[rows]
        self.best.put(rows[better], outcome.take(better))
        self._value[rows[better]] = value[better]

        self._settled[rows] = self._agreed(problem, rows, residual)
        self.open[rows] = ~exact & ~self._settled[rows]

    def _agreed(self, problem: Problem, rows: Array, residual: Array) -> Array:
        # The likelier a wrong fit is to be as good by chance, the wider the agreement has to be.
        chance = log_wrong_fits(problem, residual, problem.good, self._unknowns)
        needed = np.where(chance < _OVERWHELMING, 2, np.where(convincing(chance), 3, 5))
        tally = np.array([votes[rows] for votes in self._votes.values()])
        ample = problem.good >= _AMPLE * degrees_of_freedom(problem, self._unknowns)
        varied = (np.count_nonzero(tally, axis=0) >= 2) & (ample | self._climber_agrees[rows])
        return varied & (tally.sum(axis=0) >= needed)

    def decide(self, polished: Outcome, halt: Status | None) -> Outcome:
        """Gives the best fits, as finally polished, their status."""
        unconfirmed = np.where(self.open, halt or Status.STATIONARY, Status.STATIONARY)
        inexact = polished.status != Status.EXACT
        polished.status[inexact] = np.where(self._settled, Status.FITTED, unconfirmed)[inexact]
        return polished
