"""A model with its best signals so far, and the descent that improves both."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._base.status import STATUS_DTYPE, Status
from .._model.joint import Joint
from .._model.parameters import Parameter
from .._model.problem import Problem
from .._model.residuals import Residuals
from .._model.split import Prediction
from .._model.whiteness import Whiteness
from .._verdict.case import Evidence
from ..methods._base import Outcome, Runner, State
from ..methods._descent import descent_for


@dataclass(frozen=True)
class Fit:
    problem: Problem
    outcome: Outcome
    evidence: Evidence | None = None  # of a prior
    choice: float | None = None  # its strength, or the number of nonzeros
    prediction: Prediction | None = None  # of data that were held out
    peers: bool = False  # its signals have like residuals, so that a sample may speak for all

    @classmethod
    def of(cls, problem: Problem, z: Array, residual: Array | None = None) -> "Fit":
        residual = problem.residual(z) if residual is None else residual
        status = np.where(residual <= problem.tol, Status.EXACT, Status.LIMIT).astype(STATUS_DTYPE)
        return cls(problem, Outcome(z, residual, status, np.zeros(len(z), bool)))

    @property
    def z(self) -> Array:
        return self.outcome.z

    @property
    def exact(self) -> Array:
        return self.outcome.status == Status.EXACT

    @property
    def misfit(self) -> Array:
        """The root mean square of the residuals, in a unit that all models share."""
        return self.outcome.residual * self.problem.unit

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.problem, self.z)

    @cached_property
    def whiteness(self) -> Whiteness:
        return Whiteness(self.residuals)

    @cached_property
    def cost(self) -> Array:
        """Each signal's deviance, up to a constant that depends on the loss. An outlier costs what it takes
        to say which measurement it is, and its value."""
        problem = self.problem
        variance = np.maximum(2 * problem.value(self.z), problem.tol**2 + problem.eps**2)
        count, strays = problem.good + problem.left_out, problem.left_out
        each = 2 * np.log(count / np.maximum(strays, 1)) + 2 + np.maximum(np.log(0.06 / variance), 0)
        spare = np.maximum(count - problem.lit_unknowns * (1 + problem.map.complex_signal), 0)
        units = problem.model.noise.power * np.log(problem.unit)
        return spare * (np.log(variance) + units) + strays * each

    def take(self, which: Array) -> "Fit":
        return self if which.all() else Fit(self.problem.take(which), self.outcome.take(which))

    def at(self, problem: Problem, z: Array | None = None) -> "Fit":
        """As a start for another problem."""
        outcome = self.outcome.take(np.ones(len(self.z), bool))
        outcome.status[:] = Status.LIMIT
        return Fit(problem, outcome if z is None else replace(outcome, z=z))

    def with_rows(self, which: Array, part: "Fit") -> "Fit":
        """With the marked signals from a fit to their data, which has no others."""
        outcome = self.outcome.take(np.ones(len(self.z), bool))
        outcome.put(which, part.outcome)
        model = self.problem.model
        return Fit(
            self.problem
            if model.is_plain
            else replace(self.problem, model=model.with_rows(which, part.problem.model)),
            outcome,
        )

    def or_better(self, other: "Fit") -> "Fit":
        better = other.cost < self.cost
        return self.with_rows(better, other.take(better)) if better.any() else self

    def adding(self, parameter: Parameter) -> "Fit":
        problem, model = self.problem, self.problem.model
        sharers = problem.signals if parameter.shared else model.sharers
        return self.at(problem.with_model(fitted=(*model.fitted, parameter), sharers=sharers))

    def without(self, parameter: Parameter) -> "Fit":
        rest = tuple(each for each in self.problem.model.fitted if each is not parameter)
        return self.at(parameter.cleared(self.problem).with_model(fitted=rest))

    def settled(self, parameters: tuple[Parameter, ...] | None = None) -> "Fit":
        """With the gauge of these parameters fixed, or of all."""
        problem, z = self.problem, self.z
        for parameter in problem.model.fitted if parameters is None else parameters:
            problem, z = parameter.settle(problem, z)
        return replace(self, problem=problem, outcome=replace(self.outcome, z=z))


def refit(
    runner: Runner,
    fit: Fit,
    limit: int = 500,
    *,
    shared: bool = True,
    precision: float = np.inf,
    watch: Callable[[Fit], bool] | None = None,
) -> Fit:
    """Descends in z and the fitted parameters together; in those that signals share only if `shared`.
    `watch` sees each new fit, and may end the descent."""
    problem, z, determined = fit.problem, fit.z, fit.outcome.determined
    moving = tuple(each for each in problem.model.fitted if shared or not each.shared)
    moving += problem.map.slow_modes if problem.signals == 1 and problem.regulariser is None else ()
    joint = Joint.of(problem, moving, z, fit.outcome.residual) if moving else None

    def watched(state: State) -> bool:
        assert watch
        return watch(Fit.of(*(joint.unpack(state.z) if joint else (problem, state.z)), state.residual))

    method = descent_for(
        problem, well_conditioned=determined.all(), precision=precision, watch=watched if watch else None
    )
    if joint is None:
        return Fit(problem, replace(runner.descend(method, problem, z, limit), determined=determined))
    found = runner.descend(method, joint, joint.pack(z), limit)
    problem, z = joint.unpack(found.z)
    residual = found.residual if len(found.z) == len(z) else problem.residual(z)
    status = np.where(residual <= problem.tol, Status.EXACT, found.status).astype(found.status.dtype)
    return Fit(problem, Outcome(z, residual, status, determined)).settled(moving)
