"""A prior as evidence: by counting the sparse signals that could fit, or by predicting unseen measurements.

Either shows that z has about the magnitudes of x. That makes it near x only if A answers to any error.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, Rng, gaussian, inner, norm, phase, ratio, scaled, without_phase_direction
from .._base.krylov import conjugate_gradients
from .._maps.structure import Structure
from .._model.problem import LINEARISED, Problem
from .._model.regularisers import Span
from ..methods._descent import descent_for
from .case import Case, Evidence
from .evidence import convincing, distance, log_wrong_fits, spread
from .uniqueness import distinct_measurements

_CHECKED_VECTORS = 32
_LEAST_HELD = 8
_LEAST_ROWS = 32  # fewer cannot show that A has a pattern
_RIVAL_STARTS = 8


def _implied_error(problem: Problem, residual: float) -> float:
    """What part of x does not obey the prior looks just like noise, so all noise is taken for error. An
    unrelated signal, with an error above 1, leaves a residual of only about the spread of y."""
    least = 2**0.5 if problem.map.measured_dtype.kind == "c" else 1.0
    return residual * max(least, float(ratio(0.65, spread(problem), np.inf)[0]))


def _answer(problem: Problem, z: Array, v: Array) -> float:
    """How much the magnitudes change along v, over what they would under a Gaussian A."""
    turn = phase(problem.forward(z)).conj()
    usual = inner(v, v)[0] / (2 if problem.map.measured_dtype.kind == "c" else 1)
    return float(problem.mean((turn * problem.forward(v)).real ** 2)[0] / usual)


class _Evidence(Evidence, ABC):
    @property
    @abstractmethod
    def choice(self) -> float:
        """The strength, or the number of nonzeros."""

    @property
    def is_close(self) -> bool:
        """Whether the error is small, even if the residual came out two standard deviations too low."""
        return self.error * math.exp(math.sqrt(2 / max(self.spare, 1))) <= thresholds.LARGEST_PRIOR_ERROR

    def disobeyed(self, case: Case) -> bool:
        return not self.is_close or self.is_weak(case)

    def hides_errors(self, case: Case) -> bool:
        return _can_hide_errors(case, self)

    def has_twin(self, case: Case) -> bool:
        return _has_simple_twin(case, self)

    @cached_property
    @abstractmethod
    def spare(self) -> float:
        """How many measurements' worth of residual the error is judged by."""

    @abstractmethod
    def is_weak(self, case: Case) -> bool:
        """Whether x does not obey the prior, for all that the evidence shows."""

    @abstractmethod
    def is_blind(self, case: Case) -> bool:
        """Whether A lets an error hide from this kind of evidence."""

    @abstractmethod
    def roughness(self, z: Array) -> float:
        """How little z obeys the prior."""


@dataclass(frozen=True)
class Counted(_Evidence):
    problem: Problem
    residual: float
    span: Span
    significance: Array  # of each coefficient; noise alone stays below 1

    @property
    def choice(self) -> float:
        return self.span.unknowns(0)

    @cached_property
    def log_wrong_fits(self) -> Array:
        return self._log_wrong_fits(self.problem.good)

    def _log_wrong_fits(self, measurements: Array) -> Array:
        """Each support that could have been chosen is another chance."""
        n, k = self.problem.map.n, self.span.unknowns(0)
        supports = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        return log_wrong_fits(self.problem, np.array([self.residual]), measurements, max(k, 2)) + supports

    @cached_property
    def _faint(self) -> int:
        """The coefficients that are less than three times as large as noise could make one."""
        return int(np.count_nonzero((self.significance > 1) & (self.significance < 9)))

    @cached_property
    def spare(self) -> float:
        """A faint coefficient was chosen for the noise that it absorbs, so it uses up more than its share."""
        used = self.problem.freedom(self.span.unknowns(0)) + self._faint * math.log(self.problem.map.n)
        return float(self.problem.good[0] - used)

    @cached_property
    def error(self) -> float:
        noise = self.residual * math.sqrt(self.problem.good[0] / max(self.spare, 1))
        return _implied_error(self.problem, noise)

    def is_weak(self, case: Case) -> bool:
        exact, chosen = self.residual <= self.problem.tol, self.span.chosen
        count = case.measurements if exact else np.minimum(case.measurements, _independent_rows(case))
        # Where coefficients crowd just above the noise, more of them lie below it.
        tail = self._faint > max(1, np.count_nonzero(chosen) / 3) or (self.significance[~chosen] > 2).any()
        tight = self.problem.good[0] < thresholds.SPARSE_OVERSAMPLING * self.problem.freedom(
            self.span.unknowns(0)
        )
        return bool(((tail or tight) and not exact) or not convincing(self._log_wrong_fits(count))[0])

    def roughness(self, z: Array) -> float:
        return float(np.abs(self.span.basis.coefficients(z) * self.span.sizes).sum())

    def is_blind(self, case: Case) -> bool:
        """Whether another basis vector could stand in for one of those chosen."""
        problem, span = self.problem, self.span
        for j in case.runner.rng.permutation(np.flatnonzero(span.chosen))[:_CHECKED_VECTORS]:
            vector = span.basis.signals((np.arange(problem.map.n) == j)[None].astype(problem.map.dtype))
            image = problem.forward(problem.restrict(vector)) * ~np.isnan(problem.y)
            overlaps = np.abs(span.basis.coefficients(problem.adjoint(image))[0])
            if (
                np.count_nonzero(
                    ratio(overlaps, span.sizes) > thresholds.COHERENT * ratio(overlaps, span.sizes)[j]
                )
                > 1
            ):
                return True
        return self._has_rival(case)

    def _has_rival(self, case: Case) -> bool:
        """On the same support. Entries of A that all have one size let two nonzeros swap theirs."""
        copies = replace(self.problem.take(np.zeros(_RIVAL_STARTS, int)), regulariser=self.span)
        starts = copies.project(gaussian(case.runner.rng, (_RIVAL_STARTS, copies.map.n), copies.map.dtype))
        found = case.runner.descend(
            descent_for(copies), copies, scaled(ratio(norm(case.z), norm(starts)), starts), 60
        )
        residual = max(self.residual, copies.tol)
        apart = distance(copies, np.repeat(case.z, _RIVAL_STARTS, 0), found.z) > max(3 * residual, 0.01)
        return bool((apart & (found.residual <= thresholds.AS_GOOD * residual + 1e-5)).any())


def _independent_rows(case: Case) -> float:
    """About how many rows of a Gaussian matrix would spread A^H A as widely; generously so."""
    problem = case.problem.equalised()
    tracers = problem.restrict(gaussian(case.runner.rng, (8, problem.map.n), problem.map.dtype))
    images = problem.adjoint(problem.forward(tracers) * ~np.isnan(problem.y))
    narrowness = np.mean(inner(images, images)) / np.mean(inner(tracers, images)) ** 2
    return float(ratio(1.5, np.array(narrowness - 1 / problem.unknowns), np.inf))


@dataclass(frozen=True)
class Predicted(_Evidence):
    fitted: Problem
    held: Problem
    z: Array  # as it was before it saw the held measurements
    strength: float
    penalty: Callable[[Array], float]

    @property
    def choice(self) -> float:
        return self.strength

    @cached_property
    def spare(self) -> float:
        return float(self.held.good[0])

    @cached_property
    def residual(self) -> float:
        return max(float(self.held.residual(self.z)[0]), self.held.eps) if self.held.good[0] else math.inf

    @cached_property
    def error(self) -> float:
        return _implied_error(self.fitted, self.residual)

    def is_weak(self, case: Case) -> bool:
        return self.spare < _LEAST_HELD

    def roughness(self, z: Array) -> float:
        return self.penalty(z)

    def is_blind(self, case: Case) -> bool:
        """Whether the held measurements miss what the others leave free, as repeated rows would."""
        problem, z = self.fitted.linearised(), self.z
        v = problem.restrict(gaussian(case.runner.rng, z.shape, z.dtype))

        def curvature(direction: Array) -> Array:
            return problem.hessp(LINEARISED, z, direction)

        free = without_phase_direction(v - conjugate_gradients(curvature, curvature(v), 1e-3, 40), z)
        if not norm(free)[0] > 0.03 * norm(v)[0]:
            return False
        # One new row among many repeats can answer as strongly as all should.
        new = case.measurements - distinct_measurements(self.fitted, np.ones(1, bool))
        return bool(new[0] < self.spare / 4) or not _answer(self.held, z, free) > thresholds.BLIND_IF_HELD


def _simple_changes(problem: Problem, z: Array, rng: Rng) -> Iterator[Array]:
    """Waves, the slowest and the fastest among them, both added to z and modulating it."""
    shape = np.array(problem.map.input_shape)
    places = np.indices(problem.map.input_shape).reshape(len(shape), -1).T + 0.5
    for halves in [*np.eye(len(shape)), shape - 1, *rng.integers(shape, size=(3, len(shape)))]:
        wave = np.cos(np.pi * places * halves / shape).prod(axis=1).astype(problem.map.real)[None]
        for change in (wave.astype(z.dtype), wave * z):
            for turned in (change, 1j * change) if problem.map.complex_signal else (change,):
                v = without_phase_direction(problem.restrict(turned), z)
                if norm(v)[0] > 0.1 * norm(turned)[0]:
                    yield scaled(1 / norm(v), v)


def _doubted(case: Case, doubt: bool | str) -> Array:
    if isinstance(doubt, str):
        case.terms["own_words"] = doubt
    return np.array([bool(doubt)])


def disobeys(case: Case) -> Array:
    return _doubted(case, case.evidence is not None and case.evidence.disobeyed(case))


def can_hide_errors(case: Case) -> Array:
    return _doubted(case, case.evidence is not None and case.evidence.hides_errors(case))


def has_simple_twin(case: Case) -> Array:
    return _doubted(case, case.evidence is not None and case.evidence.has_twin(case))


def _can_hide_errors(case: Case, evidence: _Evidence) -> bool:
    problem, linear_map = case.problem, case.problem.map
    # An exact, sparse fit leaves no room for an error, however faintly A would show it.
    least = (
        thresholds.BLIND_IF_EXACT
        if isinstance(evidence, Counted) and case.residual[0] <= problem.tol
        else thresholds.BLIND
    )
    forms_image = linear_map.local  # then an error stays local, and the prior can fill it in
    # A pattern in complex entries shows best to a complex signal, and can give a real, sparse one twins too.
    widest = (
        linear_map.for_complex_signals()
        if linear_map.complex_entries > linear_map.complex_signal
        else linear_map
    )
    if (
        problem.good[0] < _LEAST_ROWS
        or widest.structure is Structure.PATTERNED
        or (forms_image and least == thresholds.BLIND)
    ):
        return True
    energy = linear_map.column_energy()[problem.restrict(np.ones(linear_map.n, bool))]
    answers = (_answer(problem, case.z, v) for v in _simple_changes(problem, case.z, case.runner.rng))
    faint = energy.min() <= least * energy.mean() or any(each < least for each in answers)
    return bool(faint or evidence.is_blind(case))


def _has_simple_twin(case: Case, evidence: _Evidence) -> bool:
    """One Fourier magnitude always has twins. A random mask makes them rough, but no less sparse."""
    problem, linear_map = case.problem, case.problem.map
    inverse = ratio(1, linear_map.column_energy())
    twin = linear_map.as_signal(linear_map.adjoint(linear_map.forward(case.z).conj()) * inverse)
    fits = bool(linear_map.trivial_ambiguities) or problem.residual(twin)[0] < 2 * case.residual[0] + 1e-4
    return bool(fits and not evidence.roughness(twin) > thresholds.ROUGHER_TWIN * evidence.roughness(case.z))
