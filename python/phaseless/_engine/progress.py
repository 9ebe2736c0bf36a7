"""Telling the user how a solve is going: the history, the callback and the progress bar."""

import time
from array import array
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._model.problem import Problem
from ..methods._base import State
from .answers import Answers

_HISTORY_DTYPE = np.dtype([("stage", "U16"), ("residual", "f8"), ("passes", "f8"), ("seconds", "f8")])


class Progress:
    """What a callback sees. With many signals, `x` and `residual` cover all of them, the ones that have
    not begun being 0 and 1. Read `x` during the call: it is only put together on demand."""

    def __init__(self, answers: Answers, problem: Problem, z: Array, iteration: int, stage: str) -> None:
        self._answers, self._problem, self._z = answers, problem, z
        self.iteration, self.stage = iteration, stage
        self.residual = answers.per_signal(answers.residual.copy())

    @cached_property
    def x(self) -> Array:
        return self._answers.current(self._problem, self._z)


class Reporter:
    def __init__(
        self, answers: Answers, callback: Callable[[Progress], object] | None, progress: bool, began: float
    ) -> None:
        self._answers, self._callback, self._began = answers, callback, began
        self.has_callback = callback is not None
        self._stages: list[str] = []
        self._figures = array("d")  # the other columns of the history, row by row
        self._user_errors = np.geterr()
        self._bar: Any = None
        self.listener: Callable[[Problem, State], None] | None = None
        if progress:
            from .bar import Bar

            self._bar = Bar(answers.finished)

    def iteration(self, stage: str, problem: Problem, state: State) -> bool:
        """Records one iteration, and returns whether the callback wants to stop."""
        typical = float(state.residual[0] if len(state.residual) == 1 else np.median(state.residual))
        self._stages.append(stage)
        self._figures.extend(
            (typical, problem.map.passes / len(self._answers.x), time.perf_counter() - self._began)
        )
        if self._bar is not None:
            self._bar.step(problem, f"{stage}, residual {typical:.1e}")
        if self.listener:
            self.listener(problem, state)
        if self._callback is None:
            return False
        self._answers.residual[problem.index] = state.residual
        with np.errstate(**self._user_errors):
            return bool(
                self._callback(
                    Progress(self._answers, problem, problem.signals_in(state.z), len(self._stages), stage)
                )
            )

    def retire(self, problem: Problem, z: Array) -> None:
        if self._callback is not None:
            self._answers.put(problem, problem.signals_in(z))

    def begin(self, chunk: Problem) -> None:
        if self._bar is not None:
            self._bar.begin(chunk)

    def end(self) -> None:
        if self._bar is not None:
            self._bar.end()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def history(self) -> "np.recarray[Any, Any]":
        history, figures = np.empty(len(self._stages), _HISTORY_DTYPE), np.frombuffer(self._figures)
        history["stage"] = self._stages
        history["residual"], history["passes"], history["seconds"] = figures.reshape(-1, 3).T
        return history.view(np.recarray)
