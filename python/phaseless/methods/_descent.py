"""Descent with a line search on the SAF loss, which goes all the way to a minimum on noisy data."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._backends.protocol import Pointwise
from .._base.arrays import Array, Rng, inner, ratio, scaled
from .._base.machine import usable_memory
from .._base.validation import check_count, check_flag, check_number
from .._maps.whitening import Whitener
from .._model.problem import Evaluation, Problem
from ._base import Method, State
from ._curvature import Pairs

_BACKTRACKS = 12


def _line_search(
    problem: Problem, loss: Pointwise, z: Array, at: Evaluation, direction: Array, tries: int = _BACKTRACKS
) -> tuple[Array, Evaluation, Array]:
    """Backtracks along each direction, through the projection. Returns the new points, their evaluation,
    and the share of each direction that was taken: 0, and no move, where the loss would not fall."""
    trial = problem.project(z + direction)
    found = problem.evaluate(loss, trial)
    promised, change = inner(at.gradient, trial - z), found.value - at.value
    accepted = change < np.minimum(1e-4 * promised, 0)
    lengths = accepted.astype(np.float64)
    if accepted.all():
        return trial, found, lengths

    for new, old in zip((trial, *found), (z, *at), strict=True):
        new[~accepted] = old[~accepted]
    retry = ~accepted & ~(np.abs(promised) <= 4 * problem.eps * at.value)  # else rounding hides any gain
    if retry.any() and tries > 1:
        # The minimum of the parabola through what is known, within safe bounds.
        shrink = np.clip(np.nan_to_num(ratio(-promised, 2 * (change - promised))), 0.1, 0.5)[retry]
        before = Evaluation(*(each[retry] for each in at))
        shorter = scaled(shrink, direction[retry])
        reached, there, taken = _line_search(problem.take(retry), loss, z[retry], before, shorter, tries - 1)
        for whole, part in zip((trial, *found, lengths), (reached, *there, shrink * taken), strict=True):
            whole[retry] = part
    return trial, found, lengths


@dataclass(kw_only=True)
class _DescentState(State):
    at: Evaluation
    scale: Array  # the inverse of the latest curvature

    @property
    def merit(self) -> Array:
        return self.at.value


@dataclass(kw_only=True)
class _LbfgsState(_DescentState):
    whitener: Whitener | None
    slope: Array  # the gradient in whitened coordinates, as are the pairs
    pairs: Pairs
    updates: int = 0


@dataclass(frozen=True)
class _Descent(Method):
    beta: float = 0.5
    _fixed_step = False
    _flatness: ClassVar[float] = 0.0  # a gradient below this share of the residual ends it early

    def __post_init__(self) -> None:
        check_number("beta", self.beta, 0, 1)


@dataclass(frozen=True)
class SAFLBFGS(_Descent):
    """`"saf-lbfgs"`: L-BFGS on the SAF loss, keeping `memory` pairs. With `precondition` it works in
    coordinates that make the columns of A orthonormal, or nearly so."""

    memory: int = 8
    precondition: bool = False
    name = "saf-lbfgs"
    _projects = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory)
        check_flag("precondition", self.precondition)

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _LbfgsState:
        at = problem.evaluate(problem.loss(self.beta), z)
        whitener = problem.whitener() if self.precondition else None
        slope = whitener.adjoint(at.gradient) if whitener else at.gradient
        memory = min(self.memory, 256)
        if memory * z.nbytes > 2**26:
            memory = max(
                1, int(problem.map.ranks.collect(min(usable_memory() / (4 * z.nbytes), memory)).min())
            )
        return _LbfgsState(
            z=z,
            residual=at.residual,
            stationary=problem.is_flat(slope, at.residual, self._flatness),
            at=at,
            scale=np.ones(len(z)),
            whitener=whitener,
            slope=slope,
            pairs=Pairs.empty(z, memory),
        )

    def _step(self, problem: Problem, state: _LbfgsState, rng: Rng) -> None:
        whitener, direction = state.whitener, state.pairs.newton_step(state.slope, state.scale)
        state.z, state.at, lengths = _line_search(
            problem,
            problem.loss(self.beta),
            state.z,
            state.at,
            whitener.apply(direction) if whitener else direction,
        )
        slope = whitener.adjoint(state.at.gradient) if whitener else state.at.gradient
        step, change = scaled(lengths, direction), slope - state.slope
        curvature = inner(step, change)
        scale = curvature / inner(change, change)
        convex = curvature * scale > 1e-12 * inner(step, step)
        convex &= curvature > 0
        # Where the loss curves down there is nothing to learn, and longer steps are in order.
        state.scale = np.where(convex, scale, 2 * lengths * state.scale)
        state.pairs.add(state.updates % state.pairs.steps.shape[1], step, change, curvature, convex)
        state.slope, state.residual, state.updates = slope, state.at.residual, state.updates + 1
        state.stationary = (lengths == 0) | problem.is_flat(slope, state.residual, self._flatness)


@dataclass(frozen=True)
class ProjectedSAF(_Descent):
    """Projected gradient descent with Barzilai-Borwein steps, for when a projection rules out L-BFGS."""

    name = "saf-projected"

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _DescentState:
        at = problem.evaluate(problem.loss(self.beta), z)
        return _DescentState(z=z, residual=at.residual, at=at, scale=np.ones(len(z)))

    def _step(self, problem: Problem, state: _DescentState, rng: Rng) -> None:
        z, at, lengths = _line_search(
            problem, problem.loss(self.beta), state.z, state.at, scaled(-state.scale, state.at.gradient)
        )
        step = z - state.z
        slope = scaled(ratio(1, lengths * state.scale), step)
        curvature = inner(step, at.gradient - state.at.gradient)
        state.scale = np.where(curvature > 0, ratio(inner(step, step), curvature), 2 * lengths * state.scale)
        state.z, state.at, state.residual = z, at, at.residual
        state.stationary = problem.is_flat(slope, at.residual, self._flatness)


class _RoughLBFGS(SAFLBFGS):
    _flatness = 2e-3


class _RoughProjectedSAF(ProjectedSAF):
    _flatness = 2e-3


def descent_for(problem: Problem, beta: float = 0.5, *, rough: bool) -> Method:
    """The better descent that the constraints allow. A rough one only goes far enough to compare minima."""
    if problem.nonlinear:
        return (_RoughProjectedSAF if rough else ProjectedSAF)(beta)
    return (_RoughLBFGS if rough else SAFLBFGS)(beta, precondition=True)
