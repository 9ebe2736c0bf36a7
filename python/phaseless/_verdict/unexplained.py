"""What the model leaves that is not noise, and how far that may have moved x.

A fit takes up a part of an error of the model, and only the rest shows. Noise is taken up in proportion to
the unknowns, but an error that has a pattern looks far more like a change of x. Only a random A turns
every such error into noise, except light that adds to that of x without interfering.
"""

from typing import NamedTuple

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, gaussian, ratio, scaled
from .._base.krylov import leading_eigenvector
from .._base.statistics import chance_limit
from .._maps.readout import QUADRATIC
from .._model.noise import photon_noise
from .._model.problem import Problem
from .._model.residuals import Residuals
from .._model.whiteness import PATTERNS, Whiteness
from ..methods._base import Runner

_LANCZOS_STEPS = 8
_SAMPLE = 16  # signals
_SLOW = ". Most of that error is in the smoothest part of the phase"
_SECOND_MODE = "light that does not interfere, such as a second polarisation, or to an x that changed"


class Unexplained(NamedTuple):
    size: Array  # for each signal, relative to the amplitudes that x makes
    error: Array
    cause: str = ""  # what it points to
    useful: float = thresholds.USEFUL_ERROR  # the largest error bar that still means a useful x


def unexplained(runner: Runner, problem: Problem, z: Array, residuals: Residuals) -> Unexplained:
    misfit, light = residuals.misfit, np.sqrt(residuals.mean(residuals.light))
    scarce = thresholds.HIDDEN_IN_PLANES * problem.absorbed * problem.map.in_free_space
    if problem.map.scrambles:
        size = ratio(_second_mode(runner, problem, z) ** 0.5 * misfit, light)
        return Unexplained(size, thresholds.HIDDEN_ERROR * size, _SECOND_MODE)
    if _has_harmless_dark(residuals):
        problem = _without_the_dark(problem, z, np.sqrt(residuals.least_offset))
        residuals = Residuals(problem, z)
        misfit, light = residuals.misfit, np.sqrt(residuals.mean(residuals.light))
    whiteness = Whiteness(residuals)
    sizes = {name: whiteness.share(name) ** 0.5 * misfit for name in whiteness.names}
    if problem.map.framed:
        sizes["neighbours"] = residuals.smooth_part()
    # Every pattern shows between neighbours too.
    cause = max(sizes, key=lambda name: sizes[name].mean() * (0.5 if name == "neighbours" else 1))
    size = ratio(np.max([*sizes.values()], axis=0), light)
    slow, phase = max(
        (each.error_from_pattern(problem, z) for each in problem.map.slow_modes), default=(0, 0)
    )
    error = size * np.maximum(thresholds.HIDDEN_ERROR, scarce)
    found = Unexplained(size, np.hypot(error, slow), PATTERNS[cause].cause)
    if slow <= error[0]:
        return found
    useful = thresholds.LARGEST_ERROR if slow < thresholds.USEFUL_ERROR * phase else found.useful
    return found._replace(cause=found.cause + _SLOW, useful=useful)  # a strong phase can spare more


def _has_harmless_dark(residuals: Residuals) -> bool:
    """Noise that is clipped or counted leaves a pattern of its own in the dark. That is no error of the model
    if counting explains it, or around a beam, where x has no light."""
    dark, quantum = ~residuals.above_noise & residuals.kept, residuals.quantum[:, None, None]
    if np.mean(dark) < 0.01:
        return False
    if residuals.problem.map.in_free_space or not quantum.all():
        return residuals.problem.map.in_free_space
    predicted, measured = (
        np.sqrt(np.fmax(each / quantum, 0)[dark]) for each in (residuals.predicted, residuals.measured)
    )
    return bool(np.sum((measured - predicted) ** 2) < thresholds.COUNTED * photon_noise(predicted).sum())


def _without_the_dark(problem: Problem, z: Array, noise: Array) -> Problem:
    dark = np.hstack(
        [
            (each < 3 * noise[:, None]) & ~np.isnan(problem.data[:, rows])
            for rows, each in problem.predictions(z)
        ]
    )
    return problem.also_leaving_out(dark)


def _second_mode(runner: Runner, problem: Problem, z: Array) -> float:
    """The share of the residuals' variance that the light of another signal would explain, beyond chance."""
    if not problem.fits_in_memory():
        return 0.0
    some = np.arange(len(z)) % -(-len(z) // _SAMPLE) == 0
    problem, z = problem.take(some).plain().renormalised(z[some])
    light, whitener = abs(problem.forward(z)) ** 2, problem.whitener()
    weights = np.where(np.isnan(problem.y), 0, 1 / np.sqrt(light + 0.3 * problem.mean(light)[:, None]))

    def beyond_x(intensities: Array) -> Array:
        """Weighted, and without what the size of x or a background would explain."""
        rest, level = np.nan_to_num(intensities) * weights, weights
        size = (light - ratio(problem.mean(light * weights**2), problem.mean(level**2))[:, None]) * weights
        for each in level, size:
            rest = rest - scaled(ratio(problem.mean(rest * each), problem.mean(each**2)), each)
        return rest

    r = beyond_x(problem.y**2 - light)
    pulled, start = problem.with_data(r * weights), problem.restrict(gaussian(runner.rng, z.shape, z.dtype))
    mode = leading_eigenvector(
        lambda c: whitener.adjoint(pulled.evaluate(QUADRATIC, whitener.apply(c)).gradient),
        start,
        _LANCZOS_STEPS,
        runner.halted,
    )
    d = beyond_x(abs(problem.forward(whitener.apply(mode))) ** 2)
    shares = ratio(problem.mean(r * d) ** 2, problem.mean(r * r) * problem.mean(d * d))
    spare = np.maximum(problem.good - problem.freedom(), 1)
    by_chance = thresholds.BEST_MODE * chance_limit(len(z) * problem.freedom()) / spare.sum()
    return max(float(shares.mean() - by_chance), 0.0)
