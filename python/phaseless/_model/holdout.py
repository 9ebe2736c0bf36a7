"""Measurements that are kept out of a fit, to test what it predicts."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, Rng, private_rng, scaled
from .._base.statistics import MAD, medians
from .problem import Problem

_SHARE, _ENOUGH = 0.05, 24
_STRAY = 6.0  # deviations


@dataclass(frozen=True)
class Holdout:
    """Of a lone signal."""

    whole: Problem
    held: Array  # marks this rank's

    @classmethod
    def drawn(cls, problem: Problem, rng: Rng) -> "Holdout":
        count = float(problem.good[0])
        wanted = min(max(_SHARE * count, _ENOUGH), count / 4)
        good = np.flatnonzero(~np.isnan(problem.y[0]))
        held = np.zeros(problem.y.shape, bool)
        held[0, private_rng(rng).permutation(good)[: round(wanted * len(good) / count)]] = True
        return cls(problem, held)

    @property
    def rest(self) -> Problem:
        return self._with_rows(self.whole, ~self.held)

    def predicted(self, fitted: Problem, z: Array) -> Problem:
        """The held measurements under the model that was fitted to the rest. If that has outliers, so may
        they."""
        problem = self._with_rows(fitted, self.held)
        if fitted.outliers is None:
            return problem
        gain, background = problem.gain_and_background(slice(0, problem.map.m))
        predicted = np.sqrt(np.maximum(gain * np.abs(problem.forward(z)) ** 2 + background, 0))
        gaps = np.abs(predicted - np.maximum(problem.measured[:, :], 0))
        everyone = problem.map.ranks.join(gaps)
        return problem.leaving_out(gaps > _STRAY * MAD * medians(everyone, ~np.isnan(everyone))[0])

    def put_back(self, fitted: Problem, z: Array) -> Problem:
        """All measurements, under that model."""
        whole, strays = self._with_rows(fitted, np.True_), self.predicted(fitted, z).outliers
        return whole if strays is None else whole.leaving_out(strays | fitted.outliers)

    def _with_rows(self, fitted: Problem, rows: Array | np.bool_) -> Problem:
        y = np.where(rows, scaled(self.whole.unit / fitted.unit, self.whole.measured[:, :]), np.nan)
        good = fitted.map.ranks.sum(np.count_nonzero(~np.isnan(y), axis=1))
        return replace(fitted, measured=y, good=good, outliers=None).leaving_out(None)
