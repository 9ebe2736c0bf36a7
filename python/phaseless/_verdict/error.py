"""How far noise has moved x, by linear error propagation, and what the model's own error adds to that."""

from dataclasses import replace

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, Rng, gaussian, norm, private_rng, ratio, scaled, without_phase_direction
from .._base.krylov import conjugate_gradients
from .._base.status import Status
from .._maps.scan import ScanMap
from .._model.parameters import GAIN, Parameter
from .._model.problem import LINEARISED, Problem
from ..methods._base import Runner
from .case import Case, first_on_a_sample
from .disturbance import JointSystem, SignalSystem
from .evidence import noise_level

_DRAWS = 32  # the largest lies about two standard deviations out
_REPRESENTATIVES = 4
_SCATTER = 0.06  # of the error bars of peers
_SMALL_SCAN = 2**19  # measurements; more frames pin the instrument down
_LARGE_SCAN, _THINNED_OVERSAMPLING = 2**21, 4  # measurements; and those that are kept for each unknown


def estimated_error(case: Case) -> Array:
    """Relative, for exact and confirmed fits; NaN for others. That of an exact fit is a lower bound."""
    noise, (size, model, cause, _) = _error_from_noise(case), case.unexplained
    if case.problem.geometry.constraints.referenced:
        noise *= ratio(norm(case.z), norm(case.z[:, :-1]), 1.0)
    if (shows := model > noise / 2).any():
        case.terms["unexplained"] = (
            f"The model is not exact: a pattern of {np.median(size[shows]):.2g} is left in the residual, so "
            f"x may be off by {np.median(np.hypot(noise, model)[shows]):.2g}, where noise alone would make "
            f"{np.median(noise[shows]):.2g}. It points to {cause}."
        )
    return np.hypot(noise, model)


def _error_from_noise(case: Case) -> Array:
    error = np.full(len(case.z), np.nan)
    exact, fitted = case.status == Status.EXACT, (case.status == Status.FITTED) & case.lit
    error[exact] = case.residual[exact] * (2**0.5 if case.problem.map.complex_signal else 1)
    if (level := case.problem.model.level).any():  # x makes only the rest of the light
        error /= np.clip(1 - level, case.problem.eps, 1)
    problem = case.problem
    if problem.geometry.isotropic and problem.signals == 1 and problem.complete and not problem.is_modelled:
        # The mean of the inverse of a Wishart matrix, and the share of the noise that the fit has taken up.
        share = problem.freedom() / problem.map.total_rows
        usual = case.residual * (share / problem.map.curvature) ** 0.5 / (1 - share) / norm(case.z)
        return np.where(fitted, usual, error)
    if fitted.any():
        part = case.take(fitted)
        # Through the same rows of a well-conditioned A, the same noise moves every signal alike.
        alike = (
            part.determined.all() and part.problem.same_rows() and not part.problem.model.noise.on_intensities
        )
        asked = np.arange(len(part.z)) < (_REPRESENTATIVES if alike else np.inf)
        some, noise = part.take(asked), part.residual / norm(part.z)
        if part.peers:
            error[fitted] = _error_of_peers(part)
        else:
            found = resampled_error(some.runner, some.problem, some.z, some.determined.all())
            error[fitted] = found if asked.all() else noise * np.sqrt(np.mean((found / noise[asked]) ** 2))
        for modes in part.problem.map.slow_modes:  # a few steps do not reach them
            noise = noise_level(part.problem, part.residual, part.problem.good, part.unknowns)
            error[:] = np.fmax(error, modes.error(part.problem, part.z, noise[0]))
        if GAIN in case.problem.model.fitted and not case.problem.map.framed:
            error /= max(case.residuals.diversity(), 0.01) ** 0.5
    return error


def _error_of_peers(case: Case) -> Array:
    """Through a well-conditioned A it goes as the noise over the root of the information, whatever the light
    and the background, and a sample gives the factor. Through another, each signal needs its own draw."""
    problem, z, runner = case.problem, case.z, case.runner
    if not case.determined.all() or len(z) <= _REPRESENTATIVES:
        sizes = norm(problem.whitener().apply(gaussian(runner.rng, (_DRAWS, z.shape[1]), z.dtype)))
        # A draw scatters less if no few weak directions make up the error.
        draws = int(np.clip(np.ceil(np.var(sizes) / np.mean(sizes) ** 2 / _SCATTER**2), 1, 8))
        return resampled_error(runner, problem, z, False, draws)
    model, measured = problem.model, problem.y**2 - problem.model.shift[:, None].astype(problem.map.real)
    light = np.fmax(measured - model.level[:, None].astype(measured.dtype), 0)
    information = problem.mean(model.curvature(np.fmax(measured, 0), np.full(len(z), 0.01)) * light)
    loss = 2 * problem.value(z) if model.noise.on_intensities else case.residual**2
    guess = np.sqrt(loss * problem.absorbed * (1 + problem.absorbed) / information) / norm(z)
    places = np.argsort(guess)[np.linspace(0, len(z) - 1, _REPRESENTATIVES).astype(int)]
    sample = np.isin(np.arange(len(z)), places)
    found = np.zeros(len(z))
    found[sample] = resampled_error(runner, problem.take(sample), z[sample], True)
    return guess * np.interp(np.log(guess), np.log(guess[places]), (found / guess)[places])


def resampled_error(
    runner: Runner, problem: Problem, z: Array, well_conditioned: bool | np.bool_, most_draws: int = 8
) -> Array:
    """The residuals with random signs are another draw of the noise, whatever its law. The fit would answer
    it with a Newton step."""
    local, absorbed, every = private_rng(runner.rng), problem.absorbed, 1
    if (
        isinstance(scan := problem.map, ScanMap)
        and scan.centered is not None
        and problem.good[0] > _LARGE_SCAN
    ):
        # Every few frames do, for as long as they overlap well: the variance goes as 1 over their number.
        every = max(int(problem.good[0] / problem.freedom() / _THINNED_OVERSAMPLING), 1)
        problem = replace(problem, geometry=problem.geometry.renewed(scan.thinned(every)))
    even = well_conditioned and not problem.map.framed and problem.geometry.equalised().weights is None
    # A draw has as many independent numbers as z, unless a few weak directions make up the error.
    draws = int(np.ceil((400 if even or problem.map.framed else 1500) / problem.freedom()))
    draws = min(max(draws, 1 if even or problem.map.framed else 3), most_draws)
    squares, lit = np.zeros(len(z)), problem.map.well_lit() if problem.map.framed else 1
    terms = _uncertain_terms(problem)
    system = JointSystem(problem, z, terms) if terms else SignalSystem(problem, z, whitened=not even)
    for _ in range(draws):
        size, going = np.zeros(len(z)), np.ones(len(z), bool)  # each signal ends by itself
        for count, change in enumerate(system.steps(local, going), 1):
            size, previous = np.fmax(size, going * norm(without_phase_direction(lit * change, lit * z))), size
            going &= ~(size - previous <= min(0.15 / count, 0.05) * size)
            if not going.any() or count == (100 if problem.model.readout else 30) or runner.halted():
                break
        squares += size**2
    return np.sqrt(squares / (draws * every) * (1 + absorbed)) / norm(lit * z)


def _uncertain_terms(problem: Problem) -> tuple[Parameter, ...]:
    """Those that may trade against x. What many signals share is not for a few of them to say."""
    large = problem.map.self_calibrating and problem.map.total_rows > _SMALL_SCAN
    model = problem.model
    if large or problem.regulariser or problem.nonlinear or not (model.fitted and problem.fits_in_memory()):
        return ()
    return tuple(each for each in model.fitted if not each.shared or problem.signals >= model.sharers)


def _largest_bar(case: Case) -> Array:
    """The error is near its bar only if it is spread over many directions, and the model is plain."""
    problem = case.problem
    usual = case.residual * np.sqrt(problem.absorbed / problem.map.curvature) / norm(case.z)
    few = problem.model.fitted and not problem.map.framed
    limit = thresholds.USEFUL_IF_MODELLED if few else thresholds.LARGEST_ERROR
    return np.where(case.noise_error > thresholds.AMPLIFIED * usual, thresholds.LARGEST_ERROR / 2, limit)


def is_swamped(case: Case) -> Array:
    # Where A is well conditioned, a small error needs no second opinion, and rounding is no danger.
    doubtful = (
        case.lit
        & ~(case.determined & (case.error < thresholds.DOUBTFUL_ERROR))
        & (not case.problem.map.framed)
    )
    doubtful &= (case.status == Status.FITTED) | ~case.determined
    counted = case.problem.model.noise.on_intensities  # then the amplitudes' residual overstates the noise
    unlucky = (case.error > _largest_bar(case)) & (case.status == Status.FITTED)

    def test(part: Case) -> Array:
        return _unlucky_error(part) > thresholds.LARGEST_ERROR

    doubtful &= not counted
    slight = doubtful & case.peers & (case.error < thresholds.DOUBTFUL_ERROR)
    return unlucky + case.where(doubtful & ~slight, test) + case.where(slight, first_on_a_sample(test))


def _unlucky_error(case: Case) -> Array:
    """The relative error that an unlucky draw of such noise causes in z, by linear error propagation. The
    typical error would not do: along one weak direction, a large draw also swells z and so hides itself."""
    problem, z, unknowns, rng = case.problem, case.z, case.unknowns, case.runner.rng
    freedom = problem.freedom(unknowns)
    # The residual of few spare measurements may understate the noise, so add two standard errors.
    margin = np.exp(np.sqrt(2 / np.maximum(problem.good - freedom, 1)))
    noise = margin * noise_level(problem, case.residual, problem.good, unknowns)
    # First from A alone, for all signals at once. A magnitude sees one part of a complex measurement.
    # Eight tracers at a time, since n may be millions.
    tracers = (gaussian(rng, (8, problem.map.n), problem.map.dtype) for _ in range(_DRAWS // 8))
    gain = max(norm(problem.whitener().apply(few)).max() for few in tracers)
    blind = ratio(freedom, unknowns) * (2 if problem.map.measured_dtype.kind == "c" else 1)
    error = ratio(noise * gain * np.sqrt(ratio(blind, problem.good)), norm(z))
    rough = (problem.whitener().spectrum is None) | (problem.good < problem.map.total_rows)
    if (close := (error > thresholds.DOUBTFUL_ERROR) | rough & ~case.determined).any():
        moved = _response_to_noise(problem.take(close), z[close], rng)
        error[close] = np.maximum(error[close], noise[close] * moved / norm(z[close]))
    return error


def _response_to_noise(problem: Problem, z: Array, rng: Rng) -> Array:
    """How far the best fit moves under noise of unit size: the most in a few draws."""
    u, whitener, local = problem.forward(z), problem.whitener(), private_rng(rng)
    fitted, moves = problem.linearised(), []
    for _ in range(6):
        noise = gaussian(local, u.shape, problem.map.real) * ~np.isnan(problem.y)
        push = scaled(problem.map.total_rows / problem.good, problem.adjoint(noise * np.sign(u)))
        change = conjugate_gradients(
            lambda c: whitener.adjoint(fitted.hessp(LINEARISED, z, whitener.apply(c))),
            whitener.adjoint(push),
            problem.eps**0.5,
            60,
        )
        moves.append(norm(without_phase_direction(whitener.apply(change), z)))
    return np.max(moves, axis=0)
