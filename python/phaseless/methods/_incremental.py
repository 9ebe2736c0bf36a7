"""Methods that take one row or one column of A at a time. An iteration takes as many as there are."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._base.arrays import Array, Rng, norm, private_rng, ratio
from .._base.validation import check_choice
from .._model.problem import Problem
from ._base import Method, State
from ._entries import entries, free_columns


@dataclass(kw_only=True)
class _IncrementalState(State):
    lines: Array  # the rows or the columns of A, each contiguous
    y: Array  # the good ones


@dataclass(frozen=True)
class _Incremental(Method):
    order: str = "cyclic"
    _start = "spectral"
    _batched = False
    _fixed_step = False
    _projects = False
    _ORDERS: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        check_choice("order", self.order, self._ORDERS)

    def _lines(self, matrix: Array) -> Array:
        return matrix

    def _visit(self, problem: Problem, state: _IncrementalState, z: Array, rng: Rng) -> Array:
        """The free unknowns after one iteration. It may overwrite z."""
        raise NotImplementedError

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _IncrementalState:
        lines, y = self._lines(entries(problem, self.name)), problem.y[~np.isnan(problem.y)]
        return _IncrementalState(z=z, residual=problem.residual(z), lines=lines, y=y)

    def _step(self, problem: Problem, state: _IncrementalState, rng: Rng) -> None:
        free, previous = free_columns(problem), state.z
        state.z = np.zeros_like(previous)
        state.z[0, free] = self._visit(problem, state, previous[0, free], rng)
        problem.map.passes += 1
        state.residual = problem.residual(state.z)
        state.stationary = problem.is_flat(state.z - previous, state.residual)


@dataclass(frozen=True)
class Kaczmarz(_Incremental):
    """`"kaczmarz"` (Wei): move z as little as it takes to fit one magnitude, row after row.

    Args:
        order: `"cyclic"`, or `"random"` with the chance of a row in proportion to its squared norm.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.Kaczmarz(order="random"), seed=0).success
        True
    """

    name = "kaczmarz"
    _monotone = False
    _progress = 0.99
    _ORDERS = ("cyclic", "random")

    def _patience(self, problem: Problem, residual: Array) -> float:
        return 100

    def _visit(self, problem: Problem, state: _IncrementalState, z: Array, rng: Rng) -> Array:
        ranks, energy, local = problem.map.ranks, norm(state.lines).astype(float) ** 2, private_rng(rng)
        rows = np.flatnonzero(energy)
        if self.order == "random" and len(rows):
            rows = local.choice(len(energy), len(rows), p=energy / energy.sum())
        y, reach, complex_signal = state.y.tolist(), ratio(1, energy).tolist(), problem.map.complex_signal
        for turn in range(ranks.size):  # each projection needs the one before, so the ranks take turns
            for i in rows.tolist() if turn == ranks.rank else ():
                u = (state.lines[i] @ z).item()
                change = (y[i] * (u / abs(u) if u else 1) - u) * reach[i] * state.lines[i].conj()
                z += change if complex_signal else change.real
            z = ranks.sum(z * (turn == ranks.rank))
        return z


@dataclass(frozen=True)
class CoordinateDescent(_Incremental):
    """`"coordinate-descent"` (Zeng and So): minimise the intensity loss over one real number of z at a time.

    Args:
        order: `"cyclic"`, `"random"`, or `"greedy"`, which takes the steepest real or imaginary part and so
            reads all of A for each.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.CoordinateDescent(order="random"), seed=0).success
        True
    """

    name = "coordinate-descent"
    _ORDERS = ("cyclic", "random", "greedy")

    def _lines(self, matrix: Array) -> Array:
        return np.ascontiguousarray(matrix.T)

    def _visit(self, problem: Problem, state: _IncrementalState, z: Array, rng: Rng) -> Array:
        total, columns, n = problem.map.ranks.sum, state.lines, len(z)
        parts = 2 * n if problem.map.complex_signal else n
        u, measured = z @ columns, state.y**2
        for part in rng.integers(parts, size=parts).tolist() if self.order == "random" else range(parts):
            excess = (u * u.conj()).real - measured
            if self.order == "greedy":
                slope = total(columns @ (excess * u.conj()))
                part = int(np.argmax(np.abs([slope.real, slope.imag]).reshape(-1)[:parts]))
                problem.map.passes += 0.5
            unit = 1j if part >= n else 1
            column = unit * columns[part % n]
            # Along this part, the excess of intensity is excess + 2 linear t + square t^2.
            linear, square = (column * u.conj()).real, (column * column.conj()).real
            sums = [square @ square, square @ linear, 2 * linear @ linear + square @ excess, linear @ excess]
            t = _lowest_point(*total(np.array(sums)).tolist())
            z[part % n] += unit * t
            u += t * column
        return z


def _lowest_point(a: float, b: float, c: float, d: float) -> float:
    """Of the quartic whose derivative is a t^3 + 3 b t^2 + c t + d."""
    if not a > 0:
        return 0.0
    # In s = t + b / a the derivative is s^3 + 3 p s + 2 q. The lowest of its roots lies opposite to q.
    b, c, d = b / a, c / a, d / a
    p, q = c / 3 - b * b, b * b * b + (d - b * c) / 2
    if (discriminant := q * q + p * p * p) >= 0:
        root = math.cbrt(abs(q) + math.sqrt(discriminant))
        size = root - p / root if root else 0.0
    else:
        size = 2 * math.sqrt(-p) * math.cos(math.acos(min(abs(q) / (-p) ** 1.5, 1)) / 3)
    return -math.copysign(size, q) - b
