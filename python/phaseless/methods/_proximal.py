"""Gradient steps that are each followed by a shrinking of z: the stages of a solve with a prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, ratio, scaled
from .._model.basis import Basis
from .._model.problem import Evaluation, Problem
from ._base import Method, State

_OVERSHOT = 1.5  # a rise of the loss by this factor takes back the step, and halves the next ones
_MOMENTUM = 0.8


@dataclass(kw_only=True)
class _GrowthState(State):
    at: Evaluation
    step: Array
    updates: int = 0


@dataclass(frozen=True)
class Growth(Method):
    """Thresholded gradient steps, which keep `counts[k]` coefficients at step k. A support that grows slowly
    takes in the large coefficients first, and these make the smaller ones stand out."""

    basis: Basis
    sizes: Array  # the root mean square of each basis vector's image under A
    odds: Array  # a factor that favours the likelier vectors
    counts: Array
    name = "sparse"

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _GrowthState:
        at = problem.objective(z, 1.0)
        # A magnitude sees one of the two parts of a complex measurement, which halves the curvature.
        step = np.full(len(z), 1.6 if problem.map.measured_dtype.kind == "c" else 1.2)
        return _GrowthState(
            z=z, residual=at.residual, at=at._replace(value=np.full(len(z), np.inf)), step=step
        )

    def _step(self, problem: Problem, state: _GrowthState, rng: Rng) -> None:
        basis, count = self.basis, self.counts[state.updates]
        change = scaled(state.step, basis.coefficients(state.at.gradient)) * ratio(1, self.sizes**2)
        c = basis.coefficients(state.z) - change
        if problem.nonlinear:
            c = basis.coefficients(problem.project(basis.signals(c)))
        merit = (c * c.conj()).real * (self.odds * self.sizes**2)
        if count < c.shape[1]:  # the garrote: small ones fade out, and large ones are left almost whole
            threshold = np.partition(merit, -count - 1, axis=1)[:, -count - 1, None]
            c *= 1 - threshold / np.maximum(merit, np.maximum(threshold, np.finfo(merit.dtype).tiny))
        z = problem.project(basis.signals(c))
        at = problem.objective(z, 1.0)
        if (overshot := ~(at.value <= _OVERSHOT * state.at.value)).any():
            for new, old in zip((z, *at), (state.z, *state.at), strict=True):
                new[overshot] = old[overshot]
            state.step = np.where(overshot, state.step / 2, state.step)
        state.z, state.at, state.residual, state.updates = z, at, at.residual, state.updates + 1


@dataclass(kw_only=True)
class _DenoisingState(State):
    previous: Array


@dataclass(frozen=True)
class Denoising(Method):
    """Proximal gradient descent with momentum, and any `denoise` in place of the proximal map."""

    denoise: Callable[[Array], Array]
    step: float
    name = "denoiser"

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _DenoisingState:
        return _DenoisingState(z=z, residual=problem.residual(z), previous=z)

    def _step(self, problem: Problem, state: _DenoisingState, rng: Rng) -> None:
        ahead = state.z + _MOMENTUM * (state.z - state.previous)
        at = problem.objective(ahead)
        state.previous, state.z = state.z, problem.project(self.denoise(ahead - self.step * at.gradient))
        state.residual = np.maximum(at.residual, 2 * problem.tol)  # it is not that of z, so it ends nothing
