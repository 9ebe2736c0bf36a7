"""Whether a fit leaves its residual because the model is wrong. Agreement between starts cannot tell."""

from dataclasses import replace

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, gaussian, inner, norm, ratio
from .._base.status import Status
from .._maps.counts import Counts
from .._model.histogram import Histogram
from .._model.problem import Problem
from ..methods._descent import descent_for
from .case import Case, first_on_a_sample
from .evidence import beats_the_mean, noise_level, spread

_CHEAP = 2**14  # multiplications in a pass, up to which the residuals are too few to go by


def _is_odd(case: Case) -> Array:
    """Whether the residuals are anything but even noise on the amplitudes. Only then is a refit worth it."""
    problem = case.problem
    if problem.is_modelled or problem.map.cost() <= _CHEAP:
        return np.ones(len(case.z), bool)
    return (
        (case.residual > 0.25) | (case.residuals.trend() > 0.25 * case.residual) | (case.residuals.offset > 0)
    )


def _as_measured(problem: Problem) -> Problem:
    return problem.without_model().leaving_out(problem.outliers)


@first_on_a_sample
def has_wrong_power(case: Case) -> Array:
    """Whether y fits clearly better as intensities, if it was given as amplitudes, or the reverse."""

    def test(part: Case) -> Array:
        problem = _as_measured(part.problem)
        if isinstance(problem.data, Counts):
            data = replace(problem.data, intensities=not case.intensity, units=np.ones(problem.signals))
            other = replace(problem, measured=data, data=data, outliers=None)
        else:
            other = problem.with_data(problem.y ** (2 if case.intensity else 0.5))
        other = replace(other.renormalised(part.z)[0], unit=problem.unit)
        descent = descent_for(other, well_conditioned=part.determined.all())
        found = part.runner.descend(descent, other, part.z, 25)
        residual = found.residual
        # A camera's counts have a dark level, which would hide how well their roots fit.
        speckled = not (case.intensity or problem.map.local) and problem.fits_in_memory()
        floor = Histogram(other).lowest() if speckled else np.zeros(1)
        if (floor := floor * (floor > thresholds.FAINT_BACKGROUND)).any():
            raised = part.runner.descend(descent, other.with_model(level=floor), found.z, 25)
            residual = np.fmin(residual, raised.residual)
        before = noise_level(part.problem, part.residual, problem.good, part.unknowns) / spread(part.problem)
        after = noise_level(other, residual, problem.good, part.unknowns) / spread(other)
        spare = np.maximum(problem.good - problem.freedom(part.unknowns), 1)
        return after < before * np.minimum(thresholds.POWER_LEAD, np.exp(-8 / spare))

    if case.prediction and case.prediction.wrong_power:
        case.terms["other_power"] = case.prediction.wrong_power()
        return np.array([np.nan if case.runner.halted() else bool(case.terms["other_power"])])
    asked = case.lit & (case.residual > 1e-3)
    return case.where(asked & case.where(asked, _is_odd).astype(bool), test)


@first_on_a_sample
def looks_complex(case: Case) -> Array:
    """Whether an imaginary part explains clearly more than the freedom that it adds."""

    def test(part: Case) -> Array:
        problem, z = _as_measured(part.problem), part.z
        wider = replace(problem, geometry=problem.geometry.renewed(problem.map.for_complex_signals()))
        push = problem.restrict(gaussian(part.runner.rng, z.shape, z.dtype)) * (0.3 * problem.unknowns**-0.5)
        found = part.runner.descend(descent_for(wider), wider, z + 1j * push, 100)
        before = noise_level(part.problem, part.residual, problem.good, problem.unknowns)
        after = noise_level(wider, found.residual, problem.good, problem.unknowns)
        # An imaginary part adds light, as a background does. Against a bright one it only has to win;
        # a faint one is so like it that it has to win by three standard errors.
        level = part.problem.model.level
        margin = 2 + 1.5 * np.sqrt(2 * problem.unknowns) * (level < thresholds.FAINT_BACKGROUND)
        limit = np.where(level > 0, np.exp(-margin / problem.good), thresholds.COMPLEX_LEAD)
        better = (after < limit * before) & (problem.good >= 4 * problem.unknowns)
        if better.any() and part.problem.model.noise.on_intensities:  # by its own measure too
            weighed = replace(part.problem, geometry=wider.geometry).with_model(level=np.zeros(len(z)))
            better &= weighed.value(found.z) < limit**2 * part.problem.value(z)
        if level.any() and not problem.map.framed:  # it may be a dark level and that part together
            raised = wider.with_model(level=np.clip(Histogram(wider).lowest(), 0, np.maximum(level, 0)))
            left = part.runner.descend(descent_for(raised), raised, z + 1j * push, 100).residual
            after = noise_level(raised, left, problem.good, problem.unknowns)
            spare = np.maximum(problem.good - wider.freedom(), 1)
            limit = np.exp(-thresholds.SIGNIFICANT * (2 + np.sqrt(problem.unknowns)) / spare)
            better |= (after < limit * before) & (problem.good >= 4 * problem.unknowns)
        if (many := problem.left_out > 0.05 * problem.good).any():  # or does as well without outliers
            whole = wider.leaving_out(None)
            found = part.runner.descend(descent_for(whole), whole, found.z, 100)
            better |= many & (noise_level(whole, found.residual, whole.good, whole.unknowns) < 1.15 * before)
        return better

    problem = case.problem
    asked = (case.residual > thresholds.SUSPECT_RESIDUAL) | problem.modelled
    return case.where(asked & case.where(asked, _is_odd).astype(bool), test)


def alternates(case: Case) -> Array:
    """Frames whose zero frequency is elsewhere than the operator has it give x times a checkerboard."""
    linear_map, shape = case.problem.map, case.problem.map.input_shape
    images = case.z
    if not linear_map.mixing:  # the dim rim of a scan is noise, and may outshine the rest
        images = images * np.sqrt(linear_map.column_energy())
    images = images.reshape(-1, *shape)
    # How far the neighbours in a random x correlate by chance.
    chance = (len(shape) * case.unknowns * (2 if linear_map.complex_signal else 1)) ** -0.5
    limit, total = -np.maximum(thresholds.CHECKERBOARD, 4 * chance) * len(shape), np.zeros(len(images))
    for axis in range(len(shape), 0, -1):
        along = np.moveaxis(images, axis, -1)
        a, b = (each.reshape(len(images), -1) for each in (along[..., 1:], along[..., :-1]))
        total += ratio(inner(a, b), norm(a) * norm(b))
        if (total > -0.1).all():
            break
    found = case.lit & (total < limit)
    # The checkerboard fits as well as x would. A finished fit that explains little has another cause.
    finished = (case.status == Status.FITTED) | (case.status == Status.STATIONARY)
    return found & ~case.where(found & finished, explains_little).astype(bool)


def has_heavy_tails(case: Case) -> Array:
    """Outliers that could not be told from the rest pass for noise, and may be all of a large error."""

    def test(part: Case) -> Array:
        residuals = part.residuals
        kurtosis = ratio(
            residuals.mean(residuals.standardised**4), residuals.mean(residuals.standardised**2) ** 2
        )
        count = part.problem.good
        if part.problem.map.self_calibrating:  # its frames differ in their misfit, so ask a typical one
            squares, counts = residuals.standardised[0] ** 2, residuals.kept[0].sum(axis=1)
            each = ratio(counts * np.sum(squares**2, axis=1), np.sum(squares, axis=1) ** 2)
            kurtosis, count = np.median(each[counts > 0]), np.median(counts[counts > 0])
        return (kurtosis > 3 + 3 * np.sqrt(24 / count)) & ~residuals.photon_limited

    return case.where(case.noise_error > thresholds.DOUBTFUL_ERROR, test)


def explains_little(case: Case) -> Array:
    if case.prediction and case.prediction.agreement >= thresholds.HALVES_AGREE:
        return np.zeros(1, bool)  # the rest is known to be noise
    noise = noise_level(case.problem, case.residual, case.problem.good, case.unknowns)
    little = (noise > 0.2) & (noise > thresholds.UNEXPLAINED * spread(case.problem))
    # The detector may do all the explaining, unless frames that were held out have shown otherwise.
    predicted = case.prediction is not None and case.prediction.score < thresholds.UNEXPLAINED**2 / 2
    if case.problem.model.has_detector and case.problem.map.framed and not predicted:
        little |= (
            case.residuals.unexplained_share() * np.sqrt(1 + case.problem.absorbed) > thresholds.UNEXPLAINED
        )
    return little & ~case.where(little, beats_the_mean).astype(bool)


def has_structure(case: Case) -> Array:
    """Whether much of the residual is shared by neighbouring pixels, or follows from the prediction."""

    def test(part: Case) -> Array:
        systematic = part.residuals.trend() * ~part.residuals.photon_limited
        if part.problem.map.framed:
            systematic = np.maximum(systematic, part.residuals.smooth_part() * ~part.residuals.photon_limited)
        return systematic > thresholds.STRUCTURED * spread(part.problem)

    useless = (case.error > case.unexplained.useful) & (case.unexplained.error > case.noise_error / 2)
    return useless + case.where(case.residual > thresholds.STRUCTURED * spread(case.problem), test)
