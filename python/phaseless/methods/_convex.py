"""Convex relaxations. An iteration is one interior-point step on the whole matrix, in double precision,
and z is rounded from that matrix alone: the start plays no part, and nothing polishes the answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._base.arrays import Array, Rng, phase
from .._base.validation import check_number
from .._model.problem import Problem
from ._base import Method, State
from ._entries import entries, free_columns
from ._semidefinite import Point, Program

Rounding = Callable[[Array], Array]  # from the matrix's scaled leading eigenvector to the unknowns


@dataclass(kw_only=True)
class _ConvexState(State):
    program: Program
    point: Point
    rounding: Rounding


class _Relaxation(Method):
    _max_iter = 200
    _batched = False
    _projects = False
    _blas_rows = 512
    _MOST_UNKNOWNS: ClassVar[int] = 256
    _MOST_MEASUREMENTS: ClassVar[int]

    def _relax(self, A: Array, y: Array, stacked: bool) -> tuple[Program, Rounding]:
        """A is `stacked` if it holds a complex matrix's real parts above its imaginary ones."""
        raise NotImplementedError

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if problem.map.complex_signal and not problem.map.complex_entries:
            raise ValueError(
                f"method {self.name!r} cannot take a complex x with a real A: its convex program would mix x "
                "with its conjugate, which fits as well; use 'auto'"
            )
        if problem.unknowns > self._MOST_UNKNOWNS or problem.good[0] > self._MOST_MEASUREMENTS:
            raise ValueError(
                f"method {self.name!r} takes at most {self._MOST_UNKNOWNS} unknowns and "
                f"{self._MOST_MEASUREMENTS} measurements, since its time grows with their cube; this problem "
                f"has {problem.unknowns} and {problem.good[0]:.0f}; use 'auto'"
            )

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _ConvexState:
        self._check(problem)  # a later signal may have more good measurements than the first
        good, join = ~np.isnan(problem.y[0]), problem.map.ranks.join
        A = join(entries(problem, self.name).T.astype(np.result_type(problem.map.measured_dtype, float))).T
        stacked = problem.map.complex_entries and not problem.map.complex_signal
        program, rounding = self._relax(
            np.vstack([A.real, A.imag]) if stacked else A, join(problem.y[0, good]).astype(float), stacked
        )
        return _ConvexState(
            z=z, residual=problem.residual(z), program=program, point=program.start(), rounding=rounding
        )

    def _step(self, problem: Problem, state: _ConvexState, rng: Rng) -> None:
        from scipy.linalg import eigh

        reached = state.program.step(state.point)
        state.point = reached or state.point
        last = len(state.point.X) - 1
        value, vector = eigh(state.point.X, subset_by_index=(last, last))
        z = np.zeros_like(state.z)
        z[0, free_columns(problem)] = state.rounding(np.sqrt(value) * vector[:, 0])
        # Every rank solves the whole program; all follow the first, in case they round differently.
        state.z = problem.map.ranks.collect(z)[0]
        state.stationary = bool(problem.map.ranks.collect(reached is None)[0])
        state.residual = problem.residual(state.z)


@dataclass(frozen=True)
class PhaseLift(_Relaxation):
    """`"phaselift"` (Candes, Strohmer and Voroninski): a convex program in `X >= 0`, which stands for
    `x x^H`.

    It minimises `mean(abs(diag(A X A^H) - y**2)) + trace_weight * trace(X)`, and takes at most 256 unknowns
    and 2048 measurements.

    Args:
        trace_weight: Where the data can be fitted, a small one gives the fit of least trace. Lower it if A is
            ill-conditioned.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.PhaseLift(), tol=1e-5, seed=0).success
        True
    """

    trace_weight: float = 1e-3
    name = "phaselift"
    _MOST_MEASUREMENTS = 2048

    def __post_init__(self) -> None:
        check_number("trace_weight", self.trace_weight)

    def _relax(self, A: Array, y: Array, stacked: bool) -> tuple[Program, Rounding]:
        return Program(self.trace_weight * np.eye(A.shape[1]), A, y**2, 1 / len(y)), lambda leading: leading


@dataclass(frozen=True)
class PhaseCut(_Relaxation):
    """`"phasecut"` (Waldspurger, d'Aspremont and Mallat): a convex program in the phases.

    Over `U >= 0` with a unit diagonal, which stands for their outer product, it minimises
    `trace(U diag(y) (I - A pinv(A)) diag(y))`. It takes at most 256 unknowns and 1024 measurements.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.PhaseCut(), tol=1e-5, seed=0).success
        True
    """

    name = "phasecut"
    _MOST_MEASUREMENTS = 1024

    def _relax(self, A: Array, y: Array, stacked: bool) -> tuple[Program, Rounding]:
        inverse, sizes = np.linalg.pinv(A), np.resize(y, len(A))
        cost = sizes[:, None] * (np.eye(len(A)) - A @ inverse) * sizes

        def rounding(leading: Array) -> Array:
            if not stacked:
                return inverse @ (y * phase(leading))
            u = y * phase(leading[: len(y)] + 1j * leading[len(y) :])
            return inverse @ np.concatenate([u.real, u.imag])

        return Program(cost, None, np.ones(len(y))), rounding
