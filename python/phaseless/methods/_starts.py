"""First guesses. A spectral one is the leading eigenvector of A^H diag(T) A, for weights T made from y."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, Rng, gaussian, norm, ratio, scaled
from .._base.krylov import leading_eigenvector
from .._base.machine import require_memory
from .._maps.readout import QUADRATIC
from .._maps.whitening import IDENTITY
from .._model.problem import Problem

_LANCZOS_STEPS = 30


def _top_share(problem: Problem, values: Array, share: float) -> Array:
    """Marks that share of each signal's good measurements which has the largest values."""
    ranked = np.sort(problem.map.ranks.join(np.nan_to_num(values, nan=-np.inf)), axis=1)
    count = np.maximum(np.ceil(share * problem.good).astype(int), 1)
    return values >= ranked[np.arange(len(ranked)), -count][:, None]


def _orthogonality_promoting(problem: Problem, y: Array) -> Array:
    energy = problem.map.row_energy()
    if energy is None or problem.geometry.weights is not None:
        return _top_share(problem, y, 1 / 6)
    inverse = ratio(problem.map.n / problem.geometry.scale**2, energy)
    return inverse * _top_share(problem, y * np.sqrt(inverse), 1 / 6)


def _optimal(problem: Problem, y: Array) -> Array:
    oversampling = problem.good / problem.unknowns * (1 if problem.map.measured_dtype.kind == "c" else 2)
    # The floor keeps T bounded at and below the threshold, where no spectral start helps.
    shift = np.maximum(np.sqrt(oversampling) - 1, 0.1).astype(y.dtype)[:, None]
    return (y**2 - 1) / (y**2 + shift)


def _reshaped_norm(problem: Problem, y: Array) -> Array:
    """The norm of x as the mean of y estimates it."""
    return problem.mean(y) * np.sqrt(4 / np.pi if problem.map.measured_dtype.kind == "c" else np.pi / 2)


def _exponential(problem: Problem, y: Array) -> Array:
    return (0.5 if problem.map.measured_dtype.kind == "c" else 3**-0.5) - np.exp(-(y**2))


# Each takes y with a mean square of 1.
_WEIGHTS: dict[str, Callable[[Problem, Array], Array]] = {
    "spectral": lambda problem, y: y**2,
    "truncated": lambda problem, y: y**2 * (y <= 3),
    "orthogonality-promoting": _orthogonality_promoting,
    "weighted": lambda problem, y: np.sqrt(y) * _top_share(problem, y, 3 / 13),
    "optimal": _optimal,
    "reshaped": lambda problem, y: y * (y > _reshaped_norm(problem, y)[:, None]),
    "exponential": _exponential,
    "null": lambda problem, y: _top_share(problem, y, 1 / 2),
}

STARTS = ("random", *_WEIGHTS)


def make_start(
    name: str, problem: Problem, rng: Rng, halted: Callable[[], bool], *, whitened: bool = False
) -> Array:
    """The start as published, or `whitened`: as if A had orthonormal columns, which suits any A."""
    whitener = problem.whitener() if whitened else IDENTITY
    if name == "null":  # only for orthonormal columns is the most on the strong rows the least on the weak
        whitener = problem.in_own_units(problem.geometry.whiteners.best())
    z = problem.restrict(gaussian(rng, (problem.signals, problem.map.n), problem.map.dtype))
    if name == "random":
        return feasible(problem, whitener.apply(z * problem.unknowns**-0.5))
    require_memory(_LANCZOS_STEPS * z.nbytes, f"the {name} start")
    row_weights = problem.geometry.weights
    y = problem.y if row_weights is None else problem.y * np.sqrt(row_weights)
    size = np.sqrt(problem.mean(y**2))
    y = scaled(ratio(1, size), y)
    weighted = problem.with_data(_WEIGHTS[name](problem, y))

    def product(c: Array) -> Array:
        return whitener.adjoint(weighted.evaluate(QUADRATIC, whitener.apply(c)).gradient)

    direction = whitener.apply(leading_eigenvector(product, z, _LANCZOS_STEPS, halted))
    return feasible(
        problem, scaled(_reshaped_norm(problem, y) * size if name == "reshaped" else size, direction)
    )


def shaken_start(problem: Problem, rng: Rng, halted: Callable[[], bool]) -> Array:
    """Random, but half flat where A forms images: pure noise winds up in phase vortices."""
    z = make_start("random", problem, rng, halted, whitened=True)
    return problem.project((z + flat_start(problem)) * 0.5**0.5) if problem.map.local else z


def flat_start(problem: Problem) -> Array:
    """A constant, which is the smoothest there is."""
    return scaled_to_data(problem, np.ones(problem.map.n, problem.map.dtype))


def scaled_to_data(problem: Problem, shape: Array) -> Array:
    z = problem.restrict(np.tile(shape, (problem.signals, 1)))
    z = scaled(ratio(1, norm(z)), z)
    power = np.zeros(len(z))
    for rows, u in problem.images(z):
        power += norm(u if problem.complete else u * ~np.isnan(problem.data[:, rows])) ** 2
    return feasible(problem, scaled(np.sqrt(ratio(problem.good, problem.map.ranks.sum(power))), z))


def feasible(problem: Problem, z: Array) -> Array:
    """z or -z, whichever the constraints change less, projected."""
    if not problem.nonlinear:
        return z
    plus, minus = problem.project(z), problem.project(-z)
    return np.where((norm(plus - z) <= norm(minus + z))[:, None], plus, minus)
