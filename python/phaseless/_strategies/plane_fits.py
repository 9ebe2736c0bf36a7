"""What a fit of several planes shows: of its field, of its edges, and beside another fit."""

import numpy as np

from .._base import thresholds
from .._base.arrays import energy, phase
from .._instruments.smooth_phase import low_passed
from .._instruments.stage import planes_of
from .._model.problem import Problem
from .._verdict.evidence import spread
from .fitting import Fit


def is_smooth(fit: Fit) -> bool:
    return bool(fit.problem.map.slow_modes)


def may_be_miswound(fit: Fit) -> bool:
    """A field with dark places and no plane wave to speak of may have vortices. Starts of all kinds agree on
    wrong ones, and only a pattern in the residual shows that."""
    x = fit.z.reshape(fit.problem.map.input_shape)[planes_of(fit.problem).view]
    light = energy(x)
    if (
        np.mean(light < 0.05 * light.mean()) < 0.01
        or abs(x.mean()) ** 2 > thresholds.BRIGHT_FIELD * light.mean()
    ):
        return False
    return leaves_pattern(fit)


def leaves_pattern(fit: Fit) -> bool:
    found = fit.residuals
    return bool(found.smooth_part() > thresholds.STRUCTURED * found.misfit and not found.photon_limited)


def has_vortices(fit: Fit) -> bool:
    """Where there is light around."""
    x = fit.z.reshape(fit.problem.map.input_shape)
    ring = x, np.roll(x, 1, 0), np.roll(x, 1, (0, 1)), np.roll(x, 1, 1)
    turn = sum(np.angle(ring[k] * ring[k - 1].conj()) for k in range(4))
    light = low_passed(energy(x), 0.05)
    return bool(np.any((np.abs(turn) > np.pi) & (light > 0.05 * light.max())))


def has_strayed(fit: Fit) -> bool:
    """Whether the distances have left the given ones so far behind that they may stand in for anything."""
    planes = planes_of(fit.problem)
    assert planes.space is not None
    return bool(np.ptp(planes.distances) > thresholds.MOST_STRAY * np.ptp(planes.space.distances))


def spare_of(problem: Problem) -> float:
    return max(float(problem.good[0] - problem.freedom()), 1)


def _level(fit: Fit) -> float:
    """The residual, where it counts. With a margin even clean data are never quite fitted."""
    least = thresholds.NEGLIGIBLE if planes_of(fit.problem).has_margin else fit.problem.tol
    return float(np.hypot(fit.outcome.residual[0], least))


def excess_of(fit: Fit, other: Fit) -> float:
    """The logarithm of the ratio of the variances that two fits put down to noise."""
    return float(np.log((_level(fit) / _level(other)) ** 2 * spare_of(other.problem) / spare_of(fit.problem)))


def edge_excess(fit: Fit) -> float:
    """The squared residual in the two outermost pixels, over that a little further in."""
    problem, totals = fit.problem, np.zeros((2, 2))
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in problem.map.input_shape)
    depth = np.minimum.outer(rows, columns).ravel()
    for span, predicted in problem.predictions(fit.z):
        squares = np.reshape((predicted - problem.data[:, span]) ** 2, (-1, len(depth)))
        for total, ring in zip(totals, (depth < 2, (depth >= 4) & (depth < 12)), strict=True):
            total += np.nansum(squares[:, ring]), np.count_nonzero(~np.isnan(squares[:, ring]))
    (edge, edges), (inside, insides) = problem.map.ranks.sum(totals)
    return float(edge * insides / max(inside * edges, 1e-300))


def joins(attempt: Fit, best: Fit) -> bool:
    """Whether it fits about as well, and differs by a smooth phase alone. Descents leave that in different
    places, as the data hardly see it, and likewise the edges beside a margin. Vortices are not smooth."""
    problem, planes = best.problem, planes_of(best.problem)
    if not -thresholds.STAGE_GAIN < excess_of(attempt, best) < thresholds.SAME_LOSS:
        return False
    x, other = (each.z.reshape(planes.input_shape) for each in (best, attempt))
    sides = [each.stop for each in planes.view]
    inner = tuple(slice(rim := side // 8 * planes.has_margin, side - rim) for side in sides)
    overlap, band = x * other.conj() * planes.well_lit().reshape(x.shape), 4 / min(sides)
    gap = other * phase(low_passed(overlap.real, band) + 1j * low_passed(overlap.imag, band)) - x
    reach = min(3 * thresholds.SAME_FIT * _level(best), thresholds.NEVER_SAME * spread(problem)[0])
    return bool(np.linalg.norm(gap[inner]) <= reach * np.linalg.norm(x[inner]))
