"""The search for a sparse signal: grow supports from many starts, then keep what stands out of the noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, norm, ratio, scaled, spans
from .._base.statistics import medians
from .._model.basis import Basis
from .._model.parameters import information_of
from .._model.problem import Problem
from .._model.regularisers import Span
from .._model.spec import ModelSpec
from .._verdict.evidence import convincing
from .._verdict.priors import Counted
from ..methods._base import Runner
from ..methods._proximal import Growth
from ..methods._starts import flat_start, make_start
from .fitting import Fit, refit
from .modelling import choose_model

_STEPS, _FIRST_COUNT = 60, 6
_MEASUREMENTS_FOR_EACH = 6  # nonzero, at the end of a growth
_BATCHES = (6, 16, 32, 32, 32)  # of starts
_BATCH_ENTRIES = 2**18
_AFFORDABLE = 2e9  # multiplications to rank the basis, or for one step of all starts
_FAVOUR = 0.3  # the logarithm of a vector's odds, for each standard deviation of its score
_GLARING = 8.0  # times the median magnitude; Gaussian rows do not give that


@dataclass
class SparseSearch:
    """For a lone signal."""

    runner: Runner
    problem: Problem
    basis: Basis
    nonzeros: int | None
    spec: ModelSpec

    def run(self, given: Array | None) -> tuple[Fit, Counted, bool]:
        """The best fit, its evidence, and whether it is exact or a further round could not better it."""
        given = self._screen(given)
        best = None if given is None else self._settled(given)
        for starts in self._starts():
            if best and (self.runner.halted() or (best[0].exact[0] and convincing(best[1].log_wrong_fits))):
                break
            again = [] if best is None else [scaled(best[0].problem.unit / self.problem.unit, best[0].z)]
            other = self._settled(self._grown(np.vstack([*again, starts])))
            if best is None or other[1].log_wrong_fits < best[1].log_wrong_fits - 3:
                best = other
            elif convincing(best[1].log_wrong_fits) and best[1].is_close:
                return *best, True
        assert best is not None
        return *best, bool(best[0].exact[0])

    def _screen(self, z: Array | None) -> Array | None:
        """Leaves out for now what would draw every start to itself. Returns z in the new units."""
        problem = self.problem
        if not self.spec.finds_outliers or problem.map.local:
            return z
        energy = problem.map.row_energy()
        y = problem.y if energy is None else problem.y * ratio(1, np.sqrt(energy))
        everyone = problem.map.ranks.join(y)
        limit = _GLARING * medians(everyone, everyone > 0)[0]
        if (everyone > limit).any():
            self.problem, factor = problem.leaving_out(y > limit).renormalised(np.ones((1, 1)))
            return None if z is None else scaled(factor[0], z)
        return z

    @cached_property
    def _even(self) -> Problem:
        return self.problem.plain().equalised()

    @cached_property
    def _ranking(self) -> tuple[Array, Array]:
        """Each basis vector's size under A, and its score: by how many standard deviations y is larger than
        usual on the rows that see the vector most."""
        problem, linear_map, n = self._even, self.problem.map, self.problem.map.n
        rows = ~np.isnan(problem.y) * (1 if problem.geometry.weights is None else problem.geometry.weights)
        bright = -np.exp(-rows * problem.y**2 / problem.mean(rows * problem.y**2))
        bright = np.nan_to_num(bright - problem.mean(bright))
        weights = np.vstack([rows, rows * bright]).astype(linear_map.real)
        if self.basis.is_identity and linear_map.matrix is not None:
            totals = (
                np.array([linear_map.column_energy(each) for each in weights]) * problem.geometry.scale**2
            )
        elif n * linear_map.cost() <= _AFFORDABLE:
            batches = spans(n, _BATCH_ENTRIES // max(n, linear_map.total_rows))
            images = (problem.forward(self._vectors(np.arange(n)[span])) for span in batches)
            totals = linear_map.ranks.sum(np.hstack([weights @ np.abs(each.T) ** 2 for each in images]))
        else:
            return np.ones(n, linear_map.real), np.zeros(n, linear_map.real)
        energy = totals[0] / problem.good
        energy[energy < problem.eps**2 * energy.max()] = 0
        variance = problem.mean(bright**2) * problem.good * (1 if linear_map.complex_entries else 2)
        scores = ratio(totals[1], energy * np.sqrt(variance))
        return np.sqrt(energy).astype(linear_map.real), scores.astype(linear_map.real)

    def _vectors(self, which: Array) -> Array:
        units = np.arange(self.problem.map.n) == which[:, None]
        return self.problem.restrict(self.basis.signals(units.astype(self.problem.map.dtype)))

    def _starts(self) -> Iterator[Array]:
        """One basis vector each, the likeliest first; and at first the two that suit a dense signal."""
        problem, runner, (sizes, scores) = self._even, self.runner, self._ranking
        allowed = sizes > 0
        if self.basis.is_identity:
            allowed = problem.restrict(allowed)
        order = np.argsort(-scores - 0.01 * runner.rng.random(len(scores)))  # equal scores come at random
        order = order[allowed[order]]
        widest = _BATCH_ENTRIES / max(problem.map.n, problem.map.total_rows)
        widest = max(int(min(widest, _AFFORDABLE / 10 / problem.map.cost())), 1)
        dense = [flat_start(problem), make_start("optimal", problem, runner.rng, runner.halted)]
        for count in _BATCHES:
            which, order = np.split(order, [min(count, widest)])
            spikes = [scaled(0.5 / sizes[which], self._vectors(which))] if len(which) else []
            yield np.vstack(dense + spikes or [make_start("random", problem, runner.rng, runner.halted)])
            dense = []

    def _grown(self, starts: Array) -> Array:
        """The best of them."""
        sizes, scores = self._ranking
        last = max(self.problem.good[0] / _MEASUREMENTS_FOR_EACH, self.nonzeros or 1)
        counts = np.geomspace(min(_FIRST_COUNT, last), min(last, len(sizes)), _STEPS).round().astype(int)
        growth = Growth(self.basis, sizes, np.exp(_FAVOUR * np.clip(scores, -4, 4)), counts)
        copies = self._even.repeated(len(starts))
        found = self.runner.descend(growth, copies, starts, _STEPS)
        return found.z[[np.argmin(found.residual)]]

    def _settled(self, z: Array) -> tuple[Fit, Counted]:
        # Far below the tolerance, what is left on a needless coefficient cannot pass for significant.
        deep = replace(self.problem, tol=max(self.problem.tol / 30, 4 * self.problem.eps))
        weight = np.abs(self.basis.coefficients(z)[0]) * self._ranking[0]
        fit, significance = self._reselected(Fit.of(deep, z), self._top(ratio(weight, 1e-5 * norm(z))))
        if (
            self.spec.explicit
            or self.problem.tol < fit.outcome.residual[0] < 1.5 * thresholds.POOR_FIT
            or deep.left_out[0]
        ):
            for _ in range(2):  # a better model shows more coefficients, and these may change the model
                if (other := choose_model(self.runner, fit, self.spec)) is fit:
                    break
                fit, significance = self._reselected(other, self._top(self._significance(other)))
        span = fit.problem.regulariser
        assert isinstance(span, Span)
        fit = Fit.of(replace(fit.problem, tol=self.problem.tol, regulariser=None), fit.z)
        return fit, Counted(fit.problem, float(fit.outcome.residual[0]), span, significance)

    def _reselected(self, fit: Fit, chosen: Array) -> tuple[Fit, Array]:
        """Fits on a support and chooses the support in turn, until it stays."""
        for _ in range(12):
            confined = replace(fit.problem, regulariser=Span(self.basis, chosen, self._ranking[0]))
            fit = refit(self.runner, fit.at(confined, confined.project(fit.z)), 300)
            significance = self._significance(fit)
            chosen, previous = self._top(significance, self.nonzeros), chosen
            if (chosen == previous).all() or self.runner.halted():
                break
        return fit, significance

    def _significance(self, fit: Fit) -> Array:
        """Of each coefficient after one more step, over the most that noise gives one of n by chance."""
        problem, energy = fit.problem, self._ranking[0] ** 2
        free, count = replace(problem, regulariser=None), float(problem.good[0])
        at = free.objective(fit.z)
        blind = 2.0 if problem.map.measured_dtype.kind == "c" else 1.0  # the inverse of the curvature
        if not problem.model.is_plain:
            blind = 1 / information_of(problem, at.residual).of_signals
        c = self.basis.coefficients(fit.z) - self.basis.coefficients(at.gradient) * ratio(blind, energy)
        if problem.nonlinear:
            c = self.basis.coefficients(free.project(self.basis.signals(c)))
        variance = max(
            2 * float(at.value[0] * (1 + problem.absorbed[0])), self.problem.tol**2, problem.eps**2
        )
        chance = 2 * math.log(len(energy)) + (4 if problem.map.complex_signal else 2)
        return np.abs(c[0]).astype(float) ** 2 * energy * count / (blind * variance * chance)

    def _top(self, significance: Array, count: int | None = None) -> Array:
        """Marks `count` of them, or else those above 1, as far as half the measurements can pay for them."""
        if count is None:
            most = int(self.problem.good[0]) // (4 if self.problem.map.complex_signal else 2)
            count = max(min(int(np.count_nonzero(significance > 1)), most), 1)
        chosen = np.zeros(len(significance), bool)
        chosen[np.argsort(-significance)[:count]] = True
        return chosen
