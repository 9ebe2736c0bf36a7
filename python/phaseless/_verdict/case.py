"""An answer under examination: what every check may ask about it, each thing worked out once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps

import numpy as np

from .._base import thresholds
from .._base.arrays import Array
from .._base.status import Status
from .._maps.structure import Structure
from .._model.problem import Problem
from .._model.residuals import Residuals
from .._model.split import Prediction
from ..methods._base import Runner
from .unexplained import Unexplained, unexplained


class Evidence:
    """What the search under a prior has found out about a lone signal. A doubt is True, or its own words."""

    # The search has its own model of the data, so counting pixels and residuals says nothing.
    own_model = False

    @cached_property
    def error(self) -> float:
        """Relative, if none of the residual is noise."""
        raise NotImplementedError

    def disobeyed(self, case: "Case") -> bool | str:
        """Whether x does not obey the prior, for all that the data show."""
        raise NotImplementedError

    def hides_errors(self, case: "Case") -> bool | str:
        """Whether another x nearby could obey it too, and fit."""
        raise NotImplementedError

    def has_twin(self, case: "Case") -> bool | str:
        raise NotImplementedError


@dataclass(frozen=True)
class Case:
    """Arrays have one entry or row for each signal."""

    problem: Problem
    z: Array
    residual: Array
    status: Array
    determined: Array  # a tracer that died quickly has shown that the data pin z down
    error: Array  # the estimate, or NaN
    touched: Array  # the unknowns that some good measurement depends on
    measurements: Array  # the good ones that differ
    intensity: bool  # whether the user called y intensities
    runner: Runner  # for further descents, out of the user's sight
    known_residuals: Residuals | None = None
    evidence: Evidence | None = None
    prediction: Prediction | None = None  # of data that were held out
    peers: bool = False  # the signals have like residuals, so that a sample may speak for all
    terms: dict[str, str] = field(default_factory=dict)  # what a check has found, for its words

    @property
    def leans_on_prior(self) -> bool:
        """Whether the data alone would not safely determine x."""
        problem = self.problem
        return self.evidence is not None and bool(
            self.evidence.own_model
            or self.measurements[0] < 2 * problem.freedom()
            or problem.map.non_uniqueness
        )

    @cached_property
    def residuals(self) -> Residuals:
        return self.known_residuals or Residuals(self.problem, self.z)

    @cached_property
    def unexplained(self) -> Unexplained:
        """Of the fits that are confirmed. Through a random A, only a large residual can hide anything."""
        asked = (self.status == Status.FITTED) & self.lit & (self.evidence is None)
        if asked.any() and self.residual[asked].max() < thresholds.SUSPECT_MODE:
            asked &= not self.problem.map.scrambles
        # Where halves of a dim scan agree, the rest is noise, though an electron may light several pixels.
        asked &= not (self.prediction and self.prediction.agreement >= thresholds.HALVES_AGREE)
        size, error = np.zeros((2, len(asked)))
        if not asked.any():
            return Unexplained(size, error)
        part = self.take(asked)
        found = unexplained(self.runner, part.problem, part.z, part.residuals)
        size[asked], error[asked] = found.size, found.error
        return found._replace(size=size, error=error)

    @property
    def noise_error(self) -> Array:
        """The part of `error` that would be there if the model were right."""
        return np.sqrt(np.maximum(self.error**2 - self.unexplained.error**2, 0))

    @cached_property
    def unknowns(self) -> Array:
        return np.minimum(np.count_nonzero(self.touched, axis=1), self.problem.map.rank)

    @cached_property
    def lit(self) -> Array:
        """Where y is all 0 the problem is linear, and most doubts do not arise."""
        return self.problem.unit > 0

    def take(self, which: Array) -> "Case":
        if which.all():
            return self
        arrays = {
            name: getattr(self, name)[which]
            for name in self.__dataclass_fields__
            if isinstance(getattr(self, name), np.ndarray)
        }
        part = replace(self, problem=self.problem.take(which), known_residuals=None, **arrays)
        if known := vars(self).get("unexplained"):
            vars(part)["unexplained"] = known._replace(size=known.size[which], error=known.error[which])
        return part

    def where(self, which: Array, test: Callable[["Case"], Array]) -> Array:
        """The test's answer for the marked signals, and 0 for the rest, at no cost."""
        answer, count = np.zeros(len(which)), np.count_nonzero(which)
        if count == len(which):
            answer[:] = test(self)
        elif count:
            answer[which] = test(self.take(which))
        return answer

    def by_representative(self, test: Callable[["Case"], Array]) -> Array:
        """Through the same rows of a random A, if one signal is determined then all are. A dark one says
        least."""
        problem = self.problem
        if problem.signals > 1 and problem.map.structure is not Structure.PATTERNED and problem.same_rows():
            representative = np.arange(problem.signals) == np.argmax(self.lit.astype(int) + self.determined)
            if not test(self.take(representative)).any():
                return np.zeros(problem.signals)
        return test(self)


def first_on_a_sample(test: Callable[[Case], Array]) -> Callable[[Case], Array]:
    """For a costly test. Peers all pass if those with the largest errors do, a typical one, and the best."""

    @wraps(test)
    def sampled(case: Case) -> Array:
        count = len(case.z)
        if case.peers and count > 4:
            sample = np.isin(np.arange(count), np.argsort(case.error)[[0, count // 2, -2, -1]])
            if not test(case.take(sample)).any():
                return np.zeros(count)
        return test(case)

    return sampled
