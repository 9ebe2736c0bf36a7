"""The search for a second, separate solution, which no local test sees."""

from collections.abc import Iterator

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, gaussian, norm, private_rng
from .._maps.scan import ScanMap
from ..methods._descent import descent_for
from ..methods._quick import fresh_fit
from .case import Case
from .evidence import distance

_REPEATS = 8  # a twofold ambiguity stays hidden one time in 256
_REPEAT_BUDGET = 2**26  # multiplications in one pass of all repeats together
_CAREFUL_STEPS = 40


def _is_as_good(case: Case, its_residual: Array) -> Array:
    return (
        its_residual
        <= thresholds.AS_GOOD * np.maximum(case.residual, case.problem.tol) + 4 * case.problem.eps
    )


def _is_rival(case: Case, other: Array, its_residual: Array) -> Array:
    problem, residual = case.problem, np.maximum(case.residual, case.problem.tol)
    as_good = _is_as_good(case, its_residual)
    if not as_good.any():
        return as_good
    return as_good & (distance(problem, case.z, other) > np.maximum(3 * residual, 0.01))


def has_mirror_twin(case: Case) -> Array:
    """An operator may be blind to the conjugate of x, to its mirror image, or to both at once."""
    problem, found = case.problem, np.zeros(len(case.z), bool)
    images = case.z.reshape(-1, *problem.map.input_shape).conj()
    axes = tuple(range(1, images.ndim))
    mirrored = np.flip(images, axes)
    for twin in [mirrored, np.roll(mirrored, 1, axes)] + [images] * problem.map.complex_signal:
        other = problem.project(np.ascontiguousarray(twin).reshape(case.z.shape))
        if _is_as_good(case, problem.least_residual(other)).any():
            found |= _is_rival(case, other, problem.residual(other))
    return found


def has_unlinked_part(case: Case) -> Array:
    """Where x is 0 between two parts, or no measurement spans them, each has a sign or phase of its own."""

    def test(part: Case) -> Array:
        return np.array([_flips_freely(part.take(one)) for one in np.eye(len(part.z), dtype=bool)])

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
    least = max(2 * np.fmax(case.error[0], case.residual[0]), problem.eps**0.5) * norm(z) / case.unknowns**0.5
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
