"""The quick fit of a lone signal through a stored matrix. Its state is a few plain numbers, and a step may
take several passes, since a small problem spends more on Python than on them.

It sweeps as `PayingSweep` does. If noise stalls that, and the tracer has shown A to be as well conditioned
as a Gaussian matrix, the spectrum of the Hessian is known, and a heavy ball needs no line search."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, Rng, gaussian, without_phase_direction
from .._model.problem import Problem
from ._base import Method, State
from ._sweep import TRACER_GONE, UNCHECKED

_WORK_IN_STEP = 2**21  # multiplications, up to which a step goes on to another pass
_MOST_IN_STEP = 6
_TRACE_FROM, _SURELY_FOUND = 0.5, 0.15  # residuals


def _length(v: Array) -> float:
    return math.sqrt(np.vdot(v, v).real)


@dataclass(kw_only=True)
class _LoneState(State):
    last: float = math.inf  # residual
    milestone: float = math.inf
    idle: int = 0
    caution: float = 0.7  # how far below the tolerance a block has to be, to end a sweep early
    tracer: Array | None = None
    traced: bool = False
    size: float = math.inf  # of the tracer
    velocities: list[Array | float] | None = None  # of z and the tracer, once the ball rolls
    slope: float = math.inf  # the length of the latest gradient
    rolls: int = 0

    @property
    def merit(self) -> Array:
        """While the ball rolls, the latest z is the best, whatever the estimates of its residual."""
        return np.array([-float(self.rolls)]) if self.rolls else self.residual


@dataclass(eq=False)
class LoneFit(Method):
    """With `known`, A needs no tracer; with `rolling`, z is near a noisy fit."""

    stepwise: bool  # one pass in a step
    known: bool = False
    rolling: bool = False
    shrink: float = 1.0  # of the tracer, in its latest sweep
    polished: bool = False  # it has come to the statistical precision. The residual is then an estimate
    name = "saf-sweep"
    _monotone = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        stored = isinstance(problem.map.matrix, np.ndarray)
        return stored and problem.signals == 1 and problem.model.is_plain and not problem.nonlinear

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _LoneState:
        self._loss, self._share = problem.loss(), problem.freedom() / max(int(problem.good[0]), 1)
        self._passes = (
            int(min(_WORK_IN_STEP // problem.map.cost(), 1 if self.stepwise else _MOST_IN_STEP)) or 1
        )
        return _LoneState(
            z=z,
            residual=np.array([np.inf]),
            traced=self.known,
            size=0.0 if self.known else math.inf,
            determined=self.known,
            velocities=[0.0, 0.0] if self.rolling else None,
        )

    def _step(self, problem: Problem, state: _LoneState, rng: Rng) -> None:
        rolling = state.velocities is not None
        state.stage = "saf-momentum" if rolling else ""
        for _ in range(self._passes):
            self._roll(problem, state) if rolling else self._sweep(problem, state, rng)
            if state.stationary or not problem.tol < state.last < 1e3 or rolling != bool(state.velocities):
                break
        state.residual = np.array([state.last])

    def _follow(self, state: _LoneState, tracer: Array) -> None:
        tracer = without_phase_direction(tracer, state.z)
        before, state.size = state.size, _length(tracer)
        state.determined = state.size < TRACER_GONE
        state.tracer = tracer if TRACER_GONE <= state.size < 0.8 * before else None

    def _sweep(self, problem: Problem, state: _LoneState, rng: Rng) -> None:
        if not state.traced and state.last < _TRACE_FROM:
            state.tracer, state.traced = problem.restrict(gaussian(rng, state.z.shape, state.z.dtype)), True
            state.size = _length(state.tracer)
        # While there is a tracer, the sweeps go on for its sake, even past the tolerance.
        goal, before = state.caution * problem.tol if state.tracer is None else 0.0, state.size
        state.z, tracer, met, early = problem.sweep(self._loss, state.z, state.tracer, None, goal, rng)
        residual = met.item()
        if tracer is not None:
            self._follow(state, tracer)
            self.shrink = state.size / before
            # Far from the fit the sweep need not contract, so that tracer proves nothing.
            state.traced = state.tracer is not None or state.size < TRACER_GONE or state.last < _SURELY_FOUND

        # The residual on the way lags: by the end of the sweep it has fallen by about half a sweep more.
        expected = residual * math.sqrt(residual / state.last if residual < state.last < math.inf else 1)
        state.last = max(residual, UNCHECKED * problem.tol)
        if (expected <= problem.tol or early) and state.tracer is None:
            state.caution = 0  # a block misled once, as a masked one does, and would again
            # A very tall problem is solved before its tracer has begun. One more sweep beats a later one.
            if state.traced or problem.tol >= _SURELY_FOUND / 2:
                state.last = problem.residual(state.z).item()
        if state.last < thresholds.PAYING_SWEEP * state.milestone:
            state.milestone, state.idle = state.last, 0
        elif residual > 100 * problem.tol and self._may_roll(problem, state):
            state.velocities = [0.0, 0.0]
        elif state.tracer is None or state.last > _SURELY_FOUND:
            state.idle += 1
        searching = 3 * math.log2(8 * problem.map.n)
        state.stationary = state.idle >= (searching if state.last > 0.35 else 4 if state.last > 0.12 else 2)

    def _may_roll(self, problem: Problem, state: _LoneState) -> bool:
        share = self._share
        fast = share < 0.4 and self.shrink < max(math.exp(-thresholds.GAUSSIAN_SHRINK / share), 0.05)
        # Three steps of the ball will take the tracer the rest of the way.
        ready = fast and state.last < 0.2 and state.size * share**1.5 < TRACER_GONE
        return ready and problem.map.mixing and problem.geometry.equalised().weights is None

    def _roll(self, problem: Problem, state: _LoneState) -> None:
        """The Hessian has the eigenvalues curvature * (1 +- sqrt(share))^2 and those between."""
        assert state.velocities
        share, curvature = self._share, problem.map.curvature
        means, *slopes = problem.kernel_pass(self._loss, state.z, state.tracer)
        residual, before, state.slope = math.sqrt(means[0, 1]), state.slope, _length(slopes[0])
        rate = 1 if self.known else thresholds.GAUSSIAN_DESCENT * share**0.5
        if residual <= problem.tol or not state.slope < rate * before:
            state.last, state.stationary = residual, True
            return
        step = 1 / (curvature * (1 + share * (not state.rolls)))
        excess = (1 - curvature) / _length(state.z) ** 2  # along z itself the curvature is always 1
        for k, slope in enumerate(slopes):
            if excess:
                slope -= excess * np.vdot(state.z, slope).real * state.z
            state.velocities[k] = share * state.velocities[k] - step * slope
        state.z, state.rolls = state.z + state.velocities[0], state.rolls + 1
        if state.tracer is not None:
            self._follow(state, state.tracer + state.velocities[1])
        state.last = max(
            math.sqrt(max(residual**2 - state.slope**2 / curvature / (1 + share), 0)), UNCHECKED * problem.tol
        )
        # What is left of the way, squared, as a share of the squared error that the noise causes anyway.
        left = state.slope**2 * (1 - share) / (curvature * state.last**2)
        # The error of a small problem is a matter of few numbers, so less of it averages out.
        enough = 0.08 if self.rolling else min(max(4e-5 * problem.freedom(), 6e-4), 0.04)
        state.stationary = self.polished = left < enough and state.tracer is None
