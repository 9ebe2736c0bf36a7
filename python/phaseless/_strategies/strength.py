"""The search under a prior that has a strength: from strong to weak, judged on held-out measurements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, gaussian, inner, norm, ratio
from .._base.krylov import leading_eigenvector
from .._instruments.setup import Setup
from .._model.constraints import Constraints
from .._model.geometry import Geometry
from .._model.noise import AMPLITUDE_NOISE
from .._model.problem import Problem
from .._model.regularisers import Ray, Smoothing, Variation
from .._model.spec import ModelSpec
from .._model.split import Prediction, RowSplit, Split
from .._verdict.priors import Predicted
from ..methods._base import Runner
from ..methods._descent import descent_for
from ..methods._proximal import Denoising
from ..methods._starts import feasible, flat_start, make_start, scaled_to_data
from ..priors import Denoiser, TotalVariation
from .fitting import Fit, refit
from .modelling import choose_model


class _Stage(NamedTuple):
    fit: Fit
    prediction: Prediction
    strength: float

    @property
    def residual(self) -> float:
        return self.prediction.residual


@dataclass
class StrengthSearch(ABC):
    """For a lone signal."""

    runner: Runner
    problem: Problem
    spec: ModelSpec
    setup: Setup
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
        split = RowSplit(self.problem, self.runner.rng)

        def evidence(stage: _Stage) -> Predicted:
            problem, z = stage.fit.problem, stage.fit.z
            return Predicted(problem, split.held(problem, z)[0], z, stage.strength, self._roughness)

        first, *others = self._starts(split.rest.plain(), given)
        best = self._first_path(split, first())
        confirmed = best.residual < thresholds.CLOSE_PREDICTION
        for start in others:
            if confirmed or self.runner.halted():
                break
            other = self.path(split, Fit.of(split.rest, start()))
            agreed = abs(other.residual - best.residual) < 0.15 * best.residual
            best = min(best, other, key=lambda each: each.residual)
            confirmed = best.residual < thresholds.CLOSE_PREDICTION or (agreed and evidence(best).is_close)
        return replace(self.finish(split, best), prediction=best.prediction), evidence(best), confirmed

    def finish(self, split: Split, best: _Stage) -> Fit:
        """With the held-out measurements too."""
        whole = self._stage(best.fit.at(split.put_back(best.fit.problem, best.fit.z)), best.strength)
        return Fit.of(whole.problem, whole.z)

    def _starts(self, problem: Problem, given: Array | None) -> list[Callable[[], Array]]:
        rng, halted = self.runner.rng, self.runner.halted
        blurred = replace(problem, regulariser=Smoothing(problem.good[0] / 16, self._shape))

        def smooth(name: str) -> Array:
            return scaled_to_data(problem, make_start(name, blurred, rng, halted, whitened=True)[0])

        own: list[Callable[[], Array]] = [
            partial(flat_start, problem),
            partial(smooth, "exponential"),
            partial(make_start, "optimal", problem, rng, halted),
            partial(smooth, "random"),
        ]
        return own if given is None else [given.copy, *own]

    def _first_path(self, split: RowSplit, z: Array) -> _Stage:
        """Decides whether there are outliers. What a strong prior smooths away looks like them too, so they
        count only if leaving them out predicts far better."""
        start = Fit.of(split.rest, z)
        if self.spec.noise is not None:
            return self.path(split, start)
        robust = replace(self.spec, noise=AMPLITUDE_NOISE)
        self.spec = plain = replace(robust, finds_outliers=False)
        found = self.path(split, start)
        if found.residual < thresholds.CLOSE_PREDICTION or self.runner.halted():
            return found
        self.spec, strongest = robust, float(self._schedule()[0])
        strays = self._remodelled(self._stage(start, strongest), strongest).problem.outliers
        if strays is not None and (other := self.path(split, start)).residual < 0.7 * found.residual:
            return other
        self.spec = plain
        return found

    def _schedule(self) -> Array:
        first, given = self._strengths()
        if given is None:
            return first * self._FALL ** np.arange(self._STAGES)
        stages = np.clip(math.ceil(math.log(given / first, self._FALL)), 0, self._STAGES)
        return np.geomspace(given, max(first, given), stages + 1)[::-1]

    def path(self, split: Split, fit: Fit) -> _Stage:
        """Its best stage, or its last if the strength was given."""
        best, worse, given = None, 0, self._strengths()[1]
        for strength in self._schedule().tolist():
            fit = self._stage(fit, strength)
            if best is None or fit.outcome.residual[0] > thresholds.NOT_OVERFITTED * best.residual:
                fit = self._remodelled(fit, strength)
            stage = _Stage(fit, split.predict(fit.problem, fit.z), strength)
            best, worse = (
                (stage, 0) if best is None or given or stage.residual < best.residual else (best, worse + 1)
            )
            lost = stage.residual > max(thresholds.POOR_FIT, 5 * fit.outcome.residual[0]) and not given
            if self.runner.halted() or lost or (worse >= 2 and best.residual < thresholds.POOR_FIT):
                break
        assert best is not None
        return best

    def _remodelled(self, fit: Fit, strength: float) -> Fit:
        """The light that a strong prior takes out of z would pass for a background, so only those
        parameters are fitted that the user names."""
        if not self.spec.explicit or fit.problem.map.self_calibrating:
            return fit
        held = fit.at(replace(fit.problem, regulariser=Ray(fit.z)))
        other = choose_model(self.runner, held, replace(self.spec, finds_parameters=False))
        if other is held:
            return fit
        return self._stage(other.at(replace(other.problem, regulariser=None)), strength)


@dataclass
class VariationSearch(StrengthSearch):
    prior: TotalVariation
    _FALL, _STAGES = 0.5, 14

    @property
    def _shape(self) -> tuple[int, ...]:
        return super()._shape if self.problem.map.self_calibrating else self.prior.shape or super()._shape

    def _strengths(self) -> tuple[float, float | None]:
        return 1.2, self.prior.strength

    def _penalty(self, strength: float) -> Variation:
        return Variation(strength, self._shape, self.problem.map.kernels)

    def _roughness(self, z: Array) -> float:
        return float(self._penalty(1.0).penalised(z, np.zeros(1), z)[0][0])

    @cached_property
    def _unprojected(self) -> Geometry:
        geometry = self.problem.geometry
        return Geometry(geometry.map, geometry.scale, Constraints(geometry.constraints.supports))

    def _stage(self, fit: Fit, strength: float) -> Fit:
        penalised = replace(fit.problem, regulariser=self._penalty(strength))
        z = fit.z
        if penalised.nonlinear:  # a projection rules out L-BFGS, and without it the descent is slow
            free = replace(penalised, geometry=self._unprojected)
            z = feasible(penalised, self.runner.descend(descent_for(free, precision=0), free, z, 40).z)
        found = refit(self.runner, fit.at(penalised, z), 40, precision=0)
        return Fit(replace(found.problem, regulariser=None), found.outcome)


@dataclass
class DenoiserSearch(StrengthSearch):
    prior: Denoiser
    _FALL, _STAGES = 0.6, 16

    def _strengths(self) -> tuple[float, float | None]:
        return float(
            self.problem.unit[0]
        ) * self.setup.factor / self.problem.unknowns**0.5, self.prior.strength

    @cached_property
    def _step(self) -> float:
        """The inverse of the largest curvature."""
        problem, runner = self.problem, self.runner
        guess = problem.restrict(gaussian(runner.rng, (1, problem.map.n), problem.map.dtype))
        top = leading_eigenvector(lambda z: problem.adjoint(problem.forward(z)), guess, 8, runner.halted)
        return float(ratio(1, inner(top, problem.adjoint(problem.forward(top))), 1.0)[0])

    def _denoised(self, unit: Array, strength: float, z: Array) -> Array:
        checked = Constraints(functions=(lambda x: self.prior.function(x, strength),))
        return self.setup.edited(
            self.problem.map, unit, z, partial(checked.apply_functions, argument="prior")
        )

    def _roughness(self, z: Array) -> float:
        return float(norm(self._denoised(self.problem.unit, self._strengths()[0], z) - z)[0])

    def _stage(self, fit: Fit, strength: float) -> Fit:
        problem, denoise = fit.problem, partial(self._denoised, fit.problem.unit, strength)
        step = self._step / (problem.model.noise.power / 2) ** 2
        found = self.runner.descend(Denoising(denoise, step), problem, fit.z, 25)
        if not norm(found.z)[0] > 0.1 * norm(fit.z)[0]:  # too strong; from 0 no gradient would lead back
            return fit
        if not problem.model.fitted:
            return Fit(problem, found)
        held = refit(self.runner, Fit(replace(problem, regulariser=Ray(found.z)), found), 20)
        return Fit(replace(held.problem, regulariser=None), held.outcome)
