"""Whether the data determine x: the tests that a small residual cannot replace."""

from collections.abc import Callable

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, Rng, gaussian, inner, norm, ratio, scaled, spans, without_phase_direction
from .._base.krylov import conjugate_gradient_steps
from .._model.problem import LINEARISED, Problem
from ..methods._sweep import TRACER_GONE
from .case import Case

_STEPS = 1500
_IMAGING_WORK = 2**21  # measurements in all steps together; an exact freedom shows early
_MAX_COMPARED_ROWS = 2**20


def has_free_direction(case: Case) -> Array:
    if case.prediction and case.problem.map.self_calibrating:
        if found := case.prediction.open > thresholds.USEFUL_ERROR:
            case.terms["own_words"] = (
                "x fits to a residual of {residual}, but the data leave much of it open."
            )
        return np.array([found])

    def test(part: Case) -> Array:
        return _free_direction(part.problem, part.z, part.touched, part.runner.rng, part.runner.halted)

    return case.by_representative(lambda some: some.where(~some.determined, test))


def has_gains_for_signals(case: Case) -> Array:
    return np.full(len(case.z), case.residuals.diversity() < thresholds.LEAST_DIVERSITY)


def lost_well_lit_unknowns(case: Case) -> Array:
    problem = case.problem
    if (case.unknowns == problem.lit_unknowns).all():
        return np.zeros(len(case.z))
    lost = problem.restrict(problem.map.touched(problem.measured, case.runner.rng) & ~case.touched)
    if problem.map.framed:  # the rim of a scan is no loss
        light = problem.map.column_energy()
        lost = lost & (light > 0.25 * light.max())
    return np.asarray(lost.any(axis=1))


def falls_apart(case: Case) -> Array:
    def test(part: Case) -> Array:
        pairs = zip(~np.isnan(part.problem.y), part.touched, strict=True)
        return np.array([_falls_apart(part.problem, good, touched) for good, touched in pairs])

    return case.by_representative(lambda some: some.where(some.lit, test))


def _free_direction(
    problem: Problem, z: Array, touched: Array, rng: Rng, halted: Callable[[], bool]
) -> Array:
    """Whether z can move, other than in phase, without changing |A z|: 1 if so, 0 if not, NaN if halted.

    Dependent columns allow that, and so do repeated rows. Conjugate gradients on the Gauss-Newton matrix
    take from a random vector all that the data see. Either nothing is left, or a free direction.
    """
    problem = problem.linearised().equalised()
    whitener = problem.whitener()
    # Lengths are taken with the columns of A at unit norm, so that their units do not matter.
    sizes = np.sqrt(problem.map.column_energy(problem.geometry.weights))
    sizes = (sizes / (sizes.max() or 1)).astype(problem.map.real)
    flat = max(4 * problem.eps, 1e-13)  # a curvature that rounding can account for

    def curvature(v: Array) -> Array:
        return problem.hessp(LINEARISED, z, v)

    def cleaned(v: Array) -> Array:
        return without_phase_direction(sizes * v * touched, sizes * z) * ratio(1, sizes)

    verdict = np.full(len(z), np.nan)
    limit = np.clip(_IMAGING_WORK // problem.map.total_rows, 25, 300) if problem.map.framed else _STEPS
    tracer, steps = cleaned(problem.map.seen(gaussian(rng, z.shape, z.dtype)) * ratio(1, sizes)), 0
    while True:
        start, image = tracer, curvature(tracer)
        length = norm(sizes * start)
        verdict[np.isnan(verdict) & (length < TRACER_GONE)] = 0
        verdict[np.isnan(verdict) & (inner(start, image) < flat * length**2 * np.mean(sizes**2))] = 1
        if not np.isnan(verdict).any() or halted():
            return verdict
        if steps >= limit:
            # Imaging always has slow directions, such as smooth phases. Elsewhere, doubt costs the success.
            return np.where(
                np.isnan(verdict), (length > thresholds.FREE_REMAINDER) & (not problem.map.framed), verdict
            )
        right_side = whitener.adjoint(image)
        goal = 1e-3 * norm(right_side)  # then start afresh, before rounding builds up
        active = np.isnan(verdict) & (goal > 0)
        verdict[np.isnan(verdict) & ~active] = 1
        right_side = scaled(active, right_side)
        tracer = start.copy()
        for correction, remainder in conjugate_gradient_steps(
            lambda c: whitener.adjoint(curvature(whitener.apply(c))), right_side
        ):
            steps += 1
            tracer[active] = cleaned(start - whitener.apply(correction))[active]
            active &= (norm(remainder) > goal) & (norm(sizes * tracer) >= TRACER_GONE)
            if not active.any() or steps >= limit or halted():
                break


def distinct_measurements(problem: Problem, suspect: Array) -> Array:
    """Each signal's good measurements, counting rows of A that are multiples of each other once.

    Comparing rows costs two passes, so it is spared a lone signal that is not `suspect` and has no
    ties in y. Zero rows do not count.
    """
    problem, linear_map = problem.linearised(), problem.map
    if linear_map.total_rows > _MAX_COMPARED_ROWS:
        return problem.good
    if problem.signals == 1 and not suspect.any() and not _has_ties(problem):
        return problem.good
    nonzero, labels = problem.geometry.once("kinds of row", lambda: _kinds_of_row(problem))
    if labels.max(initial=-1) + 1 == linear_map.total_rows:
        return problem.good
    if problem.complete:
        return np.full(problem.signals, labels.max(initial=-1) + 1)
    good = linear_map.ranks.join(~np.isnan(problem.y))[:, nonzero]
    return np.array([np.count_nonzero(np.bincount(labels[rows])) for rows in good])


def _kinds_of_row(problem: Problem) -> tuple[Array, Array]:
    """Which rows are not 0, and for each of those a number that its multiples share."""
    linear_map = problem.map

    def labelled(images: Array) -> tuple[Array, Array]:
        images = linear_map.ranks.join(np.abs(images))
        nonzero = np.asarray(images.all(axis=0))
        signature = np.round(1e3 * np.log(images[1:, nonzero] / images[0, nonzero])).astype(np.int64)
        keys = (signature[0] << 42) + (signature[1] << 21) + signature[2]
        return nonzero, np.unique(keys, return_inverse=True)[1]

    tracers = problem.restrict(gaussian(np.random.default_rng(0), (4, linear_map.n), linear_map.dtype))
    if isinstance(linear_map.matrix, np.ndarray) and linear_map.total_rows >= 2 * problem.freedom():
        # Rows that differ in a few columns differ, and a slight undercount does no harm here.
        nonzero, labels = labelled(np.einsum("kj,ij->ki", tracers[:, :8], linear_map.matrix[:, :8]))
        if labels.max(initial=-1) + 1 >= 0.995 * linear_map.total_rows:
            return nonzero, labels
    tracers *= ratio(1, np.sqrt(linear_map.column_energy())) / problem.geometry.scale  # so all columns count
    return labelled(np.concatenate([problem.forward(tracer[None]) for tracer in tracers]))


def _has_ties(problem: Problem) -> bool:
    """In a lone signal's y, with the rows of A at unit norm."""
    energy = problem.map.row_energy()
    y = problem.y[0] if energy is None else problem.y[0] * ratio(1, np.sqrt(energy))
    ranked = np.sort(problem.map.ranks.join(y))
    return np.count_nonzero(np.diff(ranked) <= 16 * problem.eps * ranked[1:]) > 0.05 * problem.good[0]


def _falls_apart(problem: Problem, good: Array, touched: Array) -> bool:
    """Whether the zeros of a stored matrix leave some unknowns a sign or phase of their own.

    That is so if they split into groups that share no good row, or if one occurs in too few rows: one
    magnitude leaves a real unknown two values, and two leave a complex one two.
    """
    matrix, n = problem.map.matrix, problem.map.n
    if matrix is None or problem.map.ranks.size > 1 or np.count_nonzero(touched) == 1:
        return False
    rows = np.flatnonzero(good)
    dense = isinstance(matrix, np.ndarray)
    least = 3 if problem.map.complex_signal else 2
    if dense and len(rows) >= least and matrix[rows[:least]][:, touched].all():
        return False
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    groups, uses = np.arange(n), np.zeros(n, np.int64)
    for span in spans(len(rows), max(16, 2**18 // n) if dense else len(rows)):
        row, column = matrix[rows[span]].nonzero()
        row, column = row[touched[column]], column[touched[column]]
        uses += np.bincount(column, minlength=n)
        # Nodes: the unknowns, the groups found so far, and these rows.
        size = 2 * n + span.stop - span.start
        ends = np.concatenate([np.arange(n), column]), np.concatenate([n + groups, 2 * n + row])
        graph = coo_array((np.ones(len(ends[0])), ends), (size, size))
        labels = connected_components(graph, directed=False)[1]
        groups = np.unique(labels[:n], return_inverse=True)[1]
        if np.ptp(groups[touched]) == 0 and uses[touched].min() >= least:
            return False
    return True
