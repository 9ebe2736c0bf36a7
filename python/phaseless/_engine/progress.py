"""Telling the user how a solve is going: the history, the callback and the progress bar."""

import time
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
        self._rows: list[tuple[str, float, float, float]] = []
        self._user_errors = np.geterr()
        self._bar: Any = None
        self._counts_signals = len(answers.x) > 1
        if progress:
            from tqdm import tqdm

            total = len(answers.x) if self._counts_signals else None
            self._bar = tqdm(total=total, unit=" signals" if total else " it", desc="phaseless", miniters=0)

    def iteration(self, stage: str, problem: Problem, state: State) -> bool:
        """Records one iteration, and returns whether the callback wants to stop."""
        typical = float(state.residual[0] if len(state.residual) == 1 else np.median(state.residual))
        self._rows.append(
            (stage, typical, problem.map.passes / len(self._answers.x), time.perf_counter() - self._began)
        )
        if self._bar is not None:
            self._bar.set_postfix_str(f"{stage}, residual {typical:.1e}", refresh=False)
            self._bar.update(0 if self._counts_signals else 1)
        if self._callback is None:
            return False
        self._answers.residual[problem.index] = state.residual
        with np.errstate(**self._user_errors):
            return bool(
                self._callback(
                    Progress(self._answers, problem, problem.signals_in(state.z), len(self._rows), stage)
                )
            )

    def retire(self, problem: Problem, z: Array) -> None:
        if self._callback is not None:
            self._answers.put(problem, problem.signals_in(z))

    def finished(self, signals: int) -> None:
        if self._bar is not None and self._counts_signals:
            self._bar.update(signals)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def history(self) -> "np.recarray[Any, Any]":
        return np.array(self._rows, _HISTORY_DTYPE).view(np.recarray)
