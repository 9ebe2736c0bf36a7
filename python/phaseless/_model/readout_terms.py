"""The detector's blur and its gamma, as parameters that all signals share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio
from .._maps.readout import Readout, spread_of, width_of
from .parameters import Information, Parameter, Pass
from .problem import Problem

_BOUNDS = 0.2, 5.0  # of gamma in a descent
_SLABS = 4  # of the data, that give a curvature


def _readout(problem: Problem) -> Readout:
    return problem.model.readout or Readout()


def _with(problem: Problem, **changes: Any) -> Problem:
    readout = replace(_readout(problem), **changes)
    return problem.with_model(readout=None if readout.spread is None and readout.gamma is None else readout)


class _Term(Parameter):
    @abstractmethod
    def slopes(self, problem: Problem, light: Array) -> Array:
        """Of this light, which is shaped (signals, exposures, *frame), by the term."""

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return found.tallies.by_part[self.name]

    def curvature(self, problem: Problem, information: Information) -> Array:
        """The data stand in for the predictions."""
        model, slabs, totals = problem.model, problem.slabs(), np.zeros(2)
        for rows in slabs[:: -(-len(slabs) // _SLABS)]:
            y = problem.data[:, rows]
            measured = np.fmax(y**2 - model.shift.astype(y.dtype)[:, None], 0)
            light = np.maximum(measured - problem.gain_and_background(rows)[1], 0)
            squares = self.slopes(problem, problem.map.as_frames(light)).reshape(y.shape) ** 2
            weights, good = model.curvature(measured, np.full(len(y), 0.01)), ~np.isnan(y)
            totals += np.sum(weights * squares, where=good), np.count_nonzero(good)
        return np.full((1, 1), ratio(*problem.map.ranks.sum(totals)) * problem.good.sum())


class Blur(_Term):
    """A Gaussian, along each axis of a frame. Partial coherence has the same effect."""

    name = "blur"

    def read(self, problem: Problem) -> Array:
        return np.full((1, 1), _readout(problem).spread or 0.0)

    def write(self, problem: Problem, values: Array) -> Problem:
        return _with(problem, spread=max(values.item(), 0.0))

    def cleared(self, problem: Problem) -> Problem:
        return _with(problem, spread=None)

    def slopes(self, problem: Problem, light: Array) -> Array:
        return _readout(problem).by_spread(light)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        """No detector sharpens."""
        slope = super().gradient(problem, found)
        return slope if self.is_physical(problem) else np.minimum(slope, 0)

    def is_physical(self, problem: Problem) -> bool:
        return self.read(problem).item() > 0

    def reported(self, problem: Problem) -> Array:
        return np.array([width_of(self.read(problem).item())])

    def fields(self, reported: Array) -> dict[str, Any]:
        return {"blur": reported.item(), "_sampled_blur": True}

    def recalled(self, problem: Problem, reported: Array) -> Problem:
        return _with(problem, spread=spread_of(reported.item()))

    def words(self, reported: Array, counts: bool) -> str:
        return f"a blur of {reported.item():.2g} pixels, by the detector or by partial coherence"


class Gamma(_Term):
    """Its pivot is a typical intensity, so that x keeps about the size that it has without."""

    name = "gamma"

    def read(self, problem: Problem) -> Array:
        return np.log(np.full((1, 1), problem.model.gamma))

    def write(self, problem: Problem, values: Array) -> Problem:
        gamma = float(np.exp(np.clip(values.item(), *np.log(_BOUNDS))))
        return _with(problem, gamma=gamma, pivot=self._pivot(problem))

    def _pivot(self, problem: Problem) -> float:
        if _readout(problem).gamma is not None:
            return _readout(problem).pivot
        light = np.clip(1 - problem.model.level, 0.01, 1) * problem.intensity_unit
        return float(np.median(light[light > 0])) if light.any() else 1.0

    def cleared(self, problem: Problem) -> Problem:
        return _with(problem, gamma=None)

    def slopes(self, problem: Problem, light: Array) -> Array:
        return light * Readout(pivot=self._pivot(problem)).levels(light, problem.intensity_unit)

    def is_physical(self, problem: Problem) -> bool:
        """A gamma of a half, or of 2, is more likely y in the wrong power, which the user has to know."""
        gamma, (low, high) = problem.model.gamma, thresholds.ROOT_GAMMAS
        return thresholds.GAMMAS[0] < gamma < thresholds.GAMMAS[1] and not low < gamma < high

    def reported(self, problem: Problem) -> Array:
        return np.array([problem.model.gamma, self._pivot(problem)])

    def fields(self, reported: Array) -> dict[str, Any]:
        return {"gamma": float(reported[0]), "pivot": float(reported[1])}

    def recalled(self, problem: Problem, reported: Array) -> Problem:
        return _with(problem, **self.fields(reported))

    def words(self, reported: Array, counts: bool) -> str:
        return f"a gamma of {reported[0]:.3g}"


BLUR, GAMMA = Blur(), Gamma()
