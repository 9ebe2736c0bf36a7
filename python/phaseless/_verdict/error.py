"""How far noise has moved x, by linear error propagation."""

from typing import Any

import numpy as np

from .._base.arrays import Array, Rng, gaussian, norm, private_rng, ratio, scaled, without_phase_direction
from .._base.krylov import conjugate_gradient_steps, conjugate_gradients
from .._base.status import Status
from .._maps.whitening import Whitener
from .._model.parameters import GAIN
from .._model.problem import LINEARISED, Problem
from ..methods._base import Runner
from .case import Case
from .evidence import noise_level

SWAMPED = 0.3  # a relative error from noise alone that is no longer a recovery
_WORTH_REFINING = 0.1
_DRAWS = 32  # the largest lies about two standard deviations out
_SPOKESMEN = 4
_AS_IT_IS = Whitener(lambda c: c, lambda g: g, None)


def estimated_error(case: Case) -> Array:
    """Relative, for exact and confirmed fits; NaN for others. That of an exact fit is a lower bound."""
    error = np.full(len(case.z), np.nan)
    exact, fitted = case.status == Status.EXACT, (case.status == Status.FITTED) & case.lit
    error[exact] = case.residual[exact] * (2**0.5 if case.problem.map.complex_signal else 1)
    if (level := case.problem.model.level).any():  # x makes only the rest of the light
        error /= np.clip(1 - level, case.problem.eps, 1)
    if fitted.any():
        part = case.take(fitted)
        # Through the same rows of a well-conditioned A, the same noise moves every signal alike.
        alike = part.determined.all() and part.problem.same_rows() and part.problem.model.noise == "amplitude"
        asked = np.arange(len(part.z)) < (_SPOKESMEN if alike else np.inf)
        some, noise = part.take(asked), part.residual / norm(part.z)
        found = resampled_error(some.runner, some.problem, some.z, some.determined.all())
        error[fitted] = found if asked.all() else noise * np.sqrt(np.mean((found / noise[asked]) ** 2))
        if GAIN in case.problem.model.fitted and case.problem.map.pixels == 1:
            error /= max(case.residuals.diversity(), 0.01) ** 0.5
    return error


def resampled_error(runner: Runner, problem: Problem, z: Array, well_conditioned: bool | np.bool_) -> Array:
    """The residuals with random signs are another draw of the noise, whatever its law. The fit would answer
    it with a Newton step."""
    local = private_rng(runner.rng)
    even = well_conditioned and not problem.map.is_imaging and problem.geometry.equalised().weights is None
    whitener, loss = _AS_IT_IS if even else problem.whitener(), problem.model.linearised_loss()
    # A draw has as many independent numbers as z, unless a few weak directions make up the error.
    draws = int(np.ceil((400 if even or problem.map.is_imaging else 1500) / problem.freedom()))
    draws = min(max(draws, 1 if even or problem.map.is_imaging else 3), 8)
    squares, lit = np.zeros(len(z)), _well_lit(problem)
    for _ in range(draws):
        parts = (
            (block, psi * (2 * local.integers(2, size=psi.shape, dtype=np.int8) - 1))
            for block, psi in problem.responses(z)
        )
        push = problem.restrict(scaled(problem.geometry.scale / problem.good, problem.map.gather(parts)))
        steps = conjugate_gradient_steps(
            lambda c: whitener.adjoint(
                without_phase_direction(
                    problem.hessp(loss, z, without_phase_direction(whitener.apply(c), z)), z
                )
            ),
            whitener.adjoint(without_phase_direction(push, z)),
        )
        size = np.zeros(len(z))
        for count, (change, _) in enumerate(steps, 1):
            size, previous = (
                np.fmax(size, norm(without_phase_direction(lit * whitener.apply(change), lit * z))),
                size,
            )
            if (size - previous <= min(0.15 / count, 0.05) * size).all() or count == 30 or runner.halted():
                break
        squares += size**2
    return np.sqrt(squares / draws * (1 + problem.absorbed)) / norm(lit * z)


def _well_lit(problem: Problem) -> Any:
    """The rim of a scan is mostly noise, and would be all that the error said."""
    if not problem.map.is_imaging:
        return 1
    light = problem.map.column_energy()
    return light > 0.2 * np.median(light[light > 0.01 * light.max()])


def is_swamped(case: Case) -> Array:
    # Where A is well conditioned, a small error needs no second opinion, and rounding is no danger.
    doubtful = (
        case.lit & ~(case.determined & (case.error < _WORTH_REFINING)) & (not case.problem.map.is_imaging)
    )
    doubtful &= (case.status == Status.FITTED) | ~case.determined
    counted = case.problem.model.noise != "amplitude"  # then the amplitudes' residual overstates the noise
    unlucky = (case.error > SWAMPED) * (counted | (case.problem.model.level > 0))
    return unlucky + case.where(doubtful & (not counted), lambda part: _unlucky_error(part) > SWAMPED)


def _unlucky_error(case: Case) -> Array:
    """The relative error that an unlucky draw of such noise causes in z, by linear error propagation. The
    typical error would not do: along one weak direction, a large draw also swells z and so hides itself."""
    problem, z, unknowns, rng = case.problem, case.z, case.unknowns, case.runner.rng
    freedom = problem.freedom(unknowns)
    # The residual of few spare measurements may understate the noise, so add two standard errors.
    margin = np.exp(np.sqrt(2 / np.maximum(problem.good - freedom, 1)))
    noise = margin * noise_level(problem, case.residual, problem.good, unknowns)
    # First from A alone, for all signals at once. A magnitude sees one part of a complex measurement.
    # Eight probes at a time, since n may be millions.
    probes = (gaussian(rng, (8, problem.map.n), problem.map.dtype) for _ in range(_DRAWS // 8))
    gain = max(norm(problem.whitener().apply(few)).max() for few in probes)
    blind = ratio(freedom, unknowns) * (2 if problem.map.measured_dtype.kind == "c" else 1)
    error = ratio(noise * gain * np.sqrt(ratio(blind, problem.good)), norm(z))
    rough = (problem.whitener().spectrum is None) | (problem.good < problem.map.total_rows)
    if (close := (error > _WORTH_REFINING) | rough & ~case.determined).any():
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
