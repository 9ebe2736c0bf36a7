"""What a method works on: the products, passes and objective of a batch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._backends.protocol import EXTRA, MISFIT, VALUE, Kind, Pointwise
from .._base.arrays import Array, Rng, norm, random_signs, ratio, scaled
from .._maps.detector import Detector, Tallies
from .._maps.readout import QUADRATIC, ReadoutPass
from .._maps.whitening import Whitener
from .batch import Batch

AMPLITUDE = Pointwise.of(Kind.AMPLITUDE)
INTENSITY = Pointwise.of(Kind.INTENSITY)
LINEARISED = Pointwise.of(Kind.LINEARISED)


class Evaluation(NamedTuple):
    """Means over each signal's good measurements."""

    value: Array
    residual: Array  # the root mean square of the amplitudes' residuals, whatever the loss and the weights
    extra: Array
    gradient: Array


@dataclass(frozen=True)
class Problem(Batch):
    def signals_in(self, z: Array) -> Array:
        """Of a method's iterate, which may hold more."""
        return z

    # Products

    def forward(self, z: Array) -> Array:
        return self.map.forward(z * self.geometry.scale)

    def images(self, z: Array) -> Iterator[tuple[Any, Array]]:
        """A z, in runs of whole exposures."""
        if self.streams:
            return ((block.rows, u) for block, u in self.map.images(z * self.geometry.scale))
        u = self.forward(z)
        return ((rows, u[:, rows]) for rows in self.slabs())

    def predictions(self, z: Array) -> Iterator[tuple[Any, Array]]:
        """What the whole model makes of z, as `data` has it, in the same runs."""
        shift = self.model.shift.astype(self.map.real)[:, None]
        for rows, u in self.images(z):
            gain, background = self.gain_and_background(rows)
            light = gain * self.read_out(self.map.amplitudes(u) ** 2) + background + shift
            yield rows, np.sqrt(np.maximum(light, 0))

    def adjoint(self, u: Array) -> Array:
        """(1/m) A^H diag(weights) u over all m rows, which is near the inverse of `forward`."""
        weights = self.geometry.weights
        total = self.map.adjoint(u if weights is None else u * weights)
        return self.restrict(total * (self.geometry.scale / self.map.total_rows))

    def kernel_pass(
        self, loss: Pointwise, z: Array, v: Array | None = None, tallies: Tallies | None = None
    ) -> list[Array]:
        """[the kernels' sums, the gradient] and, given v, the Hessian times v: all as means."""
        scale, rows, detector = self.geometry.scale, self.map.total_rows, self.detector
        if tallies:
            detector = replace(detector or Detector(), tallies=tallies)
        tangent = None if v is None else v * scale
        loss, weights = self.model.with_levels(loss), self.geometry.weights
        sums, *outputs = (
            self._readout_pass(loss, weights, detector).evaluate(z * scale, tangent, scale / rows)
            if self.model.readout
            else self.map.evaluate(loss, self.data, weights, z * scale, tangent, scale / rows, detector)
        )
        if not self.complete:
            outputs = [scaled(ratio(rows, self.good), each) for each in outputs]
        return [sums / np.maximum(self.good, 1)[:, None], *map(self.restrict, outputs)]

    def _readout_pass(self, loss: Pointwise, weights: Array | None, detector: Detector | None) -> ReadoutPass:
        assert self.model.readout
        return ReadoutPass(
            self.model.readout, self.intensity_unit, self.map, loss, self.data, weights, detector
        )

    def evaluate(self, loss: Pointwise, z: Array) -> Evaluation:
        means, gradient = self.kernel_pass(loss, z)
        return Evaluation(means[:, VALUE], np.sqrt(means[:, MISFIT]), means[:, EXTRA], gradient)

    def hessp(self, loss: Pointwise, z: Array, v: Array) -> Array:
        return self.kernel_pass(loss, z, v)[2]

    def responses(self, z: Array, signs: "Rng | None" = None) -> Iterator[tuple[Any, Array]]:
        """Each block of A, and the objective's psi on it, for what a fused pass cannot give. With `signs`,
        each residual gets a random one."""
        loss, z = self.model.with_levels(self.loss()), z * self.geometry.scale
        if self.model.readout:
            w = self._readout_pass(loss, None, self.detector).slopes(z, signs=signs)[1]
            return self.map.responses(QUADRATIC, w, z, None)
        found = self.map.responses(loss, self.data, z, self.detector)
        if signs is None:
            return found
        return ((block, psi * random_signs(signs, (len(z), psi.shape[1]))) for block, psi in found)

    def sweep(
        self, loss: Pointwise, z: Array, v: Array | None, step: float | None, goal: float, rng: Rng
    ) -> tuple[Array, Array | None, Array, bool]:
        """z and v after one sweep of a plain problem, the residual on the way, and whether it ended early,
        at a block whose residual was below `goal`. It overwrites v."""
        scale = self.geometry.scale
        z = z * scale
        if v is not None:
            v *= scale
        constrained = self.nonlinear or self.geometry.support is not None
        project = (lambda each: self.project(each / scale) * scale) if constrained else None
        mean_goal = goal**2 * float(self.good[0]) / self.map.total_rows
        misfit, early = self.map.sweep(
            loss, self.data, z, v, step or self.map.relaxation, mean_goal, rng, project
        )
        z *= 1 / scale
        if v is not None:
            v *= 1 / scale
        return z, v, np.sqrt(misfit / np.maximum(self.good, 1)), early

    def means(self, loss: Pointwise, z: Array) -> Array:
        """The kernels' sums as unweighted means, for half a pass."""
        loss, z = self.model.with_levels(loss), z * self.geometry.scale
        if self.model.readout:
            sums = self._readout_pass(loss, None, self.detector).slopes(z)[0]
        else:
            sums = self.map.misfit(self.data, z, loss, self.detector)
        return sums / np.maximum(self.good, 1)[:, None]

    def residual(self, z: Array) -> Array:
        return np.sqrt(self.means(AMPLITUDE, z)[:, MISFIT])

    def least_residual(self, z: Array) -> Array:
        """A cheap lower bound of `residual`."""
        if self.model.readout:
            return np.zeros(len(z))
        loss = self.model.with_levels(AMPLITUDE)
        misfit = self.map.least_misfit(self.data, z * self.geometry.scale, loss, self.detector)
        return np.sqrt(misfit / np.maximum(self.good, 1))

    def residual_of(self, u: Array) -> Array:
        return np.sqrt(self.mean((np.abs(u) - self.y) ** 2))

    # The objective: what `auto` and the descents minimise, and compare fits by

    def loss(self, beta: float = 0.5) -> Pointwise:
        return self.model.loss(beta)

    def objective(self, z: Array, beta: float = 0.5) -> Evaluation:
        at = self.evaluate(self.loss(beta), z)
        if self.regulariser is None:
            return at
        value, gradient = self.penalised(z, at.value, at.gradient)
        return at._replace(value=value, gradient=gradient)

    def penalised(self, z: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        assert self.regulariser is not None
        value, gradient = self.regulariser.penalised(z, value, gradient)
        return value, gradient if self.geometry.support is None else gradient * self.geometry.support

    def value(self, z: Array) -> Array:
        return self.means(self.loss(), z)[:, VALUE]

    def is_flat(self, gradient: Array, residual: Array) -> Array:
        """Whether each gradient is negligible beside the residual, which it shrinks with near a fit."""
        return norm(gradient) <= 4 * self.eps**0.5 * residual + self.eps / 2

    # Constraints and preconditioning

    def restrict(self, z: Array) -> Array:
        support = self.geometry.support
        if self.regulariser is not None:
            z = self.regulariser.confine(z if support is None else z * support)
        return z if support is None else z * support

    def project(self, z: Array) -> Array:
        constraints = self.geometry.constraints
        if constraints.functions:
            shaped = scaled(self.unit, z).reshape(-1, *self.map.input_shape)
            projected = np.array([constraints.apply_functions(x) for x in shaped]).reshape(z.shape)
            z = scaled(ratio(1, self.unit), projected)
        return self.restrict(np.maximum(z, 0) if constraints.nonnegative else z)

    def in_own_units(self, whitener: Whitener) -> Whitener:
        """So that W W^H inverts adjoint(forward(.))."""
        factor = self.map.total_rows**0.5 / self.geometry.scale
        return Whitener(
            lambda c: whitener.apply(c) * factor, lambda g: whitener.adjoint(g) * factor, whitener.spectrum
        )

    def whitener(self) -> Whitener:
        """The best that is worth its price so far."""
        own = None if self.regulariser is None else self.regulariser.whitener()
        return own or self.in_own_units(self.geometry.whiteners.affordable())
