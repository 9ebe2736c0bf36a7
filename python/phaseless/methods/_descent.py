"""Descent with a line search on the problem's objective, which reaches a minimum on noisy data too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, inner, ratio, scaled
from .._base.machine import usable_memory
from .._base.validation import check_count, check_flag, check_number
from .._maps.whitening import Whitener
from .._model.problem import Evaluation, Problem
from ._base import Method, State
from ._curvature import Pairs

_BACKTRACKS = 12


def _line_search(
    problem: Problem, beta: float, z: Array, at: Evaluation, direction: Array, tries: int = _BACKTRACKS
) -> tuple[Array, Evaluation, Array]:
    """Backtracks along each direction, through the projection. Returns the new points, their evaluation,
    and the share of each direction that was taken: 0, and no move, where the loss would not fall."""
    trial = problem.project(z + direction)
    found = problem.objective(trial, beta)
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
        reached, there, taken = _line_search(problem.take(retry), beta, z[retry], before, shorter, tries - 1)
        for whole, part in zip((trial, *found, lengths), (reached, *there, shrink * taken), strict=True):
            whole[retry] = part
    return trial, found, lengths


@dataclass(kw_only=True)
class _DescentState(State):
    at: Evaluation
    values: Array  # of the objective, at each step so far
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

    def __post_init__(self) -> None:
        check_number("beta", self.beta, 0, 1)

    def _has_ended(self, problem: Problem, state: _DescentState, slope: Array) -> Array:
        return problem.is_flat(slope, np.sqrt(2 * abs(state.at.value)))


@dataclass(frozen=True)
class SAFLBFGS(_Descent):
    """`"saf-lbfgs"`: L-BFGS on the SAF loss, with a line search.

    Args:
        beta: The loss is smoothed where `abs(u) < beta * y`.
        memory: How many pairs of steps and gradients it keeps.
        precondition: Whether to work in coordinates that make the columns of A orthonormal, or nearly so.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.SAFLBFGS(precondition=True), seed=0).success
        True
    """

    memory: int = 8
    precondition: bool = False
    name = "saf-lbfgs"
    _projects = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory)
        check_flag("precondition", self.precondition)

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _LbfgsState:
        at = problem.objective(z, self.beta)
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
            stationary=problem.is_flat(slope, np.sqrt(2 * abs(at.value))),
            at=at,
            values=at.value[:, None],
            scale=np.ones(len(z)),
            whitener=whitener,
            slope=slope,
            pairs=Pairs.empty(z, memory),
        )

    def _step(self, problem: Problem, state: _LbfgsState, rng: Rng) -> None:
        whitener, direction = state.whitener, state.pairs.newton_step(state.slope, state.scale)
        state.z, state.at, lengths = _line_search(
            problem,
            self.beta,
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
        state.stationary = (lengths == 0) | self._has_ended(problem, state, slope)


@dataclass(frozen=True)
class ProjectedSAF(_Descent):
    """Projected gradient descent with Barzilai-Borwein steps, for when a projection rules out L-BFGS."""

    name = "saf-projected"

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _DescentState:
        at = problem.objective(z, self.beta)
        return _DescentState(
            z=z, residual=at.residual, at=at, values=at.value[:, None], scale=np.ones(len(z))
        )

    def _step(self, problem: Problem, state: _DescentState, rng: Rng) -> None:
        z, at, lengths = _line_search(
            problem, self.beta, state.z, state.at, scaled(-state.scale, state.at.gradient)
        )
        step = z - state.z
        slope = scaled(ratio(1, lengths * state.scale), step)
        curvature = inner(step, at.gradient - state.at.gradient)
        state.scale = np.where(curvature > 0, ratio(inner(step, step), curvature), 2 * lengths * state.scale)
        state.z, state.at, state.residual = z, at, at.residual
        state.stationary = self._has_ended(problem, state, slope)


@dataclass(frozen=True)
class _Thrifty(_Descent):
    """Ends at the statistical precision: where what is left to gain is a trifle beside what the noise itself
    takes off the objective, and less than `precision` in the residual. Or where `watch`, which
    sees each new state, says so."""

    precision: float = np.inf
    watch: Callable[[State], bool] | None = None

    def _has_ended(self, problem: Problem, state: _DescentState, slope: Array) -> Array:
        values = state.values = np.column_stack([state.values, state.at.value])
        ended, steps = super()._has_ended(problem, state, slope), values.shape[1] - 1
        if self.watch:
            ended |= self.watch(state)
        if steps < 2:
            return ended
        # The error of a small problem is a matter of few numbers, so less of it averages out.
        trifle = np.clip(2e-5 * problem.freedom(), 3e-4, 0.02) * problem.absorbed * state.at.value
        if not problem.map.mixing:  # an image has slow modes, which hardly show in the loss
            trifle = trifle / 20
        trifle = np.minimum(trifle, self.precision**2 / 2)
        # The slower the descent has been, the longer the stretch that it is judged by.
        stretch = max(steps // 3, 1)
        earlier, latest = -np.diff(values[:, [-1 - 2 * stretch, -1 - stretch, -1]]).T
        rate = np.clip(ratio(latest, earlier, 1.0), 0.2, 1)
        level = inner(slope, slope) * state.scale / 2 < trifle
        return ended | level & (latest * rate < trifle * (1 - rate))


@dataclass(frozen=True)
class _ThriftyLBFGS(_Thrifty, SAFLBFGS):
    pass


@dataclass(frozen=True)
class _ThriftyProjectedSAF(_Thrifty, ProjectedSAF):
    pass


def descent_for(
    problem: Problem,
    beta: float = 0.5,
    *,
    well_conditioned: bool | np.bool_ = False,
    precision: float = np.inf,
    watch: Callable[[State], bool] | None = None,
) -> Method:
    """The better descent that the constraints allow. It factors A only if that may be called for."""
    if problem.nonlinear:
        return _ThriftyProjectedSAF(beta, precision=precision, watch=watch)
    even = well_conditioned and not problem.map.framed and problem.geometry.equalised().weights is None
    return _ThriftyLBFGS(beta, precondition=not even, precision=precision, watch=watch)
