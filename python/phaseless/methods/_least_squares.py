"""The admissible signal whose image is nearest to a target: a projection method's second projection."""

import numpy as np

from .._base.arrays import Array, gaussian, inner, norm, ratio, scaled
from .._base.krylov import Product, conjugate_gradients
from .._maps.whitening import Whitener
from .._model.problem import Problem

_MAX_ACTIVE_SET_COLUMNS = 400
_GRADIENT_STEPS = 60


def whitened_gram(problem: Problem, whitener: Whitener) -> Product:
    """W^H A^H A W."""
    return lambda c: whitener.adjoint(problem.adjoint(problem.forward(whitener.apply(c))))


def nearest_signal(problem: Problem, target: Array, z: Array, u: Array) -> Array:
    """Found as a correction to z, whose image is u."""
    whitener = problem.in_own_units(problem.geometry.whiteners.best())
    # Clipping the free fit is a projection only where the columns of A are orthogonal.
    if problem.geometry.constraints.nonnegative and not problem.map.has_orthogonal_columns():
        factored = whitener.spectrum is not None and problem.map.n <= _MAX_ACTIVE_SET_COLUMNS
        if factored and problem.map.matrix is not None:
            return problem.project(_by_active_sets(problem, whitener, target))
        return _by_gradient_steps(problem, target, z)
    right_side = whitener.adjoint(problem.adjoint(target - u))
    if whitener.spectrum is None:
        right_side = conjugate_gradients(whitened_gram(problem, whitener), right_side, 1e-2, 50)
    return problem.project(z + whitener.apply(right_side))


def _by_active_sets(problem: Problem, whitener: Whitener, target: Array) -> Array:
    """Exact. With G = A^H A and W^H G W = 1, the distance is that of W^H G z from W^H A^H target."""
    from scipy.optimize import nnls

    factor = problem.geometry.whiteners.root() * (problem.geometry.scale / problem.map.total_rows**0.5)
    goals = np.nan_to_num(whitener.adjoint(problem.adjoint(target)))
    return np.array([nnls(factor, goal, maxiter=30 * len(goal))[0] for goal in goals], problem.map.dtype)


def _by_gradient_steps(problem: Problem, target: Array, z: Array) -> Array:
    """Projected, with Nesterov's momentum and its restarts, and with the columns at equal norm."""
    energy = problem.map.column_energy(problem.geometry.weights)
    metric = ratio(1, energy / energy.max()).astype(problem.map.real)

    def gram(v: Array) -> Array:
        return problem.adjoint(problem.forward(v))

    def largest_eigenvalue() -> float:
        v = gaussian(np.random.default_rng(0), (1, problem.map.n), z.dtype)
        for _ in range(12):
            v = metric * gram(v / (norm(v)[0] or 1))
        return 1.1 * float(norm(v)[0]) or 1.0

    step = metric / problem.geometry.once("largest eigenvalue", largest_eigenvalue)
    pull, start, ahead, age = problem.adjoint(target), z, z, np.zeros(len(z))
    for _ in range(_GRADIENT_STEPS):
        previous, z = z, problem.project(ahead - step * (gram(ahead) - pull))
        if (norm(z - ahead) <= 1e-3 * norm(z - start)).all():
            break
        age = np.where(inner(ahead - z, z - previous) > 0, 0, age + 1)
        ahead = z + scaled(age / (age + 3), z - previous)
    return z
