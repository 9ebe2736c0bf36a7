"""Takes the signals of one solve through start, search and verdict, a chunk at a time."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, ratio, scaled, spans
from .._maps import LinearMap
from .._model.constraints import Constraints
from .._model.measurements import Measurements
from .._model.problem import Geometry, Problem
from .._result import STATUS_DTYPE, Status, succeeded
from .._verdict.judge import judge
from ..methods._auto import Auto
from ..methods._base import Method, Outcome
from ..methods._starts import make_start
from . import auto
from .driver import Driver
from .progress import Answers, Reporter

_CHUNK_ENTRIES = 2**20  # measurements in work at a time, which bounds the working memory
_LEAST_PRODUCT_WIDTH = 32  # a matrix product needs this many signals to run at speed


@dataclass
class ChunkedSolve:
    linear_map: LinearMap
    data: Measurements
    constraints: Constraints
    method: Method
    start: str | Array | None  # a name, a batch in the user's units, or the method's own
    tol: float
    driver: Driver
    answers: Answers
    reporter: Reporter

    def run(self) -> None:
        """Fills in `answers`."""
        geometry = None
        for chunk in self._chunks():
            halt = self.driver.interruption() if chunk.start else None
            if halt and not isinstance(self.start, np.ndarray):
                self.answers.status[chunk.start :] = halt
                return
            y = self.data.amplitudes(chunk, self.linear_map.real)
            if geometry is None:
                good = np.asarray(~np.isnan(y).all(axis=0))
                size = self.linear_map.entry_size(good, exact=self.method._fixed_step)
                geometry = Geometry(self.linear_map, 1 / (size or 1), self.constraints)
            problem = Problem.normalised(geometry, y, chunk.start, self.tol)
            if chunk.start == 0:
                self.method._check(problem)
            self.driver.iterations = 0
            outcome = self._search(problem, self._beginning(problem), halt)
            self.linear_map.check_finite()
            verdict = judge(problem, outcome, self.data.intensity, self.driver.out_of_sight())
            self.answers.record(problem, verdict, self.driver.iterations)
            self.reporter.finished(problem.signals)

    def _chunks(self) -> list[slice]:
        """Of equal size."""
        least = 1 if self.linear_map.matrix is None else _LEAST_PRODUCT_WIDTH
        widest = max(least, _CHUNK_ENTRIES // self.linear_map.total_rows) if self.method._batched else 1
        count = -(-self.data.signals // widest)
        return spans(self.data.signals, -(-self.data.signals // count))

    def _beginning(self, problem: Problem) -> Outcome:
        """The user's x, or else 0, which is the answer where y is 0."""
        if isinstance(self.start, np.ndarray):
            given = self.linear_map.as_signal(self.start[problem.index])
            z = problem.project(scaled(ratio(1, problem.unit), given))
            residual = problem.residual(z)
        else:
            z = np.zeros((problem.signals, self.linear_map.n), self.linear_map.dtype)
            residual = np.where(problem.unit > 0, np.inf, 0)
        status = np.where(residual <= problem.tol, Status.EXACT, Status.LIMIT).astype(STATUS_DTYPE)
        return Outcome(z, residual, status, np.zeros(problem.signals, bool))

    def _search(self, problem: Problem, outcome: Outcome, halt: Status | None) -> Outcome:
        pending = outcome.status != Status.EXACT
        if halt:
            outcome.status[pending] = halt
        if halt or not pending.any():
            return outcome
        part, began, rng, halted = (
            problem.take(pending),
            outcome.take(pending),
            self.driver.rng,
            self._interrupted,
        )
        if isinstance(self.start, np.ndarray):
            found = self._run_method(part, began.z.copy(), "given")
            # A method that wanders off must not lose the start that it was given.
            worse = (not self.method._monotone) & ~succeeded(found.status) & (began.residual < found.residual)
            found.z = np.where(worse[:, None], began.z, found.z)
        else:
            z = (
                make_start(self.start, part, rng, halted)
                if self.start
                else self.method._first_guess(part, rng, halted)
            )
            found = self._run_method(part, z, self.start)
        outcome.put(pending, found)
        return outcome

    def _run_method(self, problem: Problem, z: Array, start: str | None) -> Outcome:
        if isinstance(self.method, Auto):
            return auto.search(self.driver, problem, z, start)
        return self.driver.descend(self.method, problem, z)

    def _interrupted(self) -> bool:
        return self.driver.interruption() is not None
