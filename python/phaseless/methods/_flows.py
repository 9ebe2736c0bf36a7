"""Gradient flows: z -= step * (1/m) A^H psi(A z). They differ in psi, the step and the start.

Steps are for an A whose entries have a mean square of 1, and None means the published one.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from .._backends.protocol import EXTRA, Kind, Pointwise
from .._base.arrays import Array, Rng, gaussian, inner, norm, scaled
from .._base.validation import check_flag, check_number
from .._model.problem import AMPLITUDE, INTENSITY, Evaluation, Problem
from ._base import Method, State

_fixed_loss = lru_cache(64)(Pointwise.of)  # making it anew would show in a small problem's iteration


@dataclass(kw_only=True)
class _FlowState(State):
    gradient: Array
    updates: int = 0


@dataclass(frozen=True, kw_only=True)
class _Flow(Method):
    step: float | None = None
    _steps: ClassVar[tuple[float, float]]  # for real and for complex measurements

    def __post_init__(self) -> None:
        if self.step is not None:
            check_number("step", self.step)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        raise NotImplementedError

    def _evaluate(self, problem: Problem, z: Array) -> Evaluation:
        return problem.evaluate(self._loss(problem, z), z)

    def _step_size(self, problem: Problem, updates: int) -> float:
        return float(self.step or self._steps[problem.map.complex_signal])

    def _is_flat(self, problem: Problem, slope: Array, residual: Array) -> Array:
        return problem.is_flat(slope, residual)

    def _patience(self, problem: Problem, residual: Array) -> Array | float:
        return 500  # on noisy data a truncated or kinked gradient chatters instead of vanishing

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _FlowState:
        at = self._evaluate(problem, z)
        stationary = self._is_flat(problem, at.gradient, at.residual)
        return _FlowState(z=z, residual=at.residual, gradient=at.gradient, stationary=stationary)

    def _step(self, problem: Problem, state: _FlowState, rng: Rng) -> None:
        state.updates += 1
        step = self._step_size(problem, state.updates)
        previous, state.z = state.z, problem.project(state.z - step * state.gradient)
        _, state.residual, _, state.gradient = self._evaluate(problem, state.z)
        slope = (previous - state.z) / step if problem.nonlinear else state.gradient
        state.stationary = self._is_flat(problem, slope, state.residual)


@dataclass(kw_only=True)
class _EscapeState(_FlowState):
    trapped_at: Array  # the residual at the latest perturbation
    since: Array  # updates since then


@dataclass(frozen=True)
class _Beta:
    beta: float = 0.5


@dataclass(frozen=True)
class SAF(_Flow, _Beta):
    """`"saf"`: smoothed amplitude flow, Algorithm 1 of Cai, Huang, Li and Wang, from a random start.

    Args:
        beta: The loss is smoothed where `abs(u) < beta * y`.
        step: The factor of the gradient.
        epsilon: It stops where the norm of the gradient is below this; by default, where that is negligible
            beside the residual.
        escape_saddles: Whether it then moves by 1% of the norm of x in a random direction, and stops only if
            200 more iterations lead no lower.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.SAF(beta=0.9), seed=0).success
        True
    """

    step: float | None = 0.8
    epsilon: float | None = None
    escape_saddles: bool = False
    name = "saf"
    _steps = (0.8, 0.8)
    _KICK: ClassVar[float] = 1e-2
    _ESCAPE_UPDATES: ClassVar[int] = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("beta", self.beta, 0, 1)
        check_flag("escape_saddles", self.escape_saddles)
        if self.epsilon is not None:
            check_number("epsilon", self.epsilon, allow_low=True)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        return _fixed_loss(Kind.SMOOTHED_AMPLITUDE, self.beta)

    def _is_flat(self, problem: Problem, slope: Array, residual: Array) -> Array:
        return problem.is_flat(slope, residual) if self.epsilon is None else norm(slope) < self.epsilon

    def _patience(self, problem: Problem, residual: Array) -> Array | float:
        return np.inf

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _FlowState:
        state = super()._init(problem, z, rng)
        if not self.escape_saddles:
            return state
        never = np.full(len(z), np.inf)
        return _EscapeState(
            z=z, residual=state.residual, gradient=state.gradient, trapped_at=never, since=never
        )

    def _step(self, problem: Problem, state: _FlowState, rng: Rng) -> None:
        super()._step(problem, state, rng)
        if not isinstance(state, _EscapeState):
            return
        # A flat point is a minimum once a perturbation has had its time and has led no lower.
        flat = np.asarray(state.stationary) & (state.residual > problem.tol)
        kick = flat & (state.residual < (1 - 1e-3) * state.trapped_at)
        state.trapped_at = np.where(kick, state.residual, state.trapped_at)
        state.since = np.where(kick, 0, state.since + 1)
        state.stationary = flat & (state.since >= self._ESCAPE_UPDATES)
        if kick.any():
            noise = problem.restrict(gaussian(rng, state.z.shape, state.z.dtype))
            push = kick * self._KICK / (problem.unknowns**0.5 * self._step_size(problem, state.updates))
            state.gradient = state.gradient + scaled(push, noise)


@dataclass(frozen=True)
class SpectralSAF(SAF):
    """`"saf-spectral"`: `SAF` from the weighted spectral start; the paper does not say which it took.

    Args:
        beta: As in `SAF`.
        step: As in `SAF`.
        epsilon: As in `SAF`.
        escape_saddles: As in `SAF`.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.SpectralSAF(step=1.1), seed=0).success
        True
    """

    name = "saf-spectral"
    _start = "weighted"


@dataclass(frozen=True, kw_only=True)
class WF(_Flow):
    """`"wf"`: Wirtinger flow (Candes, Li and Soltanolkotabi), on the intensity loss from a spectral start.

    Args:
        step: The largest step, by default 0.2.
        ramp: Step k is `min(1 - exp(-k / ramp), step)`.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.WF(ramp=100), seed=0).success
        True
    """

    ramp: float = 330.0
    name = "wf"
    _start = "spectral"
    _steps = (0.2, 0.2)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("ramp", self.ramp)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        return INTENSITY

    def _step_size(self, problem: Problem, updates: int) -> float:
        return min(1 - math.exp(-updates / self.ramp), super()._step_size(problem, updates))


@dataclass(frozen=True, kw_only=True)
class TWF(_Flow):
    """`"twf"`: truncated Wirtinger flow (Chen and Candes), from the truncated start.

    It sums `2 * r / conj(u)` over some terms, chosen by r and `q = abs(u) / norm(z)`.

    Args:
        step: Its size, by default 0.2.
        low: The least q that is kept.
        high: The largest.
        outlier: A term also needs `abs(r) <= outlier * q * mean(abs(r))`.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.TWF(outlier=6), seed=0).success
        True
    """

    low: float = 0.3
    high: float = 5.0
    outlier: float = 5.0
    name = "twf"
    _start = "truncated"
    _steps = (0.2, 0.2)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("low", self.low)
        check_number("high", self.high, self.low)
        check_number("outlier", self.outlier)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        energy, typical = inner(z, z), problem.means(INTENSITY, z)[:, EXTRA]
        reach = (self.outlier * typical) ** 2 / np.where(energy > 0, energy, 1)
        return Pointwise.of(Kind.TRUNCATED_INTENSITY, self.low**2 * energy, self.high**2 * energy, reach)


@dataclass(frozen=True, kw_only=True)
class TAF(_Flow):
    """`"taf"`: truncated amplitude flow (Wang, Giannakis and Eldar), from its orthogonality-promoting start.

    Args:
        step: Its size, by default 0.6 for a real signal, and 0.9 for a complex one.
        gamma: It keeps the terms with `abs(u) > y / (1 + gamma)`.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.TAF(gamma=0.8), seed=0).success
        True
    """

    gamma: float = 0.7
    name = "taf"
    _start = "orthogonality-promoting"
    _steps = (0.6, 0.9)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        return _fixed_loss(Kind.TRUNCATED_AMPLITUDE, 1 / (1 + self.gamma))


@dataclass(frozen=True, kw_only=True)
class RWF(_Flow):
    """`"rwf"`: reshaped Wirtinger flow (Zhang, Zhou, Liang and Chi), on the plain amplitude loss.

    Args:
        step: Its size, by default 0.8 for a real signal, and 1.2 for a complex one.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.RWF(step=1), seed=0).success
        True
    """

    name = "rwf"
    _start = "reshaped"
    _steps = (0.8, 1.2)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        return AMPLITUDE


@dataclass(frozen=True, kw_only=True)
class RAF(_Flow):
    """`"raf"`: reweighted amplitude flow (Wang, Giannakis, Saad and Chen), from the weighted start.

    Args:
        step: Its size, by default 2 for a real signal, and 5 for a complex one.
        beta: The terms of the amplitude gradient have the weights `abs(u) / (abs(u) + beta * y)`.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.RAF(step=4), seed=0).success
        True
    """

    beta: float = 10.0
    name = "raf"
    _start = "weighted"
    _steps = (2.0, 5.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("beta", self.beta)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        return _fixed_loss(Kind.REWEIGHTED_AMPLITUDE, self.beta)


@dataclass(frozen=True, kw_only=True)
class PAF(_Flow):
    """`"paf"`: perturbed amplitude flow (Gao, Sun, Wang and Xu), from the exponential start.

    Args:
        step: Its size, by default 2.5.
        alpha: `alpha * y**2` is added under the roots of both intensities. By default 2 for a real signal,
            and 1 for a complex one.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.PAF(step=2), seed=0).success
        True
    """

    alpha: float | None = None
    name = "paf"
    _start = "exponential"
    _steps = (2.5, 2.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None:
            check_number("alpha", self.alpha)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        return _fixed_loss(Kind.PERTURBED_AMPLITUDE, self.alpha or (1 if problem.map.complex_signal else 2))


@dataclass(frozen=True, kw_only=True)
class ActivatedWF(_Flow):
    """`"activated-wf"`: the intensity loss of Li, Cai and Wei, from a random start.

    Args:
        step: Its size, by default 0.1 for a real signal, and 0.15 for a complex one.
        beta: A term begins to fade where `abs(u)**2 / norm(z)**2` or `y**2 / mean(y**2)` reaches this.
        gamma: Where it is gone.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.ActivatedWF(step=0.1), seed=0).success
        True
    """

    beta: float = 10.0
    gamma: float = 20.0
    name = "activated-wf"
    _steps = (0.1, 0.15)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("beta", self.beta, 1)
        check_number("gamma", self.gamma, self.beta)

    def _loss(self, problem: Problem, z: Array) -> Pointwise:
        return Pointwise.of(Kind.ACTIVATED_INTENSITY, self.beta, self.gamma, inner(z, z))

    def _evaluate(self, problem: Problem, z: Array) -> Evaluation:
        at = super()._evaluate(problem, z)
        return at._replace(gradient=at.gradient + scaled(2 * at.extra, z))  # through norm(z)
