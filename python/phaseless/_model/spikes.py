"""Hot pixels and hits that the images alone show, for a search that they would lead astray from its start."""

import numpy as np

from .._base import thresholds
from .._base.arrays import Array
from .._base.filters import brightest_neighbours
from .problem import Problem


def without_hits(problem: Problem, contrast: float) -> Problem:
    """Of a lone signal, whose optics cannot make a pixel `contrast` times as bright as all its neighbours."""
    frames = problem.measured[:, :].reshape(problem.map.output_shape)
    flags = np.array([_spikes(frame, contrast) for frame in frames])
    return _leaving_out(problem, flags, np.zeros((1, problem.map.n)))[0] if flags.any() else problem


def without_bad_pixels(problem: Problem, z: Array, gaps: Array | None) -> tuple[Problem, Array]:
    """A plane may hold a sharp point, but not all planes at one place. `gaps` are known already."""
    shape = problem.map.output_shape
    slabs = (np.fmin.reduce(problem.measured[:, rows].reshape(-1, *shape[1:])) for rows in problem.slabs())
    hot = _spikes(np.fmin.reduce(problem.map.ranks.collect(np.fmin.reduce(list(slabs)))), 4.0)
    hot = hot if gaps is None else hot | gaps
    if not problem.map.ranks.sum(int(hot.any())) or problem.map.total_exposures < 3:
        return problem, z
    return _leaving_out(problem, hot & ~np.isnan(problem.measured[:, :]).reshape(shape), z)


def _spikes(amplitudes: Array, contrast: float) -> Array:
    light = amplitudes * abs(amplitudes)
    if np.isnan(light).all():
        return np.zeros(light.shape, bool)
    light = np.nan_to_num(abs(light - np.nanquantile(light, 0.1)))
    around = brightest_neighbours(light)
    least = thresholds.FAINT_SPIKE * np.minimum(light, around).max()  # in the dark, noise has any contrast
    return np.asarray(light > thresholds.SPIKE * contrast * np.maximum(around, least))


def _leaving_out(problem: Problem, flags: Array, z: Array) -> tuple[Problem, Array]:
    return problem.leaving_out(flags.reshape(1, -1)).renormalised(z)
