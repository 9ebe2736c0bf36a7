"""Whether a fit leaves its residual because the user named the wrong model."""

from dataclasses import replace

import numpy as np

from .._base.arrays import Array, gaussian, ratio, scaled
from .._model.problem import AMPLITUDE, Geometry, Problem
from ..methods._base import Runner
from ..methods._descent import descent_for
from .evidence import noise_level, spread

_REFITS = 6
_CLEARLY_LESS = 0.7


def looks_like_intensities(problem: Problem, z: Array, residual: Array) -> Array:
    """Whether a few Gerchberg-Saxton steps fit the square root of y far better than z fits y."""
    roots = problem.with_data(scaled(ratio(1, np.sqrt(problem.mean(problem.y))), np.sqrt(problem.y)))
    whitener = problem.whitener()
    for _ in range(_REFITS):
        z = z - whitener.apply(whitener.adjoint(roots.evaluate(AMPLITUDE, z).gradient))
    # Where y varies little, its root fits about as well as y does, and has half the relative noise.
    return roots.residual(z) < np.clip(spread(problem), 0.35, _CLEARLY_LESS) * residual


def looks_complex(problem: Problem, z: Array, residual: Array, runner: Runner) -> Array:
    """Whether an imaginary part explains clearly more than the freedom that it adds."""
    geometry, wider_map = problem.geometry, problem.map.for_complex_signals()
    wider = replace(problem, geometry=Geometry(wider_map, geometry.gain, geometry.constraints))
    push = problem.restrict(gaussian(runner.rng, z.shape, z.dtype)) * (0.3 * problem.unknowns**-0.5)
    wider_map.passes = problem.map.passes
    found = runner.descend(descent_for(wider, rough=True), wider, z + 1j * push, 100)
    problem.map.passes = wider_map.passes
    before = noise_level(problem, residual, problem.good, problem.unknowns)
    after = noise_level(wider, found.residual, problem.good, problem.unknowns)
    return (after < _CLEARLY_LESS * before) & (problem.good >= 4 * problem.unknowns)
