"""Measurements that are kept out of a fit, to test what it predicts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, Rng, private_rng, ratio, scaled
from .._base.ranks import Ranks
from .._base.statistics import MAD, medians
from .problem import Problem

_SHARE, _ENOUGH = 0.05, 24
_STRAY = 6.0  # deviations


@dataclass(frozen=True)
class Prediction:
    """Relative residuals of the held-out amplitudes."""

    residual: float
    baseline: float  # without any x
    significance: float  # of the difference, in standard errors
    unaided: float  # without the few numbers that were fitted to them, such as their positions
    noise: float = 0.0  # what the noise alone leaves, where that is known
    agreement: float = 0.0  # the correlation of the images from two halves of the data, where it was needed
    words: str = ""
    # Of a scan, with the nearest fitted frame as the baseline: these frames, and those that decided nothing.
    fair: "Prediction | None" = None
    unseen: "Prediction | None" = None
    open: float = 0.0  # the relative change of x that would give the same frames, for all that they show
    unlinked: bool = False  # no descent carries a phase between the parts of x
    strained: bool = False  # the fitted instrument is implausibly far from the user's
    # Why y seems to hold intensities, or "". Only for a fit that `has_wrong_power` cannot repeat itself.
    wrong_power: Callable[[], str] | None = None

    @classmethod
    def of(
        cls, y: Array, predicted: Array, expected: Array, weights: Array | float, ranks: Ranks
    ) -> "Prediction":
        """`expected` is the baseline. All three are 0 where a measurement is missing."""
        squares, before = weights * (predicted - y) ** 2, weights * (expected - y) ** 2
        terms = squares, before, weights * y**2, (before - squares) ** 2
        misfit, baseline, energy, variance = ranks.sum([np.sum(each, dtype=np.float64) for each in terms])
        residual = float(np.sqrt(ratio(np.fmin(misfit, np.inf), energy, np.inf)))
        significance = float(ratio(baseline - misfit, np.sqrt(variance)))
        return cls(residual, float(np.sqrt(ratio(baseline, energy))), significance, residual)

    @property
    def score(self) -> float:
        """The share of the baseline's squared residual that is left."""
        return (self.residual / self.baseline) ** 2 if self.baseline > 0 else 1.0


class Split(ABC):
    """Of a lone signal's data."""

    @abstractmethod
    def predict(self, fitted: Problem, z: Array) -> Prediction: ...

    @abstractmethod
    def put_back(self, fitted: Problem, z: Array) -> Problem:
        """All measurements, under the model that was fitted to the rest."""


class RowSplit(Split):
    """Holds out measurements at random."""

    def __init__(self, whole: Problem, rng: Rng) -> None:
        count = float(whole.good[0])
        wanted = min(max(_SHARE * count, _ENOUGH), count / 4)
        good = np.flatnonzero(~np.isnan(whole.y[0]))
        self._whole, self._held = whole, np.zeros(whole.y.shape, bool)
        self._held[0, private_rng(rng).permutation(good)[: round(wanted * len(good) / count)]] = True
        self.rest = self._with_rows(whole, ~self._held)

    def held(self, fitted: Problem, z: Array) -> tuple[Problem, Array]:
        """The held measurements under the fitted model, and their prediction. If that has outliers, so may
        they."""
        problem = self._with_rows(fitted, self._held)
        predicted = np.hstack([each for _, each in problem.predictions(z)])
        predicted = np.minimum(predicted, np.maximum(problem.y, problem.model.ceiling))
        if fitted.outliers is not None:
            gaps = np.abs(predicted - problem.y)
            everyone = problem.map.ranks.join(gaps)
            problem = problem.leaving_out(gaps > _STRAY * MAD * medians(everyone, ~np.isnan(everyone))[0])
        return problem, predicted

    def predict(self, fitted: Problem, z: Array) -> Prediction:
        problem, predicted = self.held(fitted, z)
        good = ~np.isnan(problem.y)
        y, predicted = np.where(good, [problem.y, predicted], 0)
        return Prediction.of(y, predicted, good * problem.mean(y), 1.0, problem.map.ranks)

    def put_back(self, fitted: Problem, z: Array) -> Problem:
        whole = self._with_rows(fitted, np.True_)
        return (
            whole
            if fitted.outliers is None
            else whole.leaving_out(self.held(fitted, z)[0].outliers | fitted.outliers)
        )

    def _with_rows(self, fitted: Problem, rows: Array | np.bool_) -> Problem:
        y = np.where(rows, scaled(self._whole.unit / fitted.unit, self._whole.measured[:, :]), np.nan)
        good = fitted.map.ranks.sum(np.count_nonzero(~np.isnan(y), axis=1))
        return replace(fitted, measured=y, good=good, outliers=None).leaving_out(None)
