"""The one loop: step, record, call back, stop. Signals retire from a batch as they finish."""

import time
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._base.arrays import Array, Rng, norm
from .._base.ranks import Ranks
from .._base.status import STATUS_DTYPE, Status
from .._model.problem import Problem
from ..methods._auto import Auto
from ..methods._base import Method, Outcome, Runner, State
from .progress import Reporter

_BLOW_UP = 1e4  # a residual this many times the first, or this many times 1, has diverged


@dataclass(kw_only=True)
class _Record(State):
    """The best iterate so far, and how long ago the merit last fell by enough to count."""

    least: Array
    ceiling: Array
    milestone: Array
    idle: Array
    place: Array  # in the batch as it was at first

    def update(self, state: State, progress: float) -> None:
        merit = state.merit
        better = merit < self.least
        if better.all():
            self.z, self.residual, self.least = state.z, state.residual, merit
        elif better.any():
            self.z = np.where(better[:, None], state.z, self.z)
            self.residual = np.where(better, state.residual, self.residual)
            self.least = np.where(better, merit, self.least)
        advanced = merit < progress * self.milestone
        self.milestone = np.where(advanced, merit, self.milestone)
        self.idle = np.where(advanced, 0, self.idle + (not state.tracing))


@dataclass
class _Capped:
    driver: "Driver"
    cap: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.driver, name)

    def descend(self, method: Method, problem: Problem, z: Array, limit: int | None = None) -> Outcome:
        return self.driver.descend(method, problem, z, min(limit or self.cap, self.cap))


class Driver:
    """Holds the user's limits across all the stages and chunks of one solve."""

    def __init__(
        self, rng: Rng, reporter: Reporter | None, max_iter: float, deadline: float, ranks: Ranks
    ) -> None:
        self.rng = rng
        self.iterations = 0  # of the chunk in work
        # A callback may be on one rank alone, and all must take the same steps.
        self.stepwise = (
            ranks.size > 1 or max_iter < Auto._max_iter or bool(reporter and reporter.has_callback)
        )
        self._reporter = reporter
        self._max_iter = max_iter
        self._deadline = deadline
        self._ranks = ranks
        self._asked_to_stop = False

    def out_of_sight(self) -> "Driver":
        driver = Driver(self.rng, None, np.inf, self._deadline, self._ranks)
        driver._asked_to_stop = self._asked_to_stop
        return driver

    def capped(self, limit: int) -> Runner:
        return cast(Runner, _Capped(self, limit))

    def interruption(self) -> Status | None:
        """Told to stop or out of time, whatever the count of iterations."""
        stop, late = self._ranks.agree(self._asked_to_stop, time.perf_counter() >= self._deadline)
        return Status.STOPPED if stop else Status.LIMIT if late else None

    def halt_status(self) -> Status | None:
        return self.interruption() or (Status.LIMIT if self.iterations >= self._max_iter else None)

    def halted(self) -> bool:
        return self.halt_status() is not None

    def descend(self, method: Method, problem: Problem, z: Array, limit: int | None = None) -> Outcome:
        count = len(z)
        outcome = Outcome(
            np.empty_like(z), np.empty(count), np.empty(count, STATUS_DTYPE), np.zeros(count, bool)
        )
        state: Any = method._init(problem, z, self.rng)
        first = state.residual
        best = _Record(
            z=state.z,
            residual=np.fmin(first, np.inf),
            least=np.fmin(state.merit, np.inf),
            milestone=state.merit,
            idle=np.zeros(count),
            place=np.arange(count),
            ceiling=_BLOW_UP * np.fmax(np.where(np.isfinite(first), first, norm(z)), 1),
        )
        diverged, steps = np.isnan(first), 0
        while True:
            exact = state.residual <= problem.tol
            stationary = state.stationary | (best.idle >= method._patience(problem, best.residual))
            halt = self.halt_status() or (Status.LIMIT if steps == limit else None)
            done = exact | diverged | stationary | (halt is not None)
            if done.any():
                if diverged.any():
                    problem.map.check_finite()
                status = np.full(len(done), halt or Status.STATIONARY, STATUS_DTYPE)
                status[stationary], status[diverged], status[exact] = (
                    Status.STATIONARY,
                    Status.DIVERGED,
                    Status.EXACT,
                )
                use_best = (diverged | (not method._monotone)) & ~exact
                ended = Outcome(
                    np.where(use_best[:, None], best.z, state.z) if use_best.any() else state.z,
                    np.where(use_best, best.residual, state.residual),
                    status,
                    np.full(done.shape, state.determined),
                )
                if len(done) == count and done.all():
                    return ended
                outcome.put(best.place[done], ended.take(done))
                if done.all():
                    return outcome
                if self._reporter:
                    self._reporter.retire(problem.take(done), ended.z[done])
                problem, state, best = problem.take(~done), state.take(~done), best.take(~done)

            method._step(problem, state, self.rng)
            steps, self.iterations = steps + 1, self.iterations + 1
            diverged = ~(state.residual <= best.ceiling)
            best.update(state, method._progress)
            if self._reporter:
                self._asked_to_stop |= self._reporter.iteration(state.stage or method.name, problem, state)
