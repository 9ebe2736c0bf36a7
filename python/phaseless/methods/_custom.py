"""A method that is the user's function."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from .. import losses
from .._base.arrays import Array, Rng, norm, ratio, scaled
from .._base.validation import check_function, name_of
from .._maps.counts import Counts
from .._model.inputs import signal_batch
from .._model.objective import Objective
from .._model.problem import Problem
from ._base import Method, State

_STILL = 20  # a trust region or a line search may turn down several steps, and then go on


@dataclass(kw_only=True)
class _CustomState(State):
    objective: Objective
    still: int = 0  # steps in a row that hardly moved z


@dataclass(frozen=True, repr=False)
class Custom(Method):
    """Your own method. The run ends at an exact fit, where z stops moving, or at the limits of `solve`.

    Args:
        step: `step(z, objective)` returns the next z of one signal, in the shape of x and the units of A and
            y. `objective` is an `Objective`, and a new one for each signal. The last z is the answer.
        loss: That objective's.

    Example:
        >>> def descend(z, objective):
        ...     value, gradient = objective(z)
        ...     return z - gradient
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.Custom(descend), init="optimal", seed=0).success
        True
    """

    step: Callable[[Array, Objective], ArrayLike]
    loss: str | losses.Loss = "saf"
    name = "custom"
    _batched = False

    def __post_init__(self) -> None:
        check_function("step", self.step)
        losses._resolve(self.loss)

    def __repr__(self) -> str:
        """It is a label in `compare`, so it holds no address."""
        return f"Custom({name_of(self.step)}{f', loss={self.loss!r}' * (self.loss != 'saf')})"

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _CustomState:
        size, data = problem.unit / problem.geometry.scale, problem.data
        y = data.scaled(size) if isinstance(data, Counts) else scaled(size, data)
        objective = Objective._within_solve(problem.map, y, self.loss)
        return _CustomState(z=z, residual=problem.residual(z), objective=objective)

    def _step(self, problem: Problem, state: _CustomState, rng: Rng) -> None:
        moved = self.step(scaled(problem.unit, state.z).reshape(state.objective.shape), state.objective)
        if moved is None:
            raise TypeError("step returned None; it must return the next z")
        x = problem.map.as_signal(
            signal_batch("the z that step returned", moved, problem.map, 1, finite=False)
        )
        previous, state.z = state.z, problem.project(scaled(ratio(1, problem.unit), x))
        state.residual = problem.residual(state.z)
        change = state.z - previous
        still = problem.is_flat(change, state.residual) & (norm(change) <= 100 * problem.eps * norm(previous))
        state.still = state.still + 1 if still[0] else 0
        state.stationary = state.still >= _STILL
