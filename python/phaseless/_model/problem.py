"""What a method works on: A, some signals' data and the constraints, in units that make them all alike.

The entries of A and each signal's y have a mean square of 1, so x has a norm near 1. Published step
sizes then hold as they are, and no result depends on the user's units.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backends.protocol import EXTRA, MISFIT, VALUE, Kind, Pointwise
from .._base.arrays import Array, Rng, norm, ratio, scaled
from .._base.krylov import conjugate_gradients
from .._maps import LinearMap
from .._maps.factoring import Whiteners
from .._maps.whitening import Whitener
from .constraints import Constraints

AMPLITUDE = Pointwise.of(Kind.AMPLITUDE)
_UNEVEN_ROWS = 8.0  # the ratio of row energies from which equalising them is worth a second factorisation


class Evaluation(NamedTuple):
    """Means over each signal's good measurements."""

    value: Array
    residual: Array  # norm(|A z| - y) / norm(y), whatever the loss and the weights
    extra: Array
    gradient: Array


class Geometry:
    """What all signals share: A and its scale, the weights of its rows, and the constraints."""

    def __init__(
        self, linear_map: LinearMap, gain: float, constraints: Constraints, weights: Array | None = None
    ) -> None:
        self.map, self.gain, self.constraints, self.weights = linear_map, gain, constraints, weights
        self.support = constraints.support(linear_map.input_shape)
        self.whiteners = Whiteners(linear_map, weights, self.support)
        self._equalised: Geometry | None = None

    def renewed(self, linear_map: LinearMap) -> "Geometry":
        """For a changed A. All that is known of the old one stays behind, in its map and its whiteners."""
        linear_map.passes = self.map.passes
        return Geometry(linear_map, self.gain, self.constraints)

    def equalised(self) -> "Geometry":
        """With weights that give every row of A the same norm."""
        if self._equalised is None:
            self._equalised = self
            energy = self.map.row_energy()
            if energy is not None and self.weights is None:
                everyone = self.map.ranks.join(energy)
                if everyone.max() > _UNEVEN_ROWS * everyone.min(initial=np.inf, where=everyone > 0):
                    weights = ratio(self.map.n / self.gain**2, energy).astype(self.map.real)
                    self._equalised = Geometry(self.map, self.gain, self.constraints, weights)
        return self._equalised


@dataclass(frozen=True)
class Problem:
    """Arrays have one row for each signal: z is (signals, n), and y and u are (signals, m)."""

    geometry: Geometry
    y: Array  # NaN where missing
    good: Array  # how many are not
    unit: Array  # x = unit * z
    index: Array  # which of the user's signals these are
    tol: float
    complete: bool  # nothing is missing

    @classmethod
    def normalised(cls, geometry: Geometry, y: Array, first: int, tol: float) -> "Problem":
        """Takes over `y`, the amplitudes of the user's signals from `first` on."""
        ranks = geometry.map.ranks
        missing = np.isnan(y)
        y[missing] = 0
        peak = ranks.collect(y.max(axis=1)).max(axis=0)
        y /= np.where(peak > 0, peak, 1)[:, None]  # squares can no longer overflow
        energy, lost = ranks.sum_each([np.einsum("ij,ij->i", y, y, dtype=np.float64), missing.sum(axis=1)])
        good = geometry.map.total_rows - lost
        size = np.sqrt(ratio(energy, good)).astype(y.dtype)
        y /= np.where(size > 0, size, 1)[:, None]
        y[missing] = np.nan
        unit = geometry.gain * peak.astype(np.float64) * size
        limits = np.finfo(geometry.map.real)
        if ((unit > 0) & (unit < limits.tiny / limits.eps) | (unit > limits.max)).any():
            raise ValueError(f"the sizes of y and A put x outside the range of {limits.dtype}; rescale them")
        index = np.arange(first, first + len(y))
        return cls(geometry, y.astype(geometry.map.real, copy=False), good, unit, index, tol, not lost.any())

    @property
    def map(self) -> LinearMap:
        return self.geometry.map

    @property
    def signals(self) -> int:
        return len(self.y)

    @property
    def eps(self) -> float:
        return self.map.eps

    @property
    def unknowns(self) -> int:
        support = self.geometry.support
        return self.map.n if support is None else int(np.count_nonzero(support))

    @property
    def nonlinear(self) -> bool:
        """Whether `project` does more than keep to a support."""
        return self.geometry.constraints.nonlinear

    def take(self, which: Array) -> "Problem":
        """Only the signals that a boolean array marks."""
        if which.all():
            return self
        return replace(
            self, y=self.y[which], good=self.good[which], unit=self.unit[which], index=self.index[which]
        )

    def same_rows(self) -> bool:
        """Whether all signals lack the same measurements."""
        return self.complete or not self.map.ranks.sum(int((np.isnan(self.y) != np.isnan(self.y[0])).any()))

    def with_data(self, y: Array) -> "Problem":
        """With other values in place of those that are not missing."""
        values = y if self.complete else np.where(np.isnan(self.y), np.nan, y)
        return replace(self, y=np.ascontiguousarray(values, self.map.real))

    def equalised(self) -> "Problem":
        """The same solutions if there is no noise, but every row counts alike."""
        return replace(self, geometry=self.geometry.equalised())

    def mean(self, values: Array) -> Array:
        """For each signal, over its good measurements on all ranks."""
        present = values if self.complete else np.where(np.isnan(self.y), 0, values)
        return ratio(self.map.ranks.sum(present.sum(axis=1, dtype=np.float64)), self.good)

    # Products

    def forward(self, z: Array) -> Array:
        return self.map.forward(z * self.geometry.gain)

    def adjoint(self, u: Array) -> Array:
        """(1/m) A^H diag(weights) u over all m rows, which is near the inverse of `forward`."""
        weights = self.geometry.weights
        total = self.map.adjoint(u if weights is None else u * weights)
        return self.restrict(total * (self.geometry.gain / self.map.total_rows))

    def _pass(self, loss: Pointwise, z: Array, v: Array | None) -> list[Array]:
        gain, rows = self.geometry.gain, self.map.total_rows
        sums, *outputs = self.map.evaluate(
            loss, self.y, self.geometry.weights, z * gain, None if v is None else v * gain, gain / rows
        )
        if not self.complete:
            outputs = [scaled(ratio(rows, self.good), each) for each in outputs]
        return [sums / np.maximum(self.good, 1)[:, None], *map(self.restrict, outputs)]

    def evaluate(self, loss: Pointwise, z: Array) -> Evaluation:
        means, gradient = self._pass(loss, z, None)
        return Evaluation(means[:, VALUE], np.sqrt(means[:, MISFIT]), means[:, EXTRA], gradient)

    def loss(self, beta: float = 0.5) -> Pointwise:
        """The objective: what `auto` and the descents minimise, and compare fits by."""
        return Pointwise.of(Kind.SMOOTHED_AMPLITUDE, beta)

    def value(self, z: Array) -> Array:
        return self.means(self.loss(), z)[:, VALUE]

    def hessp(self, loss: Pointwise, z: Array, v: Array) -> Array:
        return self._pass(loss, z, v)[2]

    def sweep(
        self, loss: Pointwise, z: Array, v: Array | None, step: float | None, goal: float, rng: Rng
    ) -> tuple[Array, Array | None, Array, bool]:
        """z and v after one sweep, the residual on the way, and whether it ended early, at a block whose
        residual was below `goal`."""
        gain = self.geometry.gain
        z, v = z * gain, None if v is None else v * gain
        constrained = self.nonlinear or self.geometry.support is not None
        project = (lambda each: self.project(each / gain) * gain) if constrained else None
        mean_goal = goal**2 * float(self.good[0]) / self.map.total_rows
        misfit, early = self.map.sweep(
            loss, self.y, z, v, step or self.map.relaxation, mean_goal, rng, project
        )
        z *= 1 / gain
        if v is not None:
            v *= 1 / gain
        return z, v, np.sqrt(misfit / np.maximum(self.good, 1)), early

    def means(self, loss: Pointwise, z: Array) -> Array:
        """The kernels' three sums as unweighted means, for half a pass."""
        return self.map.misfit(self.y, z * self.geometry.gain, loss) / np.maximum(self.good, 1)[:, None]

    def residual(self, z: Array) -> Array:
        return np.sqrt(self.means(AMPLITUDE, z)[:, MISFIT])

    def residual_of(self, u: Array) -> Array:
        return np.sqrt(self.mean((np.abs(u) - self.y) ** 2))

    def is_flat(self, gradient: Array, residual: Array, share: float = 0.0) -> Array:
        """Whether each gradient is negligible, or below `share` of the residual, which it shrinks with
        near an exact fit."""
        return norm(gradient) <= max(share, 4 * self.eps**0.5) * residual + self.eps / 2

    # Constraints

    def restrict(self, z: Array) -> Array:
        support = self.geometry.support
        return z if support is None else z * support

    def project(self, z: Array) -> Array:
        constraints = self.geometry.constraints
        if constraints.functions:
            shaped = scaled(self.unit, z).reshape(-1, *self.map.input_shape)
            projected = np.array([constraints.apply_functions(x) for x in shaped]).reshape(z.shape)
            z = scaled(ratio(1, self.unit), projected)
        return self.restrict(np.maximum(z, 0) if constraints.nonnegative else z)

    # Preconditioning

    def in_own_units(self, whitener: Whitener) -> Whitener:
        """So that W W^H inverts adjoint(forward(.))."""
        factor = self.map.total_rows**0.5 / self.geometry.gain
        return Whitener(
            lambda c: whitener.apply(c) * factor, lambda g: whitener.adjoint(g) * factor, whitener.spectrum
        )

    def whitener(self) -> Whitener:
        """The best that is worth its price so far."""
        return self.in_own_units(self.geometry.whiteners.affordable())

    def fit(self, target: Array, z: Array, u: Array) -> Array:
        """The signal whose image is nearest to `target`, found as a correction to z, whose image is u."""
        whitener = self.in_own_units(self.geometry.whiteners.best())
        right_side = whitener.adjoint(self.adjoint(target - u))
        if whitener.spectrum is not None:
            return z + whitener.apply(right_side)
        correction = conjugate_gradients(
            lambda c: whitener.adjoint(self.adjoint(self.forward(whitener.apply(c)))), right_side, 1e-2, 50
        )
        return z + whitener.apply(correction)
