"""The conditional gradient method on the lifted problem, with a sketch in place of the n by n matrix."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, gaussian
from .._base.krylov import leading_eigenvector
from .._base.validation import check_count, check_number
from .._maps.readout import QUADRATIC
from .._model.problem import Problem
from ._base import Method, State

_LANCZOS_STEPS = 20


@dataclass
class _Sketch:
    """X @ right and left @ X for random `right` and `left`: enough to rebuild an X of nearly low rank."""

    right: Array
    left: Array
    columns: Array
    rows: Array

    @classmethod
    def empty(cls, z: Array, rank: int, rng: Rng) -> "_Sketch":
        right = gaussian(rng, (len(z), 2 * rank + 1), z.dtype)
        left = gaussian(rng, (4 * rank + 3, len(z)), z.dtype)
        return cls(right, left, np.zeros_like(right), np.zeros_like(left))

    def blend(self, step: float, vertex: Array) -> None:
        """X becomes (1 - step) X + step vertex vertex^H."""
        self.columns += step * (np.outer(vertex, vertex.conj() @ self.right) - self.columns)
        self.rows += step * (np.outer(self.left @ vertex, vertex.conj()) - self.rows)

    def leading(self) -> Array:
        """The z for which z z^H is nearest to the rebuilt X."""
        basis = np.linalg.qr(self.columns)[0]
        core = np.linalg.lstsq(self.left @ basis, self.rows)[0]
        vectors, values, _ = np.linalg.svd(core, full_matrices=False)
        return basis @ vectors[:, 0] * np.sqrt(values[0])


@dataclass(kw_only=True)
class _SketchyState(State):
    intensities: Array  # diag(A X A^H)
    sketch: _Sketch
    updates: int = 0


@dataclass(frozen=True)
class SketchyCGM(Method):
    """`"sketchy-cgm"` (Yurtsever, Udell, Tropp and Cevher): conditional gradients on a sketch of `X >= 0`.

    It minimises the squares of `diag(A X A^H) - y**2`, and begins at X = 0, so the start plays no part.

    Args:
        rank: The sketch is sized for a matrix of this rank.
        trace: That of X is at most this times the squared norm that y implies for x. Raise it if x comes out
            too small.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> result = phaseless.solve(A, y, phaseless.methods.SketchyCGM(), max_iter=200, seed=0)
        >>> phaseless.relative_error(result.x, x) < 0.2
        True
    """

    rank: int = 1
    trace: float = 1.0
    name = "sketchy-cgm"
    _max_iter = 1000
    _batched = False
    _monotone = False
    _projects = False
    _progress = 0.99

    def __post_init__(self) -> None:
        check_count("rank", self.rank)
        check_number("trace", self.trace)

    def _patience(self, problem: Problem, residual: Array) -> float:
        return 100

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _SketchyState:
        sketch = _Sketch.empty(z[0], self.rank, rng)
        return _SketchyState(
            z=z, residual=problem.residual(z), intensities=np.zeros_like(problem.y), sketch=sketch
        )

    def _step(self, problem: Problem, state: _SketchyState, rng: Rng) -> None:
        shortfall = problem.y**2 - state.intensities
        weighted = problem.with_data(shortfall)
        guess = problem.restrict(gaussian(rng, state.z.shape, state.z.dtype))
        vertex = self.trace**0.5 * leading_eigenvector(
            lambda c: weighted.evaluate(QUADRATIC, c).gradient, guess, _LANCZOS_STEPS, lambda: False
        )
        intensities = np.abs(problem.forward(vertex)) ** 2
        if problem.mean(shortfall * intensities)[0] < 0:  # no direction gains, so the best vertex is X = 0
            vertex, intensities = 0 * vertex, 0 * intensities
        step = 2 / (state.updates + 2)
        state.intensities = state.intensities + step * (intensities - state.intensities)
        state.sketch.blend(step, vertex[0])
        state.z = problem.restrict(state.sketch.leading()[None])
        state.residual, state.updates = problem.residual(state.z), state.updates + 1
