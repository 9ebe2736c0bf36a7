"""Whether a fit leaves its residual because the user named the wrong model."""

from dataclasses import replace

import numpy as np

from .._base.arrays import Array, gaussian, ratio, scaled
from .._model.problem import AMPLITUDE, Problem
from ..methods._base import Runner
from ..methods._descent import descent_for
from .case import Case
from .evidence import noise_level, spread

POOR_FIT = 0.05  # a residual that a wrong model explains as well as noise does
_REFITS = 6
_CLEARLY_LESS = 0.7


def looks_like_intensities(case: Case) -> Array:
    asked = (case.residual > 1e-3) & (not case.intensity)
    return case.where(asked, lambda part: _root_fits_better(part.problem, part.z, part.residual))


def looks_complex(case: Case) -> Array:
    asked = (case.residual > POOR_FIT) & (not case.problem.map.complex_signal and not case.problem.nonlinear)
    return case.where(
        asked, lambda part: _complex_fits_better(part.problem, part.z, part.residual, part.runner)
    )


def _root_fits_better(problem: Problem, z: Array, residual: Array) -> Array:
    """Whether a few Gerchberg-Saxton steps fit the square root of y far better than z fits y."""
    roots = problem.with_data(scaled(ratio(1, np.sqrt(problem.mean(problem.y))), np.sqrt(problem.y)))
    whitener = problem.whitener()
    for _ in range(_REFITS):
        z = z - whitener.apply(whitener.adjoint(roots.evaluate(AMPLITUDE, z).gradient))
    # Where y varies little, its root fits about as well as y does, and has half the relative noise.
    return roots.residual(z) < np.clip(spread(problem), 0.35, _CLEARLY_LESS) * residual


def _complex_fits_better(problem: Problem, z: Array, residual: Array, runner: Runner) -> Array:
    """Whether an imaginary part explains clearly more than the freedom that it adds."""
    geometry, wider_map = problem.geometry, problem.map.for_complex_signals()
    wider = replace(problem, geometry=geometry.renewed(wider_map))
    push = problem.restrict(gaussian(runner.rng, z.shape, z.dtype)) * (0.3 * problem.unknowns**-0.5)
    found = runner.descend(descent_for(wider, rough=True), wider, z + 1j * push, 100)
    problem.map.passes = wider_map.passes
    before = noise_level(problem, residual, problem.good, problem.unknowns)
    after = noise_level(wider, found.residual, problem.good, problem.unknowns)
    return (after < _CLEARLY_LESS * before) & (problem.good >= 4 * problem.unknowns)
