"""Saving a solve as it goes, and carrying on from what was saved.

Finished signals are kept with their verdicts. Those in work are kept as a start, so they are judged afresh.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._instruments.setup import Earlier, Setup
from .._io.atomic import check_destination
from .._io.checkpoints import Checkpoint
from .._io.results import check_room
from .._model.problem import Problem
from .._result import FittedModel, Result
from ..methods._base import State
from .answers import Answers
from .identity import Identity

_SECONDS = 5.0  # from one save to the first update that makes the next
_SHARE = 0.05  # of the time that saving takes, at most

_Fields = dict[str, Any]


class Keeper:
    """All ranks take part, and the first has the file."""

    def __init__(self, given: Any, setup: Setup, answers: Answers, settings: tuple[Any, ...]) -> None:
        self._file, self._setup, self._answers = Checkpoint.of(given), setup, answers
        self._ranks = setup.given.ranks
        init = setup.init.x if isinstance(setup.init, Result | Earlier) else setup.init
        start = init if setup.start is None else setup.start
        start = start if start is None or isinstance(start, str) else np.asarray(start)
        self._identity = Identity(setup, (*settings, start, self._file.seed))
        self._due = time.monotonic() + _SECONDS
        self._has_saved = False
        # The signals in work, from number `first` on: the x of each one's least residual so far.
        self._first, self._x, self._least = 0, answers.x[:0], np.zeros(0)

    def run(self, work: Callable[[], _Fields]) -> _Fields:
        """`work` gives the fields of the result."""
        state = self._load()
        if state and "result" in state:
            self._answers.finished[:] = True
            return self._as_fields(state["result"])
        if state:
            self._restore(state)
        try:
            found = work()
        except BaseException as error:
            # Bad input must not leave a file that bars the mended call. Ranks could not agree any more.
            worth_it = self._has_saved or not isinstance(error, ValueError | TypeError)
            if worth_it and self._ranks.size == 1:
                self._save(self._state())
            raise
        if not self._answers.finished.all():
            self._file.job.unfinished = True
            self._save(self._state())
        elif self._file.is_part or (self._file.outlives and self._has_saved):
            plain = {"model": found["model"]._as_plain(), "outliers": self._places()}
            self._save({"result": found | plain})
        elif not self._file.outlives and self._ranks.rank == 0:
            self._file.remove(with_parts=False)
        return found

    def begin(self, chunk: slice) -> Array | None:
        """Turns to these signals. Returns the start of all signals, if some of these were in work."""
        setup, first, x, least = self._setup, self._first, self._x, self._least
        if setup.map.self_calibrating:
            return None
        if (first, len(x)) != (chunk.start, count := len(self._answers.x[chunk])):
            self._first, self._least = chunk.start, np.full(count, np.inf)
            self._x = np.zeros_like(self._answers.x[chunk])
        if not (begun := np.flatnonzero(least < np.inf)).size or self._x is not x:
            return None
        start = np.zeros((setup.data.signals, setup.map.n), x.dtype)
        if isinstance(setup.start, np.ndarray):
            start[chunk] = setup.map.as_signal(setup.start[chunk])
        start[first + begun, : setup.given.n] = x[begun].reshape(len(begun), -1)
        return start

    def update(self, problem: Problem, state: State) -> None:
        """A search tries other starts too, so its latest iterate may be far from its best."""
        if not self._setup.map.self_calibrating:
            rows = problem.index - self._first
            residual = np.broadcast_to(state.residual, rows.shape)
            if (better := residual < self._least[rows]).any():
                x = self._setup.image(problem, problem.signals_in(state.z))
                self._x[rows[better]], self._least[rows[better]] = x[better], residual[better]
        self.save_if_due()

    def save_if_due(self) -> None:
        if self._ranks.sum(int(self._ranks.rank == 0 and time.monotonic() >= self._due)):
            self._save(self._state())

    def _save(self, state: _Fields) -> None:
        if not state:
            return
        header, began = self._identity.header | {"seed": self._file.seed}, time.monotonic()
        if self._ranks.rank == 0:
            self._file.write(header, state)
        self._has_saved, self._due = True, began + max(_SECONDS, (time.monotonic() - began) / _SHARE)

    def _load(self) -> _Fields | None:
        file, ranks = self._file, self._ranks
        if ranks.rank == 0 and not file.of_command:
            check_destination(file.path, [file.path.suffix.lower()])
        if header := ranks.broadcast(file.read("header") if ranks.rank == 0 else None):
            if not (difference := self._identity.difference(header)):
                self._has_saved = True
                return ranks.broadcast(file.read("state") if ranks.rank == 0 else None)
            if ranks.rank == 0 or not file.of_command:
                file.reject(difference)
        if ranks.rank == 0 and not file.of_command:  # for the file and the draft of the next
            check_room(file.path, 2 * self._answers.x.nbytes)
        return None

    def _state(self) -> _Fields:
        """Empty if there is nothing to keep yet."""
        state: _Fields = {}
        if self._answers.finished.any():
            state["finished"] = self._answers.as_plain() | {"outliers": self._places()}
        if (self._least < np.inf).any():
            state["in_work"] = {"first": self._first, "x": self._x, "residual": self._least}
        if scan := self._setup.best_so_far():
            state["scan"] = scan
        return state

    def _restore(self, state: _Fields) -> None:
        if finished := state.get("finished"):
            self._answers.restore(finished, self._flags(finished["outliers"]))
        if work := state.get("in_work"):
            self._first, self._x, self._least = work["first"], work["x"], work["residual"]
        self._setup.saved = state.get("scan")

    def _as_fields(self, saved: _Fields) -> _Fields:
        flags = self._flags(saved["outliers"])
        outliers = None if flags is None else flags.T.reshape(self._setup.data.shape)
        return saved | {"model": FittedModel._of(saved["model"]), "outliers": outliers}

    def _places(self) -> _Fields | None:
        """Of the outliers, rank by rank."""
        if self._answers.flags is None:
            return None
        own = np.flatnonzero(self._answers.flags)
        return {"counts": self._ranks.collect(len(own)), "places": self._ranks.join(own)}

    def _flags(self, saved: _Fields | None) -> Array | None:
        if saved is None:
            return None
        flags = np.zeros((self._setup.data.signals, self._setup.given.m), bool)
        flags.flat[np.split(saved["places"], np.cumsum(saved["counts"]))[self._ranks.rank]] = True
        return flags
