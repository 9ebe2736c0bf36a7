"""PhaseMax and PhaseLamp: go as far along an anchor as |A z| <= y allows. The program is convex in z
itself, so it needs no lifting, and takes any size and any operator."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, norm, ratio, scaled
from .._base.krylov import conjugate_gradients
from .._base.validation import check_count
from .._model.problem import Problem
from ._base import Method, State
from ._least_squares import nearest_signal, whitened_gram

_PULL = 0.1  # the step of the splitting. It changes how fast the optimum is reached, not where it lies
_SOLVED = 1e-4  # the gap between the two sets, as a share of the residual
_STILL = 1e-3  # a relative change of the anchor that counts as none


@dataclass(kw_only=True)
class _AnchoredState(State):
    anchor: Array
    pull: Array
    u: Array  # A z
    v: Array  # the iterate
    rounds: Array  # programs solved so far


def _pull_of(problem: Problem, anchor: Array) -> Array:
    """The anchor among the measurements: Re<pull, A z> is a positive multiple of Re<anchor, z>."""
    whitener = problem.whitener()
    gram = whitened_gram(problem, whitener)
    solved = conjugate_gradients(gram, whitener.adjoint(anchor), problem.eps**0.5, 200)
    image = problem.forward(whitener.apply(solved))
    return scaled(ratio(_PULL, np.sqrt(problem.mean(np.abs(image) ** 2))), image)


@dataclass(frozen=True)
class PhaseMax(Method):
    """`"phasemax"` (Goldstein and Studer; Bahmani and Romberg): maximise `Re<anchor, z>` where
    `abs(A z) <= y`.

    The anchor is the start. An iteration is a Douglas-Rachford step between those bounds and the range of A.
    Noise tightens the bounds, and so shrinks x.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.PhaseMax(), seed=0).success
        True
    """

    name = "phasemax"
    _start = "optimal"
    _fixed_step = False
    _projects = False

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _AnchoredState:
        u, pull, rounds = problem.forward(z), _pull_of(problem, z), np.zeros(len(z), int)
        return _AnchoredState(
            z=z, residual=problem.residual_of(u), anchor=z, pull=pull, u=u, v=u, rounds=rounds
        )

    def _step(self, problem: Problem, state: _AnchoredState, rng: Rng) -> None:
        size = np.abs(state.v)
        bounded = state.v * ratio(np.fmin(size, problem.y), size)  # a missing y is no bound
        state.z = nearest_signal(problem, 2 * bounded - state.v + state.pull, state.z, state.u)
        state.u = problem.forward(state.z)
        state.v = state.v + state.u - bounded
        state.residual = problem.residual_of(state.u)
        gap = np.sqrt(problem.mean(np.abs(state.u - bounded) ** 2))
        state.stationary = gap <= _SOLVED * state.residual + 4 * problem.eps


@dataclass(frozen=True)
class PhaseLamp(PhaseMax):
    """`"phaselamp"` (Dhifallah, Thrampoulidis and Lu): `PhaseMax`, with each solution as the next anchor.

    Args:
        rounds: The most programs that it solves, if the anchor does not stay put.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.PhaseLamp(rounds=5), seed=0).success
        True
    """

    rounds: int = 25
    name = "phaselamp"

    def __post_init__(self) -> None:
        check_count("rounds", self.rounds)

    def _step(self, problem: Problem, state: _AnchoredState, rng: Rng) -> None:
        super()._step(problem, state, rng)
        state.rounds = state.rounds + state.stationary
        moved = norm(state.z - state.anchor) > _STILL * norm(state.z)
        again = state.stationary & moved & (state.rounds < self.rounds)
        if again.any():
            state.anchor = np.where(again[:, None], state.z, state.anchor)
            state.pull[again] = _pull_of(problem.take(again), state.z[again])
            state.stationary = state.stationary & ~again
