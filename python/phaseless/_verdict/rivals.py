"""The search for a second, separate solution, which no local test sees."""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, gaussian, norm, private_rng
from .._maps.scan import ScanMap
from .._model.residuals import Residuals
from ..methods._descent import descent_for
from ..methods._quick import fresh_fit
from . import twins
from .case import Case
from .evidence import distance, spread

_REPEATS = 8  # a twofold ambiguity stays hidden one time in 256
_REPEAT_BUDGET = 2**26  # multiplications in one pass of all repeats together
_CAREFUL_STEPS = 40
_TWIN_STEPS = (5, 10, 20, 40, 80, 0)  # between looks at it


def _as_good(case: Case) -> Array:
    return thresholds.AS_GOOD * np.maximum(case.residual, case.problem.tol) + 4 * case.problem.eps


def _is_rival(case: Case, other: Array, its_residual: Array) -> Array:
    problem, residual = case.problem, np.maximum(case.residual, case.problem.tol)
    as_good = its_residual <= _as_good(case)
    if not as_good.any():
        return as_good
    return as_good & (distance(problem, case.z, other) > np.maximum(3 * residual, 0.01))


def has_mirror_twin(case: Case) -> Array:
    """A may be blind to the conjugate of x or to a mirror image of it, wholly or within the noise."""
    problem, found = case.problem, np.zeros(len(case.z))
    tried: list[Array] = []
    for twin, reach in _twins_within_reach(case):
        other = problem.project(np.ascontiguousarray(twin).reshape(case.z.shape))
        asked = case.lit & (found == 0)
        for each in tried:  # a round beam's twins are all alike
            asked &= abs(np.vecdot(each, other)) <= 0.99 * norm(each) * norm(other)
        if not asked.any() or not (asked & (problem.least_residual(other) <= reach)).any():
            continue
        residual = problem.residual(other)
        if (asked := asked & (residual <= reach)).any():
            tried.append(other * asked[:, None])
        for k in np.flatnonzero(asked):
            one = np.arange(len(found)) == k
            part = case.take(one), other[one], residual[one]
            found[k] = _catches_up(*part) if _is_at_a_minimum(case) else _is_rival(*part)[0]
    return found


def _is_at_a_minimum(case: Case) -> bool:
    """A fit that a prior or held-out frames have stopped cannot be compared with a descent."""
    return not (case.problem.map.self_calibrating or case.leans_on_prior)


def _twins_within_reach(case: Case) -> Iterator[tuple[Array, Array | float]]:
    """Each with the largest residual at which it is worth a closer look."""
    problem, z, reach = case.problem, case.z, _as_good(case)
    if not _is_at_a_minimum(case):
        yield from zip(twins.plain_twins(problem, z), repeat(reach))
        return
    # x has taken up a share of the noise, which its twin has the wrong way round.
    reach = reach * np.sqrt(1 + 2 * problem.absorbed)
    reach += np.minimum(reach, thresholds.TWIN_REACH)
    for twin in twins.beam_twins(problem, z):
        yield twin, reach + thresholds.ROUGH_TWIN * spread(problem)
    yield from zip(twins.plain_twins(problem, z), repeat(reach))
    yield from zip(twins.wound_twins(problem, z), repeat(np.inf))


def _catches_up(case: Case, other: Array, residual: Array) -> float:
    """Whether a descent from here comes to fit as well, and stays apart. NaN if time runs out."""
    problem, lag, apart = case.problem, np.inf, np.zeros(1)
    # What lies within the error bar is no other answer, such as the conjugate of an x that is real.
    light = np.sqrt(np.clip(1 - problem.model.level, 0, 1))
    near = np.minimum(3 * np.maximum(case.residual, problem.tol), thresholds.FAR_TWIN * light)
    own = np.maximum(
        3 * case.noise_error, np.minimum(thresholds.OWN_TWIN * case.noise_error, thresholds.LARGEST_ERROR)
    )
    near = np.fmax(np.maximum(near, 0.01), own * light)
    if problem.map.slow_modes:  # the bar is unsure of those
        near = np.maximum(near, np.minimum(15 * case.residual, thresholds.DOUBTFUL_ERROR))
    for steps in _TWIN_STEPS:
        earlier, apart = apart, distance(problem, case.z, other)
        if apart <= near:
            return False
        if residual <= _as_good(case):
            return True
        before, lag = lag, (residual**2 - case.residual**2 - _chance_lead(case, other))[0]
        if lag <= 0 and (apart > 0.95 * earlier or not steps):  # else it is on its way to x
            return True
        if lag > max(0.7 * before, 0):
            return False
        if steps:
            found = case.runner.descend(descent_for(problem), problem, other, steps)
            other, residual = found.z, found.residual
        if case.runner.halted():
            return np.nan
    return bool(residual < thresholds.NEGLIGIBLE or lag < case.residual**2)  # it is close, and still gaining


def _chance_lead(case: Case, other: Array) -> Array:
    """The most that x would lead by in the mean squared residual if the other were as true. Each has its own
    share of the noise, as in Vuong's test, and of what the model leaves unexplained."""
    own, its = case.residuals, Residuals(case.problem, other)
    gaps = np.sqrt(np.maximum(own.predicted, 0)) - np.sqrt(np.maximum(its.predicted, 0))
    deviation = 2 * np.sqrt(own.mean((gaps * own.of_amplitudes) ** 2) / case.problem.good)
    # In dark parts the noise makes many minima, and x is the best of several. So a twin need only fit as well
    # as the true x would.
    unsure = own.smooth_part() if case.problem.map.mixing else case.residual
    return thresholds.SIGNIFICANT * deviation + case.problem.absorbed * unsure**2


def has_unlinked_part(case: Case) -> Array:
    """Where x is 0 between two parts, or no measurement spans them, each has a sign or phase of its own."""

    def test(part: Case) -> Array:
        return np.array([_flips_freely(part.take(one)) for one in np.eye(len(part.z), dtype=bool)])

    if case.prediction and case.prediction.unlinked:
        return np.ones(1, bool)
    linear_map = case.problem.map
    # A phase is a free direction, which a tracer would have found.
    return case.where(case.lit & ~(case.determined & linear_map.complex_signal), test)


def _flips_freely(case: Case) -> bool:
    problem = case.problem
    for other in _flipped(case):
        if isinstance(scan := problem.map, ScanMap) and scan.change(case.z, other) < case.residual[0]:
            continue  # a speck, which could not make a rival
        found = case.runner.descend(descent_for(problem), problem, problem.project(other), 5)
        shown = found.residual
        if problem.map.self_calibrating:  # the window's faint tails have been fitted to the phase that x has
            allowed = thresholds.FAINT_LINK * distance(problem, case.z, found.z)
            shown = np.sqrt(np.maximum(shown**2 - allowed**2, 0))
        if _is_rival(case, found.z, shown)[0]:
            return True
    return False


def _flipped(case: Case) -> Iterator[Array]:
    """z with the sign of a part changed, where no measurement links it, or only faint light does."""
    problem, z = case.problem, case.z
    least = (
        max(2 * np.fmax(case.noise_error[0], case.residual[0]), problem.eps**0.5)
        * norm(z)
        / case.unknowns**0.5
    )
    if (other := problem.map.with_islands_flipped(z)) is not None:
        yield other
    if problem.map.self_calibrating:  # a fitted window has noise all over, which would link everything
        return
    lit, linked = abs(z) > least, np.arange(z.shape[1]) == np.argmax(abs(z))
    for linked in _spreading(case, linked[None], lit):  # noqa: B020
        if norm(z * (lit & ~linked))[0] < 0.005 * norm(z)[0]:
            return
    yield np.where(linked, z, -z)


def _spreading(case: Case, linked: Array, lit: Array) -> Iterator[Array]:
    """Ever more of the lit unknowns: those that share a measurement with the ones so far."""
    linear_map, rng = case.problem.map, case.runner.rng
    local, faint = private_rng(rng), 10 * linear_map.eps**0.75
    for step in range(2 * _CAREFUL_STEPS):
        if step >= _CAREFUL_STEPS:  # a long signal: take each unbroken stretch to be linked in itself
            from scipy.ndimage import label

            labels = label(lit.reshape(linear_map.input_shape))[0].reshape(lit.shape)
            linked = lit & np.isin(labels, labels[linked])
        seed = gaussian(rng, lit.shape, linear_map.dtype) * linked
        level = faint * case.problem.geometry.scale**-1
        back = linear_map.gather(
            (
                block,
                gaussian(local, u.shape, u.dtype)
                * (abs(u) > level)
                * ~np.isnan(case.problem.data[:, block.rows]),
            )
            for block, u in linear_map.images(seed)
        )
        grown = linked | lit & (abs(back) > faint * abs(back).max())
        if (grown == linked).all() or case.runner.halted():
            break
        yield (linked := grown)
    yield linked


def has_rival(case: Case) -> Array:
    """Solves again from other starts."""
    found, spent = np.zeros(len(case.z)), 0.0
    for _ in range(_REPEATS):
        asked = case.lit & (found == 0)
        if not asked.any() or spent > _REPEAT_BUDGET:
            break
        part = case.take(asked)
        other = fresh_fit(case.runner, part.problem)
        if case.runner.halted():
            return np.where(asked, np.nan, found)
        found[asked] = _is_rival(part, other.z, other.residual)
        spent = 0 if found[asked].any() else spent + part.problem.map.cost() * len(part.z)
    return found
