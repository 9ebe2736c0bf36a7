"""Reweighted Wirtinger flow. Its weights are held between updates, which no fused pointwise loss can do."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, inner, scaled
from .._base.validation import check_count, check_number
from .._model.problem import Problem
from ._base import Method, State

_SUFFICIENT = 0.1  # the share of the promised fall that a step has to deliver
_HALVINGS = 40


@dataclass(kw_only=True)
class _ReweightedState(State):
    u: Array  # A z
    weights: Array
    updates: int = 0


def _excess(problem: Problem, u: Array) -> Array:
    excess = np.abs(u) ** 2 - problem.y**2
    return excess if problem.complete else np.where(np.isnan(problem.y), 0, excess)


@dataclass(frozen=True)
class ReweightedWF(Method):
    """`"reweighted-wf"` (Yuan and Wang): descent with backtracking on weighted squares of r.

    Args:
        eta: The weights are `1 / (abs(r) + eta)`.
        period: After how many steps they are renewed.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.ReweightedWF(period=10), seed=0).success
        True
    """

    eta: float = 0.9
    period: int = 20
    name = "reweighted-wf"
    _start = "spectral"
    _projects = False

    def __post_init__(self) -> None:
        check_number("eta", self.eta)
        check_count("period", self.period)

    def _patience(self, problem: Problem, residual: Array) -> float:
        return 500

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _ReweightedState:
        u = problem.forward(z)
        return _ReweightedState(z=z, residual=problem.residual_of(u), u=u, weights=np.ones_like(problem.y))

    def _step(self, problem: Problem, state: _ReweightedState, rng: Rng) -> None:
        if renewed := state.updates % self.period == 0:
            state.u = problem.forward(state.z)  # sheds the rounding that the updates have gathered
            state.weights = 1 / (np.abs(_excess(problem, state.u)) + self.eta)

        def loss(u: Array) -> Array:
            return problem.mean(state.weights * _excess(problem, u) ** 2) / 2

        gradient = problem.adjoint(state.weights * _excess(problem, state.u) * state.u)
        gradient = scaled(problem.map.total_rows / problem.good, gradient)
        image, before, promised = problem.forward(gradient), loss(state.u), 2 * inner(gradient, gradient)
        step = np.ones(len(gradient))
        for _ in range(_HALVINGS):
            too_long = ~(loss(state.u - scaled(step, image)) <= before - _SUFFICIENT * step * promised)
            if not too_long.any():
                break
            step[too_long] /= 2
        state.z, state.u = state.z - scaled(step, gradient), state.u - scaled(step, image)
        state.residual, state.updates = problem.residual_of(state.u), state.updates + 1
        state.stationary = renewed & problem.is_flat(gradient, state.residual)
