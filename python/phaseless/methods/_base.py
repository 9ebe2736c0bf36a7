"""What a method is: frozen settings, plus `_init` and `_step` on a state that the driver keeps."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from .._base.arrays import Array, Rng
from .._base.status import Status
from .._model.problem import Problem
from ._starts import make_start


@dataclass(kw_only=True)
class State:
    """Every array in a state, also inside tuples, has one row for each signal."""

    z: Array
    residual: Array  # of z; an estimate is allowed only above the tolerance
    stationary: Array | bool = False
    determined: Array | bool = False  # a tracer has shown that the data pin z down
    stage: str = ""  # its name in the history, if that is not the method's
    tracing: bool = False  # a reason to go on, although the fit does not improve

    @property
    def merit(self) -> Array:
        """What progress is measured by: the objective where a method knows it, and else the residual."""
        return self.residual

    def take(self, which: Array) -> Self:
        def rows(value: Any) -> Any:
            if isinstance(value, tuple):
                return getattr(value, "_make", tuple)(map(rows, value))
            return value[which] if isinstance(value, np.ndarray) else value

        return replace(self, **{each.name: rows(getattr(self, each.name)) for each in fields(self)})


@dataclass
class Outcome:
    """Where each signal ended."""

    z: Array
    residual: Array  # may be an estimate, unless the status is "exact"
    status: Array
    determined: Array

    def put(self, which: Array, other: "Outcome") -> None:
        for each in fields(self):
            getattr(self, each.name)[which] = getattr(other, each.name)

    def take(self, which: Array) -> "Outcome":
        return Outcome(*(getattr(self, each.name)[which] for each in fields(self)))


class Runner(Protocol):
    """The driver, as a method that is made of other methods sees it."""

    rng: Rng
    iterations: int
    stepwise: bool  # the user watches or counts each update, so a step must not take several

    def out_of_sight(self) -> "Runner":
        """One that reports nothing and counts no iterations, but can be interrupted."""

    def capped(self, limit: int) -> "Runner":
        """The same, with no descent longer than this."""

    def halted(self) -> bool:
        """Whether the user's limits or callback have ended the solve."""

    def halt_status(self) -> Status | None:
        """Which of them."""

    def descend(self, method: "Method", problem: Problem, z: Array, limit: int | None = None) -> Outcome:
        """Steps from z until each signal is exact, stationary or diverged, or for `limit` iterations."""


class Method:
    """The base of the settings objects in `phaseless.methods`. It is not for subclassing: use `Custom`.

    Example:
        >>> isinstance(phaseless.METHODS["saf"], phaseless.methods.Method)
        True
    """

    name: ClassVar[str]
    _start: ClassVar[str] = "random"
    _max_iter: ClassVar[int] = 10_000  # unless the user gives a limit
    _batched: ClassVar[bool] = True  # False: the driver hands it one signal at a time
    _fixed_step: ClassVar[bool] = True  # it needs the exact scale of A, which costs a read
    _monotone: ClassVar[bool] = True  # if not, the best iterate is returned rather than the last
    _projects: ClassVar[bool] = True  # it can keep to non-negativity or a user's projection
    _blas_rows: ClassVar[float] = np.inf  # from so many rows of A on, it has work for BLAS's threads
    # It is stationary after `_patience` iterations without a merit below this share of the best.
    _progress: ClassVar[float] = 1 - 1e-5

    def _patience(self, problem: Problem, residual: Array) -> Array | float:
        return np.inf

    def _check(self, problem: Problem) -> None:
        """Raises ValueError, saying why, if this method cannot take the problem."""
        if problem.nonlinear and not self._projects:
            raise ValueError(
                f"method {self.name!r} takes only a support as its constraint, since a projection would "
                "break its model of the loss; use 'auto', 'saf' or 'rrr'"
            )

    def _first_guess(self, problem: Problem, rng: Rng, halted: Callable[[], bool]) -> Array:
        return make_start(self._start, problem, rng, halted)

    def _init(self, problem: Problem, z: Array, rng: Rng) -> State:
        raise NotImplementedError

    def _step(self, problem: Problem, state: Any, rng: Rng) -> None:
        """Advances the state. It replaces `state.z`, never writes into it: the driver keeps old ones."""
        raise NotImplementedError
