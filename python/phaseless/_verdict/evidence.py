"""Whether a fit means anything, judged by counting: could a wrong x have fitted the data as well?"""

import numpy as np

from .._base.arrays import (
    Array,
    Rng,
    gaussian,
    norm,
    phase,
    private_rng,
    ratio,
    scaled,
    without_phase_direction,
)
from .._base.krylov import conjugate_gradients
from .._model.problem import AMPLITUDE, Problem
from .._result import Status
from .case import Case

# Two fits are one if their images differ by less than this many residuals, about the error that the noise
# causes anyway. Noise splits a minimum into near twins, which differ at the dimmest measurements.
_SAME_FIT = 1.5
_NEVER_SAME = 0.3  # of the spread of y, however large the residual
_WORTH_REFINING = 0.1
_SWAMPED = 0.3  # a relative error from noise alone that is no longer a recovery
_DRAWS = 32  # the largest lies about two standard deviations out
_TOLERATED = np.log(1e-2)  # expected wrong fits


def has_too_few_measurements(case: Case) -> Array:
    count, unknowns = case.measurements, case.unknowns
    return np.where(case.lit, too_few(case.problem, count, unknowns), count < unknowns) | (unknowns == 0)


def fits_by_chance(case: Case) -> Array:
    return case.lit & ~convincing(
        log_wrong_fits(case.problem, case.residual, case.measurements, case.unknowns)
    )


def is_swamped(case: Case) -> Array:
    def test(part: Case) -> Array:
        error = noise_error(
            part.problem, part.z, part.residual, part.unknowns, ~part.determined, part.runner.rng
        )
        return error > _SWAMPED

    # Where A is well conditioned, rounding is no danger.
    noisy = case.lit & ((case.status == Status.FITTED) | ~case.determined)
    return case.where(noisy & (not case.problem.map.is_imaging), test)


def degrees_of_freedom(problem: Problem, unknowns: int | Array) -> int | Array:
    """Real numbers to find; the global phase is not one of them."""
    return 2 * unknowns - 1 if problem.map.complex_signal else unknowns


def too_few(problem: Problem, measurements: Array, unknowns: int | Array) -> Array:
    """With no more independent magnitudes than degrees of freedom, many signals fit. A complex x needs
    two to spare: two masks or planes carry the same energy, so one of their 2n follows from the rest.
    One unknown is the exception."""
    spare = 2 if problem.map.complex_signal else 1
    return measurements < degrees_of_freedom(problem, unknowns) + spare * (np.asarray(unknowns) > 1)


def noise_level(problem: Problem, residual: Array, measurements: Array, unknowns: int | Array) -> Array:
    """The noise that leaves this residual, since a fit absorbs some."""
    return residual * np.sqrt(ratio(measurements, measurements - degrees_of_freedom(problem, unknowns), 1.0))


def spread(problem: Problem) -> Array:
    """What a fit has to explain: how far y strays from the norms of the rows, which any x follows."""
    energy = problem.map.row_energy()
    if energy is None:
        explained = problem.mean(problem.y) ** 2
    else:
        energy = np.broadcast_to(energy, problem.y.shape)
        explained = ratio(problem.mean(problem.y * np.sqrt(energy)) ** 2, problem.mean(energy))
    return np.sqrt(np.maximum(1 - explained - 8 * problem.eps, 0))


def log_wrong_fits(problem: Problem, residual: Array, measurements: Array, unknowns: int | Array) -> Array:
    """The logarithm of how many unrelated signals would be expected to fit y this closely.

    Let the noise be the share s of the spread of y. With m measurements and d degrees of freedom, about
    (sqrt(m / d) / (cell s))^d signals can be told apart, and each matches one measurement by chance
    `match` s of the time. The constants follow from the entropy and the spread of Rayleigh magnitudes;
    for other kinds they are set cautiously, near those of half-normal ones.
    """
    freedom = degrees_of_freedom(problem, unknowns)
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


def noise_error(
    problem: Problem, z: Array, residual: Array, unknowns: Array, unprobed: Array, rng: Rng
) -> Array:
    """The relative error that an unlucky draw of such noise causes in z, by linear error propagation. The
    typical error would not do: along one weak direction, a large draw also swells z and so hides itself.
    `unprobed` marks the signals that no quickly dying probe has shown to be well conditioned."""
    freedom = degrees_of_freedom(problem, unknowns)
    # The residual of few spare measurements may understate the noise, so add two standard errors.
    margin = np.exp(np.sqrt(2 / np.maximum(problem.good - freedom, 1)))
    noise = margin * noise_level(problem, residual, problem.good, unknowns)
    # First from A alone, for all signals at once. A magnitude sees one part of a complex measurement.
    # Eight probes at a time, since n may be millions.
    probes = (gaussian(rng, (8, problem.map.n), problem.map.dtype) for _ in range(_DRAWS // 8))
    gain = max(norm(problem.whitener().apply(few)).max() for few in probes)
    blind = ratio(freedom, unknowns) * (2 if problem.map.measured_dtype.kind == "c" else 1)
    error = ratio(noise * gain * np.sqrt(ratio(blind, problem.good)), norm(z))
    rough = (problem.whitener().spectrum is None) | (problem.good < problem.map.total_rows)
    if (close := (error > _WORTH_REFINING) | rough & unprobed).any():
        moved = _response_to_noise(problem.take(close), z[close], rng)
        error[close] = np.maximum(error[close], noise[close] * moved / norm(z[close]))
    return error


def _response_to_noise(problem: Problem, z: Array, rng: Rng) -> Array:
    """How far the best fit moves under noise of unit size: the most in a few draws."""
    u, whitener, local = problem.forward(z), problem.whitener(), private_rng(rng)
    fitted, moves = problem.with_data(np.abs(u)), []
    for _ in range(6):
        noise = gaussian(local, u.shape, problem.map.real) * ~np.isnan(problem.y)
        push = scaled(problem.map.total_rows / problem.good, problem.adjoint(noise * phase(u)))
        change = conjugate_gradients(
            lambda c: whitener.adjoint(fitted.hessp(AMPLITUDE, z, whitener.apply(c))),
            whitener.adjoint(push),
            problem.eps**0.5,
            60,
        )
        moves.append(norm(without_phase_direction(whitener.apply(change), z)))
    return np.max(moves, axis=0)


def convincing(log_count: Array) -> Array:
    return log_count < _TOLERATED


def same_fit(problem: Problem, z: Array, other: Array, residual: Array) -> Array:
    reach = np.minimum(_SAME_FIT * residual, _NEVER_SAME * spread(problem)) + 100 * problem.eps
    return distance(problem, z, other) <= reach


def distance(problem: Problem, z: Array, other: Array) -> Array:
    """The root mean square of A z - A other at the best global phase, or with `other` conjugated where A
    cannot tell. Unlike a distance between signals, it leaves out what the data barely see."""

    def image(signal: Array) -> Array:
        return np.where(np.isnan(problem.y), 0, problem.forward(signal))

    u, v = image(z), image(other)
    total = problem.map.ranks.sum

    def apart(w: Array) -> Array:
        turn = phase(total(np.vecdot(w, u)))
        return np.sqrt(total(norm(u - scaled(turn, w)) ** 2) / problem.good)

    return np.minimum(apart(v), apart(image(other.conj()))) if problem.map.has_twins else apart(v)
