"""Whether a fit means anything, judged by counting: could a wrong x have fitted the data as well?"""

import numpy as np

from .._base import thresholds
from .._base.arrays import (
    Array,
    norm,
    phase,
    ratio,
    scaled,
)
from .._base.status import Status
from .._model.problem import Problem
from .case import Case


def has_too_few_measurements(case: Case) -> Array:
    count, unknowns = case.measurements, case.unknowns
    return np.where(case.lit, too_few(case.problem, count, unknowns), count < unknowns) | (unknowns == 0)


def has_no_light(case: Case) -> Array:
    """Among many signals, the strategy says "ambiguous" of those whose y is the detector's noise."""

    def test(part: Case) -> Array:
        problem = part.problem
        return (
            problem.map.ranks.sum(
                sum((problem.measured[:, rows] < 0).sum(axis=1) for rows in problem.slabs())
            )
            > 0
        )

    return case.where(~case.lit, test) + (case.status == Status.AMBIGUOUS)


def fits_by_chance(case: Case) -> Array:
    count = log_wrong_fits(case.problem, case.residual, case.measurements, case.unknowns)
    alike = (case.status == Status.FITTED) & (case.problem.map.local)
    weak = ~convincing(count + thresholds.ALIKE_FRAMES_MARGIN * alike)
    if case.problem.is_modelled:  # a model that was chosen to suit a handful of residuals can suit any
        few = case.measurements - case.problem.freedom(case.unknowns) < thresholds.LEAST_SPARE
        weak |= few & case.problem.modelled & (case.status == Status.FITTED)
    if not weak.any():
        return weak
    return case.lit & weak & ~case.where(weak & (case.status == Status.FITTED), beats_the_mean).astype(bool)


def beats_the_mean(case: Case) -> Array:
    """Sparse counts leave a large residual even with the true x. There the evidence is that counting explains
    all of it, and that x predicts the counts far better than their mean does."""
    residuals = case.residuals
    mean, floor = (residuals.mean(residuals.measured)[:, None, None], 0.05 * residuals.quantum[:, None, None])
    counts, predicted = np.fmax(residuals.measured, 0), np.maximum(residuals.predicted, 0)
    gain = residuals.mean(counts * np.log(ratio(predicted + floor, mean + floor, 1.0)) - (predicted - mean))
    deviance = 2 * case.measurements * ratio(gain, residuals.quantum)
    scatter = ratio(
        residuals.mean((counts - predicted) ** 2 / (predicted + mean)),
        residuals.quantum * residuals.mean(predicted / (predicted + mean)),
    )
    return (
        residuals.photon_limited & (scatter < 1.3) & (deviance > 8 * case.problem.freedom(case.unknowns) + 50)
    )


def too_few(problem: Problem, measurements: Array, unknowns: int | Array) -> Array:
    """With no more independent magnitudes than degrees of freedom, many signals fit. A complex x needs
    two to spare: two masks or planes carry the same energy, so one of their 2n follows from the rest.
    One unknown is the exception."""
    spare = 2 if problem.map.complex_signal else 1
    return measurements < problem.freedom(unknowns) + spare * (np.asarray(unknowns) > 1)


def noise_level(problem: Problem, residual: Array, measurements: Array, unknowns: int | Array) -> Array:
    """The noise that leaves this residual, since a fit absorbs some."""
    return residual * np.sqrt(ratio(measurements, measurements - problem.freedom(unknowns), 1.0))


def spread(problem: Problem) -> Array:
    """What a fit has to explain: how far y strays from the norms of the rows, which any x follows."""
    energy, totals = problem.map.row_energy(), np.zeros((3, problem.signals))
    for rows in problem.slabs():
        y = problem.data[:, rows]
        norms = np.ones(y.shape[1], y.dtype) if energy is None else np.sqrt(energy[rows])
        if not problem.complete:
            y, norms = np.nan_to_num(y), norms * ~np.isnan(y)
        for total, (a, b) in zip(totals, ((y, y), (y, norms), (norms, norms)), strict=True):
            total += np.vecdot(a, b, dtype=np.float64)
    power, along, size = ratio(problem.map.ranks.sum(totals), problem.good)
    return np.sqrt(np.maximum(power * (1 - 8 * problem.eps) - ratio(along**2, size), 0))


def log_wrong_fits(problem: Problem, residual: Array, measurements: Array, unknowns: int | Array) -> Array:
    """The logarithm of how many unrelated signals would be expected to fit y this closely.

    Let the noise be the share s of the spread of y. With m measurements and d degrees of freedom, about
    (sqrt(m / d) / (cell s))^d signals can be told apart, and each matches one measurement by chance
    `match` s of the time. The constants follow from the entropy and the spread of Rayleigh magnitudes;
    for other kinds they are set cautiously, near those of half-normal ones.
    """
    freedom = problem.freedom(unknowns)
    share = np.minimum(
        ratio(
            np.maximum(noise_level(problem, residual, measurements, unknowns), problem.eps),
            spread(problem),
            1.0,
        ),
        1.0,
    )
    match, cell = (
        (1.06, 0.655) if problem.map.complex_signal and problem.map.complex_entries else (1.15, 0.55)
    )
    candidates = freedom * np.log(np.sqrt(measurements / freedom) / (cell * share))
    estimate = np.where(
        unknowns <= 1, -np.inf, candidates + measurements * _mean_log_chance(problem, match * share)
    )
    # Each way to choose the outliers is another chance.
    if problem.outliers is not None:
        estimate += problem.left_out * (1 + np.log(1 + problem.good / np.maximum(problem.left_out, 1)))
    return np.where(too_few(problem, measurements, unknowns), np.inf, estimate)


def _mean_log_chance(problem: Problem, chance: Array) -> Array:
    """Of matching one measurement. Noise may follow the rows, or be even and swamp the weak ones: whichever
    is worse."""
    energy = problem.map.row_energy()
    if energy is None or problem.geometry.equalised().weights is None:
        return np.log(chance)
    energy = np.broadcast_to(energy, problem.y.shape)
    each = scaled(chance * np.sqrt(problem.mean(energy)), ratio(1, np.sqrt(energy), np.inf))
    return np.maximum(problem.mean(np.log(np.minimum(each, 1))), np.log(chance))


def convincing(log_count: Array) -> Array:
    return log_count < thresholds.FALSE_FITS


def same_fit(problem: Problem, z: Array, other: Array, residual: Array) -> Array:
    # An image or a blur has slow modes, such as a smooth phase, which descents leave in different places.
    slack = 3 if problem.map.framed and (problem.model.readout or not problem.map.mixing) else 1
    reach = (
        np.minimum(slack * thresholds.SAME_FIT * residual, thresholds.NEVER_SAME * spread(problem))
        + 100 * problem.eps
    )
    return distance(problem, z, other) <= reach


def distance(problem: Problem, z: Array, other: Array) -> Array:
    """The root mean square of A z - A other at the best global phase, or with `other` conjugated where A
    cannot tell. Unlike a distance between signals, it leaves out what the data barely see."""

    def apart(w: Array) -> Array:
        # Sums of the difference, since those of the two images would cancel.
        turned, totals = scaled(phase(np.vecdot(w, z)), w), np.zeros((4, len(z)))
        for (rows, u), (_, d) in zip(problem.images(z), problem.images(turned - z), strict=True):
            good = True if problem.complete else ~np.isnan(problem.data[:, rows])
            u, d = ((each * good).reshape(len(z), -1) for each in (u, d))
            overlap = np.vecdot(u, d)
            totals += [norm(u) ** 2, norm(d) ** 2, overlap.real, overlap.imag]
        power, gap, along, across = problem.map.ranks.sum(totals)
        saved = 2 * ratio(across**2, np.hypot(power + along, across) + abs(power + along)) + 4 * np.maximum(
            -power - along, 0
        )
        return np.sqrt(np.maximum(gap - saved, 0) / problem.good)

    return np.minimum(apart(other), apart(other.conj())) if problem.map.has_twins else apart(other)
