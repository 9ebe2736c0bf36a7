"""A primal-dual interior-point method for the semidefinite programs of phase retrieval.

It takes the direction of Helmberg, Rendl, Vanderbei and Wolkowicz with Mehrotra's predictor and corrector.
The dual iterates are feasible throughout; the primal ones become so on the way.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array

_TO_BOUNDARY = 0.9  # the share of the longest possible step that is taken
_EPS = float(np.finfo(np.float64).eps)
_NEAR_ROUNDING = 1e-11  # a gap below this that stops falling has gone as far as it can


class Point(NamedTuple):
    """An iterate, or a change of one."""

    X: Array
    excess: Array  # how far each constraint is missed, from below and from above
    w: Array  # the multipliers, which fix the two dual slacks
    Z: Array
    slack: Array

    def moved(self, change: "Point", primal: float, dual: float) -> "Point":
        lengths = primal, primal, dual, dual, dual
        return Point(*(a + length * b for a, b, length in zip(self, change, lengths, strict=True)))

    def gap(self) -> float:
        """The duality gap, for each dimension of the cone."""
        total = np.vdot(self.X, self.Z).real + np.vdot(self.excess, self.slack)
        return float(total / (len(self.X) + self.excess.size))


@dataclass(frozen=True)
class Program:
    """Minimise trace(cost X) over Hermitian X >= 0, such that measure(X) = b.

    `measure` is the diagonal of F X F^H, summed over its blocks of len(b) rows; F = None is the identity.
    With a `price`, the equations may be missed, and price * sum(|measure(X) - b|) joins the objective.
    """

    cost: Array
    F: Array | None
    b: Array
    price: float | None = None

    @property
    def _signs(self) -> Array:
        return np.array([1.0, -1.0] if self.price else []).reshape(-1, 1)

    def measure(self, X: Array) -> Array:
        diagonal = X.diagonal() if self.F is None else np.vecdot(self.F, self.F @ X)
        return diagonal.real.reshape(-1, len(self.b)).sum(axis=0)

    def _adjoint(self, w: Array) -> Array:
        repeated = np.resize(w, len(self.cost if self.F is None else self.F))
        return np.diag(repeated) if self.F is None else (self.F.conj().T * repeated) @ self.F

    def _schur(self, X: Array, inverse: Array) -> Array:
        """The matrix of w -> measure(X adjoint(w) inverse)."""
        left, right = (each if self.F is None else self.F @ each @ self.F.conj().T for each in (X, inverse))
        m, blocks = len(self.b), len(left) // len(self.b)
        return (left * right.conj()).real.reshape(blocks, m, blocks, m).sum(axis=(0, 2))

    def start(self) -> Point:
        """On the central path of some other b, of the same size."""
        w = np.full(len(self.b), -(self.price or 2.0) / 2)
        Z, slack = self.cost - self._adjoint(w), (self.price or 0.0) - self._signs * w
        inverse = np.linalg.inv(Z)
        gap = self.b.sum() / (self.measure(inverse).sum() or 1)
        return Point(gap * _hermitian(inverse), gap / slack, w, Z, slack)

    def step(self, at: Point) -> Point | None:
        """The next iterate, or None where rounding leaves no better one."""
        try:
            reached = self._step(at)
        except np.linalg.LinAlgError:
            return None
        stalled = _NEAR_ROUNDING > reached.gap() > 0.8 * at.gap()
        return None if stalled or not reached.gap() > _EPS / len(at.X) else reached

    def _step(self, at: Point) -> Point:
        from scipy.linalg import cho_solve

        inverse = _hermitian(np.linalg.inv(at.Z))
        factor = _factor(self._schur(at.X, inverse) + np.diag((at.excess / at.slack).sum(axis=0)))

        def toward(X: Array, excess: Array) -> Point:
            """Newton's step, given where the primal variables would go if the dual ones stayed."""
            missed = self.b - self.measure(X) - (self._signs * excess).sum(axis=0)
            w = cho_solve(factor, missed, check_finite=False)
            Z, slack = -self._adjoint(w), -self._signs * w
            return Point(
                _hermitian(X - at.X - at.X @ Z @ inverse),
                excess - at.excess - at.excess * slack / at.slack,
                w,
                Z,
                slack,
            )

        guess = toward(np.zeros_like(at.X), np.zeros_like(at.excess))
        goal = at.gap() * min(_advance(at, guess, 1.0).gap() / at.gap(), 1) ** 2
        change = toward(
            goal * inverse - guess.X @ guess.Z @ inverse, (goal - guess.excess * guess.slack) / at.slack
        )
        return _advance(at, change, _TO_BOUNDARY)


def _hermitian(a: Array) -> Array:
    return (a + a.conj().T) / 2


def _factor(schur: Array) -> tuple[Array, bool]:
    """Near a solution of rank 1 the matrix is singular to rounding, so its diagonal is raised a little."""
    from scipy.linalg import cho_factor

    for lift in (2**7, 2**10, 2**13):
        with suppress(np.linalg.LinAlgError):
            return cho_factor(schur + np.diag(lift * _EPS * schur.diagonal()), check_finite=False)
    raise np.linalg.LinAlgError("the Schur complement is not positive definite")


def _advance(at: Point, change: Point, share: float) -> Point:
    """A full step, or that share of the way to the boundary of the cone."""
    from scipy.linalg import eigvalsh

    def length(matrix: Array, by: Array, numbers: Array, each_by: Array) -> float:
        least = eigvalsh(by, matrix, subset_by_index=(0, 0), check_finite=False)
        return share / max(share, -least.min(initial=0), -(each_by / numbers).min(initial=0))

    primal = length(at.X, change.X, at.excess, change.excess)
    return at.moved(change, primal, length(at.Z, change.Z, at.slack, change.slack))
