"""How a fit would answer another draw of its noise: by a Newton step, which conjugate gradients approach."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, Rng, norm, ratio, scaled, without_phase_direction
from .._base.krylov import conjugate_gradient_steps
from .._maps.whitening import IDENTITY
from .._model.joint import Joint
from .._model.parameters import Parameter
from .._model.problem import Problem


def _ridge(problem: Problem) -> float:
    """A descent that held-out data have ended has left the weakest directions alone, as a ridge would."""
    return thresholds.RIDGE * problem.map.self_calibrating


class SignalSystem:
    """x alone moves."""

    def __init__(self, problem: Problem, z: Array, whitened: bool) -> None:
        self._problem, self._z, self._whitener = problem, z, problem.whitener() if whitened else IDENTITY

    def steps(self, rng: Rng, going: Array) -> Iterator[Array]:
        """Ever better changes of z, for the signals that the caller keeps `going`."""
        problem, z, whitener = self._problem, self._z, self._whitener

        def curvature(c: Array) -> Array:
            v, image = without_phase_direction(whitener.apply(c), z), np.zeros_like(z)
            part = problem.take(going)
            image[going] = part.hessp(part.model.linearised_loss(), z[going], v[going])
            return whitener.adjoint(without_phase_direction(image, z)) + _ridge(problem) * c

        total = problem.map.gather(problem.responses(z, signs=rng))
        push = problem.restrict(scaled(problem.geometry.scale / problem.good, total))
        steps = conjugate_gradient_steps(curvature, whitener.adjoint(without_phase_direction(push, z)))
        return (whitener.apply(change) for change, _ in steps)


class JointSystem:
    """The fitted terms move too. Only their gradients are known, so the curvature is a difference of two, on
    data that the fit matches exactly."""

    def __init__(self, problem: Problem, z: Array, terms: tuple[Parameter, ...]) -> None:
        predicted = np.hstack([each for _, each in problem.predictions(z)])
        ceiling = np.sqrt(problem.model.ceiling**2 + problem.model.shift)[:, None]
        residual = np.sqrt(problem.mean((predicted - problem.y) ** 2))
        # What is saturated, or clipped at 0, does not answer to a small change.
        deaf = ((problem.y >= ceiling) | (predicted == 0)) & ~np.isnan(problem.y)
        if problem.map.ranks.sum(int(deaf.any())):
            problem = problem.also_leaving_out(deaf)
        self._joint = joint = Joint.of(problem, terms, z, residual)
        self._at, self._z, self._whitener = joint.pack(z), z, joint.whitener()
        self._exact = replace(joint, data=np.where(np.isnan(problem.y), np.nan, predicted))
        self._total, self._base = self._total_gradient(joint), self._exact.objective(self._at).gradient

    def _total_gradient(self, joint: Joint) -> Array:
        """Over the measurements of this problem, as a share of the mean over all."""
        own, whole = joint.good, self._joint.good
        counts = ratio(own, whole) if len(self._at) == len(own) else np.array([own.sum() / whole.sum()])
        return scaled(counts, joint.objective(self._at).gradient)

    def steps(self, rng: Rng, going: Array) -> Iterator[Array]:
        joint, at, whitener = self._joint, self._at, self._whitener

        def curvature(c: Array) -> Array:
            length = ratio(max(joint.eps**0.5, 1e-6), norm(c))
            found = self._exact.objective(at + scaled(length, whitener.apply(c))).gradient
            return whitener.adjoint(scaled(ratio(1, length), found - self._base)) + _ridge(joint) * c

        # A random half of the measurements less the other half: all of them, with random signs.
        hidden = rng.integers(2, size=joint.y.shape, dtype=bool) & ~np.isnan(joint.y)
        half = joint.also_leaving_out(hidden)
        push = 2 * self._total_gradient(half) - self._total
        for change, _ in conjugate_gradient_steps(curvature, whitener.adjoint(push)):
            problem, z = joint.unpack(at + whitener.apply(change))
            for term in joint.parameters:
                problem, z = term.settle(problem, z)
            yield z - self._z
