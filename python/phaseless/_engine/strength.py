"""The search under a prior that has a strength: from strong to weak, judged on held-out measurements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from .._base.arrays import Array, gaussian, inner, norm, ratio, scaled
from .._base.krylov import leading_eigenvector
from .._model.constraints import Constraints
from .._model.geometry import Geometry
from .._model.holdout import Holdout
from .._model.problem import Problem
from .._model.regularisers import Blur, Ray, Variation
from .._model.wishes import Wishes
from .._verdict.priors import Predicted
from ..methods._base import Runner
from ..methods._descent import descent_for
from ..methods._proximal import Denoising
from ..methods._starts import feasible, flat_start, make_start, scaled_to_data
from ..priors import Denoiser, TotalVariation
from .fitting import POOR, Fit, refit
from .modelling import choose_model

_CLOSE = 0.03  # a held-out residual that no other start needs to confirm
_NOT_OVERFITTED = 0.6  # the least ratio of the fitted to the held-out residual that shows the noise as it is


@dataclass
class _Search(ABC):
    """For a lone signal."""

    runner: Runner
    problem: Problem
    wishes: Wishes
    _FALL: ClassVar[float]  # of the strength, from one stage to the next
    _STAGES: ClassVar[int]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.problem.map.input_shape

    @abstractmethod
    def _strengths(self) -> tuple[float, float | None]:
        """The first, and the one that the user gave."""

    @abstractmethod
    def _stage(self, fit: Fit, strength: float) -> Fit: ...

    @abstractmethod
    def _roughness(self, z: Array) -> float: ...

    def run(self, given: Array | None) -> tuple[Fit, Predicted, bool]:
        """The fit to all measurements, its evidence, and whether that is close or another start agrees."""
        holdout = Holdout.drawn(self.problem, self.runner.rng)
        first, *others = self._starts(holdout.rest.plain(), given)
        best = self._first_path(holdout, first())
        confirmed = best[1].residual < _CLOSE
        for start in others:
            if confirmed or self.runner.halted():
                break
            other = self._path(holdout, start())
            agreed = abs(other[1].residual / best[1].residual - 1) < 0.15
            best = min(best, other, key=lambda each: each[1].residual)
            confirmed = best[1].residual < _CLOSE or (agreed and best[1].is_close)
        fit, evidence = best
        whole = self._stage(fit.at(holdout.put_back(fit.problem, fit.z)), evidence.choice)
        return Fit.of(whole.problem, whole.z), evidence, confirmed

    def _starts(self, problem: Problem, given: Array | None) -> list[Callable[[], Array]]:
        rng, halted = self.runner.rng, self.runner.halted
        blurred = replace(problem, regulariser=Blur(problem.good[0] / 16, self._shape))

        def smooth(name: str) -> Array:
            return scaled_to_data(problem, make_start(name, blurred, rng, halted, whitened=True)[0])

        own: list[Callable[[], Array]] = [
            partial(flat_start, problem),
            partial(smooth, "exponential"),
            partial(make_start, "optimal", problem, rng, halted),
            partial(smooth, "random"),
        ]
        return own if given is None else [given.copy, *own]

    def _first_path(self, holdout: Holdout, z: Array) -> tuple[Fit, Predicted]:
        """Decides whether there are outliers. What a strong prior smooths away looks like them too, so they
        count only if leaving them out predicts far better."""
        if self.wishes.noise != "auto":
            return self._path(holdout, z)
        plain, robust = (replace(self.wishes, noise=each) for each in ("amplitude", "robust"))
        self.wishes = plain
        found = self._path(holdout, z)
        if found[1].residual < _CLOSE or self.runner.halted():
            return found
        self.wishes, strongest = robust, float(self._schedule()[0])
        fit = self._remodelled(self._stage(Fit.of(holdout.rest, z), strongest), strongest)
        if (
            fit.problem.outliers is not None
            and (other := self._path(holdout, z))[1].residual < 0.7 * found[1].residual
        ):
            return other
        self.wishes = plain
        return found

    def _schedule(self) -> Array:
        first, given = self._strengths()
        if given is None:
            return first * self._FALL ** np.arange(self._STAGES)
        stages = np.clip(math.ceil(math.log(given / first, self._FALL)), 0, self._STAGES)
        return np.geomspace(given, max(first, given), stages + 1)[::-1]

    def _path(self, holdout: Holdout, z: Array) -> tuple[Fit, Predicted]:
        """Its best stage, or its last if the strength was given."""
        fit, best, worse = Fit.of(holdout.rest, z), None, 0
        for strength in self._schedule().tolist():
            fit = self._stage(fit, strength)
            if best is None or fit.outcome.residual[0] > _NOT_OVERFITTED * best[1].residual:
                fit = self._remodelled(fit, strength)
            evidence = Predicted(
                fit.problem, holdout.predicted(fit.problem, fit.z), fit.z, strength, self._roughness
            )
            worse = 0 if best is None or evidence.residual < best[1].residual else worse + 1
            if best is None or not worse or self._strengths()[1]:
                best, worse = (fit, evidence), 0
            lost = evidence.residual > max(POOR, 5 * fit.outcome.residual[0]) and not self._strengths()[1]
            if self.runner.halted() or lost or (worse >= 2 and best[1].residual < POOR):
                break
        assert best is not None
        return best

    def _remodelled(self, fit: Fit, strength: float) -> Fit:
        """The light that a strong prior takes out of z would pass for a background, so only those
        parameters are fitted that the user names."""
        if not self.wishes.explicit:
            return fit
        held = fit.at(replace(fit.problem, regulariser=Ray(fit.z)))
        other = choose_model(self.runner, held, replace(self.wishes, finds_parameters=False))
        if other is held:
            return fit
        return self._stage(other.at(replace(other.problem, regulariser=None)), strength)


@dataclass
class VariationSearch(_Search):
    prior: TotalVariation
    _FALL, _STAGES = 0.5, 14

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.prior.shape or super()._shape

    def _strengths(self) -> tuple[float, float | None]:
        return 1.2, self.prior.strength

    def _roughness(self, z: Array) -> float:
        return float(Variation(1.0, self._shape).penalised(z, np.zeros(1), z)[0][0])

    @cached_property
    def _unprojected(self) -> Geometry:
        geometry = self.problem.geometry
        return Geometry(geometry.map, geometry.scale, Constraints(geometry.constraints.supports))

    def _stage(self, fit: Fit, strength: float) -> Fit:
        penalised = replace(fit.problem, regulariser=Variation(strength, self._shape))
        z = fit.z
        if penalised.nonlinear:  # a projection rules out L-BFGS, and without it the descent is slow
            free = replace(penalised, geometry=self._unprojected)
            z = feasible(penalised, self.runner.descend(descent_for(free, precision=0), free, z, 40).z)
        found = refit(self.runner, fit.at(penalised, z), 40, precision=0)
        return Fit(replace(found.problem, regulariser=None), found.outcome)


@dataclass
class DenoiserSearch(_Search):
    prior: Denoiser
    _FALL, _STAGES = 0.6, 16

    def _strengths(self) -> tuple[float, float | None]:
        return float(self.problem.unit[0]) / self.problem.unknowns**0.5, self.prior.strength

    @cached_property
    def _step(self) -> float:
        """The inverse of the largest curvature."""
        problem, runner = self.problem, self.runner
        guess = problem.restrict(gaussian(runner.rng, (1, problem.map.n), problem.map.dtype))
        top = leading_eigenvector(lambda z: problem.adjoint(problem.forward(z)), guess, 8, runner.halted)
        return float(ratio(1, inner(top, problem.adjoint(problem.forward(top))), 1.0)[0])

    def _denoised(self, unit: Array, strength: float, z: Array) -> Array:
        checked = Constraints(functions=(lambda x: self.prior.function(x, strength),))
        x = checked.apply_functions(scaled(unit, z).reshape(self.problem.map.input_shape), "prior")
        return scaled(1 / unit, x.reshape(z.shape))

    def _roughness(self, z: Array) -> float:
        return float(norm(self._denoised(self.problem.unit, self._strengths()[0], z) - z)[0])

    def _stage(self, fit: Fit, strength: float) -> Fit:
        problem, denoise = fit.problem, partial(self._denoised, fit.problem.unit, strength)
        step = self._step / (4 if problem.model.noise == "intensity" else 1)
        found = self.runner.descend(Denoising(denoise, step), problem, fit.z, 25)
        if not norm(found.z)[0] > 0.1 * norm(fit.z)[0]:  # too strong; from 0 no gradient would lead back
            return fit
        if not problem.model.fitted:
            return Fit(problem, found)
        held = refit(self.runner, Fit(replace(problem, regulariser=Ray(found.z)), found), 20)
        return Fit(replace(held.problem, regulariser=None), held.outcome)
