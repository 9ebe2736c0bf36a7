"""Sweeps over shuffled blocks of measurements, with an update after each block."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, gaussian, norm, real_view, without_phase_direction
from .._base.validation import check_number
from .._model.problem import Problem
from ._base import Method, State

# A random vector with entries of size 1 ends this small only if no direction is free, or one time in 10,000.
TRACER_GONE = 1e-4
_TRACE_FROM = 0.15  # the residual below which the linearised sweep contracts
UNCHECKED = 1.01  # an estimate is held this far above the tolerance until it has been checked
_IMAGE = 2**16  # unknowns
_PLATEAU = 0.35  # above this residual, a sweep is still looking for the way out of the saddle


def _random_like(z: Array, rng: Rng) -> Array:
    """Entries of mean square 1. For an image, normal ones would take most of a pass to draw."""
    if z.shape[1] < _IMAGE:
        return gaussian(rng, z.shape, z.dtype)
    parts = rng.random(real_view(z).shape, z.real.dtype)
    parts -= 0.5
    parts *= math.sqrt(12 * z.size / parts.size)
    return parts.view(z.dtype)


@dataclass(kw_only=True)
class _SweepState(State):
    # A random direction that follows the linearised sweep. What the data do not determine, it keeps.
    tracer: Array | None = None
    traced: bool = False
    caution: float = 0.7  # how far below the tolerance a block has to be, to end a sweep early


@dataclass(frozen=True)
class SAFSweep(Method):
    """`"saf-sweep"`: the SAF gradient of one block at a time. The rows of a dense A count alike.

    On noisy data sweeps hover above the minimum, and end as "stationary".

    Args:
        beta: The loss is smoothed where `abs(u) < beta * y`.
        step: 1 for an exact projection; the default over-relaxes a little.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.SAFSweep(step=1), seed=0).success
        True
    """

    beta: float = 0.5
    step: float | None = None
    name = "saf-sweep"
    _fixed_step = False
    _monotone = False
    _progress = 0.99

    def __post_init__(self) -> None:
        check_number("beta", self.beta, 0, 1)
        if self.step is not None:
            check_number("step", self.step)

    def _patience(self, problem: Problem, residual: Array) -> Array | float:
        searching = 3 * math.log2(8 * problem.map.n)
        return np.where(residual > _PLATEAU, searching, np.where(residual > _TRACE_FROM, 6, 3))

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _SweepState:
        # The first sweep will tell the residual, without a read of A of its own.
        return _SweepState(z=z, residual=np.full(len(z), np.inf), determined=np.zeros(len(z), bool))

    def _step(self, problem: Problem, state: _SweepState, rng: Rng) -> None:
        if self._time_to_trace(problem, state):
            state.tracer, state.traced = problem.restrict(_random_like(state.z, rng)), True
        # While there is a tracer, the sweeps go on for its sake, even past the tolerance.
        goal = state.caution * problem.tol if state.tracer is None else 0.0
        loss = problem.loss(self.beta)
        before = None if state.tracer is None else norm(state.tracer)
        state.z, tracer, on_the_way, ended_early = problem.sweep(
            loss, state.z, state.tracer, self.step, goal, rng
        )
        if tracer is not None and before is not None:
            self._follow_tracer(state, without_phase_direction(tracer, state.z), before)

        # The residual on the way lags: by the end of the sweep it has fallen by about half a sweep more.
        rate = np.fmin(on_the_way / state.residual, 1) if state.residual[0] < np.inf else 1
        check = ((on_the_way * np.sqrt(rate) <= problem.tol) | ended_early) & (state.tracer is None)
        state.residual = np.maximum(on_the_way, UNCHECKED * problem.tol)
        if check.any():
            state.residual[check] = problem.take(check).residual(state.z[check])
            state.caution = 0  # a block misled once, as a masked one does, and would again
            # A very tall problem is solved before its tracer has begun. One more sweep beats a later tracer.
            if self._time_to_trace(problem, state) and problem.tol < _TRACE_FROM / 2:
                state.residual = np.maximum(state.residual, UNCHECKED * problem.tol)

    @staticmethod
    def _time_to_trace(problem: Problem, state: _SweepState) -> bool:
        # Signals with the same good rows share one tracer afterwards, which is cheaper than one each.
        worthwhile = (problem.signals == 1 or not problem.complete) and not (
            problem.nonlinear or state.traced
        )
        return worthwhile and 2 * int(np.count_nonzero(state.residual < _TRACE_FROM)) > problem.signals

    @staticmethod
    def _follow_tracer(state: _SweepState, tracer: Array, before: Array) -> None:
        size = norm(tracer)
        state.determined = size < TRACER_GONE
        shrinking = ~state.determined & (size < 0.8 * before)
        state.tracer = tracer if np.count_nonzero(shrinking) > 0.05 * len(size) else None
        state.tracing = state.tracer is not None
