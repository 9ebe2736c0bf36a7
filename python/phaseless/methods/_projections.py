"""Projection methods. They move between two sets of measurement vectors: those with the measured
magnitudes, and the images A z of admissible signals. The second takes a least-squares solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, Rng, phase
from .._base.validation import check_number
from .._model.problem import Problem
from ._base import Method, State
from ._least_squares import nearest_signal

_DROP = 0.35  # of the usual residual; wandering stays above a half
_SETTLED = 10  # idle steps, times the residual: a small one may be on its slow way to 0


def _with_magnitudes(problem: Problem, v: Array) -> Array:
    """The nearest vector with the measured magnitudes; where none was measured, v as it is."""
    nearest = problem.y * phase(v)
    return nearest if problem.complete else np.where(np.isnan(problem.y), v, nearest)


@dataclass(kw_only=True)
class _ProjectionState(State):
    u: Array  # A z
    v: Array  # the iterate


@dataclass(kw_only=True)
class _ReflectingState(_ProjectionState):
    next_reset: Array
    usual: Array  # the residual of the last few dozen steps
    least: Array  # since it fell far below that
    idle: Array  # steps since then without progress
    steps: int = 0


class _Projection(Method):
    _fixed_step = False

    def _target(self, v: Array, p: Array) -> Array:
        """What A z is fitted to, given the iterate and its projection onto the magnitudes."""
        raise NotImplementedError

    def _advance(self, v: Array, p: Array, u: Array) -> Array:
        """The next iterate, given also the fit u."""
        raise NotImplementedError

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _ProjectionState:
        u = problem.forward(z)
        return _ProjectionState(z=z, residual=problem.residual_of(u), u=u, v=u)

    def _step(self, problem: Problem, state: _ProjectionState, rng: Rng) -> None:
        p = _with_magnitudes(problem, state.v)
        state.z = nearest_signal(problem, self._target(state.v, p), state.z, state.u)
        state.u = problem.forward(state.z)
        state.v = self._advance(state.v, p, state.u)
        state.residual = problem.residual_of(state.u)


@dataclass(frozen=True)
class GerchbergSaxton(_Projection):
    """`"gs"`: keep the phases of A z, take the measured magnitudes, and fit z again.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.GerchbergSaxton(), seed=0).success
        True
    """

    name = "gs"
    _progress = 1 - 1e-7

    def _patience(self, problem: Problem, residual: Array) -> float:
        return 10  # the residual never rises

    def _target(self, v: Array, p: Array) -> Array:
        return p

    def _advance(self, v: Array, p: Array, u: Array) -> Array:
        return u


@dataclass(frozen=True)
class AltMin(GerchbergSaxton):
    """`"altmin"`: AltMinPhase (Netrapalli, Jain and Sanghavi), the same steps from a spectral start.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.AltMin(), seed=0).success
        True
    """

    name = "altmin"
    _start = "spectral"


@dataclass(frozen=True)
class _Reflecting(_Projection):
    """These do not descend: they wander until they fall into a solution."""

    beta: float
    _monotone = False
    _progress = 0.99

    def _patience(self, problem: Problem, residual: Array) -> float:
        return 3000

    def _advance(self, v: Array, p: Array, u: Array) -> Array:
        return v + self.beta * (u - p)

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _ProjectionState:
        reset, usual, least, idle = (np.full(len(z), each) for each in (1e-2, 0.0, np.inf, 0))
        plain = vars(super()._init(problem, z, rng))
        return _ReflectingState(**plain, next_reset=reset, usual=usual, least=least, idle=idle)

    def _notice_solution(self, state: _ReflectingState) -> None:
        """With noise no residual is small enough to stop at, but it drops abruptly at a solution."""
        fallen = np.isfinite(state.least) | (state.residual < _DROP * state.usual)
        better = fallen & (state.residual < self._progress * state.least)
        state.least, state.idle = (
            np.where(better, state.residual, state.least),
            (state.idle + fallen) * ~better,
        )
        state.steps += 1
        state.usual = state.usual + (state.residual - state.usual) * (1 if state.steps < 4 else 1 / 30)
        state.stationary = np.minimum(state.least, 0.1) * state.idle >= _SETTLED

    def _step(self, problem: Problem, state: Any, rng: Rng) -> None:
        super()._step(problem, state, rng)
        if problem.geometry.constraints.functions:
            self._notice_solution(state)
        # Close to a solution, the iterate keeps an offset from A z that slows the smallest measurements
        # to a crawl. Dropping it once for each decade of the residual restores a steady rate.
        reset = state.residual < state.next_reset
        if reset.any():
            state.v = np.where(reset[:, None], state.u, state.v)
            state.next_reset = np.where(reset, state.residual / 10, state.next_reset)


@dataclass(frozen=True)
class Fienup(_Reflecting):
    """`"fienup"`: hybrid input-output, in the form that takes any A and constraint.

    Args:
        beta: The feedback.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.Fienup(beta=0.7), seed=0).success
        True
    """

    beta: float = 0.9
    name = "fienup"

    def __post_init__(self) -> None:
        check_number("beta", self.beta, 0, 1)

    def _target(self, v: Array, p: Array) -> Array:
        return p + (p - v) / self.beta


@dataclass(frozen=True)
class RRR(_Reflecting):
    """`"rrr"`: relaxed Douglas-Rachford (Elser's relax-reflect-reflect), v += beta (P(2p - v) - p).

    If the constraint is your own projection, it also stops soon after the residual has dropped abruptly, as
    it does at a solution of noisy data.

    Args:
        beta: The relaxation.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.RRR(beta=0.7), seed=0).success
        True
    """

    beta: float = 0.5
    name = "rrr"

    def __post_init__(self) -> None:
        check_number("beta", self.beta, 0, 2)

    def _target(self, v: Array, p: Array) -> Array:
        return 2 * p - v
