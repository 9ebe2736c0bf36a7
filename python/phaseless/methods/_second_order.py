"""Newton-like methods on the intensity loss, by Hessian-vector products. No step turns the global phase."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, gaussian, inner, norm, real_view, without_phase_direction
from .._base.krylov import Product, conjugate_gradients, leading_eigenvector
from .._base.validation import check_count, check_number
from .._model.problem import INTENSITY, Problem
from ._base import Method, State

_LANCZOS_STEPS = 40


@dataclass(kw_only=True)
class _NewtonState(State):
    value: Array
    gradient: Array
    radius: float = np.inf


def _hessian(problem: Problem, z: Array) -> Product:
    return lambda v: without_phase_direction(problem.hessp(INTENSITY, z, without_phase_direction(v, z)), z)


@dataclass(frozen=True, kw_only=True)
class _Newton(Method):
    inner_steps: int = 100
    _max_iter = 1000
    _projects = False

    def __post_init__(self) -> None:
        check_count("inner_steps", self.inner_steps)

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _NewtonState:
        at = problem.evaluate(INTENSITY, z)
        gradient = without_phase_direction(at.gradient, z)
        return _NewtonState(z=z, residual=at.residual, value=at.value, gradient=gradient)

    @staticmethod
    def _move(state: _NewtonState, to: _NewtonState) -> None:
        state.z, state.residual, state.value, state.gradient = to.z, to.residual, to.value, to.gradient


@dataclass(frozen=True, kw_only=True)
class GaussNewton(_Newton):
    """`"gauss-newton"` (Gao and Xu): the shortest step that fits the linearised intensities best.

    As published, it has no line search.

    Args:
        inner_steps: The most conjugate gradients in an iteration.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.GaussNewton(inner_steps=30), seed=0).success
        True
    """

    name = "gauss-newton"
    _start = "exponential"

    def _patience(self, problem: Problem, residual: Array) -> float:
        return 50  # far from a fit, full steps can go round in circles

    def _step(self, problem: Problem, state: _NewtonState, rng: Rng) -> None:
        # Against data that z fits exactly, the Hessian is the Gauss-Newton matrix.
        matrix = _hessian(problem.with_data(np.abs(problem.forward(state.z))), state.z)
        accuracy = np.clip(state.residual, problem.eps**0.5, 1e-3)  # keeps the convergence quadratic
        step = conjugate_gradients(matrix, -state.gradient, accuracy, self.inner_steps)
        self._move(state, self._init(problem, state.z + step, rng))
        state.stationary = problem.is_flat(state.gradient, state.residual)


@dataclass(frozen=True, kw_only=True)
class TrustRegion(_Newton):
    """`"trust-region"` (Sun, Qu and Wright), from a random start.

    Each step minimises the quadratic model in a ball. Where the gradient vanishes it follows negative
    curvature, so it does not end at a saddle.

    Args:
        inner_steps: The most conjugate gradients in an iteration.
        radius: Of the first ball, over the norm of x.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.TrustRegion(radius=1), seed=0).success
        True
    """

    radius: float = 0.5
    name = "trust-region"
    _batched = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("radius", self.radius)

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _NewtonState:
        state = super()._init(problem, z, rng)
        state.radius = float(self.radius)
        return state

    def _step(self, problem: Problem, state: _NewtonState, rng: Rng) -> None:
        hessian = _hessian(problem, state.z)
        if problem.is_flat(state.gradient, state.residual)[0]:
            direction = _least_curved(problem, hessian, rng)
            if inner(direction, hessian(direction))[0] >= -(problem.eps**0.5):
                state.stationary = True
                return
            step = direction * (state.radius if inner(direction, state.gradient)[0] < 0 else -state.radius)
        else:
            accuracy = float(np.clip(norm(state.gradient)[0], problem.eps**0.5, 0.1))
            step = _within_ball(hessian, state.gradient, state.radius, accuracy, self.inner_steps)

        trial = self._init(problem, state.z + step, rng)
        promised = -inner(step, state.gradient + hessian(step) / 2)[0]
        rounding = 16 * problem.eps * state.value[0]  # at a noisy minimum both changes drown in it
        agreement = (state.value[0] - trial.value[0] + rounding) / (promised + rounding)
        length = float(norm(step)[0])
        if agreement > 0.1:
            self._move(state, trial)
        if not agreement >= 0.25:
            state.radius = length / 4
        elif agreement > 0.75:
            state.radius = max(state.radius, 2 * length)
        state.stationary = state.radius < problem.eps


def _least_curved(problem: Problem, hessian: Product, rng: Rng) -> Array:
    """A unit vector. The Hessian is symmetric only as a real matrix, so Lanczos sees real vectors."""
    dtype = problem.map.dtype
    start = real_view(problem.restrict(gaussian(rng, (1, problem.map.n), dtype)))
    found = leading_eigenvector(
        lambda v: -real_view(hessian(v.view(dtype))), start, _LANCZOS_STEPS, lambda: False
    )
    return problem.restrict(found.view(dtype))


def _within_ball(hessian: Product, gradient: Array, radius: float, accuracy: float, steps: int) -> Array:
    """Steihaug's conjugate gradients, for one signal: they end at the boundary, or follow negative
    curvature to it."""

    def dot(a: Array, b: Array) -> float:
        return float(inner(a, b)[0])

    step, remainder, direction = np.zeros_like(gradient), -gradient, -gradient
    energy = dot(remainder, remainder)
    goal = accuracy**2 * energy
    for _ in range(steps):
        image = hessian(direction)
        curvature, along, size = dot(direction, image), dot(step, direction), dot(direction, direction)
        to_boundary = ((along**2 + size * max(radius**2 - dot(step, step), 0)) ** 0.5 - along) / size
        if curvature * to_boundary <= energy:
            return step + to_boundary * direction
        step, remainder = step + energy / curvature * direction, remainder - energy / curvature * image
        previous, energy = energy, dot(remainder, remainder)
        if energy <= goal:
            break
        direction = remainder + energy / previous * direction
    return step
