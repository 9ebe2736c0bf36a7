"""The settings of the default method. Its policy over the other methods is in `_strategies/auto.py`."""

from collections.abc import Callable
from dataclasses import dataclass

from .._base.arrays import Array, Rng
from .._model.problem import Problem
from ._base import Method
from ._starts import flat_start


@dataclass(frozen=True)
class Auto(Method):
    """`"auto"`: sweeps while they pay, and L-BFGS to finish. If a residual is left, it tries starts and
    methods of other kinds, until one fits exactly or several agree on the best fit.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.Auto(), seed=0).success
        True
    """

    name = "auto"
    _fixed_step = False
    _monotone = False
    _max_iter = 10**9  # the policy ends by itself

    def _first_guess(self, problem: Problem, rng: Rng, halted: Callable[[], bool]) -> Array:
        return flat_start(problem) if problem.map.local else super()._first_guess(problem, rng, halted)
