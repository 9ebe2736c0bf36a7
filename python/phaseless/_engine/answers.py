"""What is known of every signal so far, in the user's units."""

from collections import Counter
from typing import Any

import numpy as np

from .._base.arrays import Array, phase, ratio, scaled
from .._base.status import STATUS_DTYPE, Status, succeeded
from .._maps import LinearMap
from .._model.measurements import Measurements
from .._model.parameters import Parameter
from .._model.problem import Problem
from .._result import FittedModel
from .._verdict import findings
from .._verdict.judge import NO_DOUBT, Verdict
from .._verdict.messages import Messenger


class Answers:
    def __init__(self, linear_map: LinearMap, data: Measurements, reference_entry: float | None) -> None:
        """`linear_map` is the user's A. A reference is one more unknown, behind a column of that entry."""
        self._map, self._data, self._reference_entry = linear_map, data, reference_entry
        signals = data.signals
        self.x = np.zeros((signals, linear_map.n + (reference_entry is not None)), linear_map.dtype)
        self.residual, self.misfit, self.error = np.ones(signals), np.ones(signals), np.full(signals, np.nan)
        self.status = np.full(signals, Status.LIMIT, STATUS_DTYPE)
        self.doubt = np.full(signals, NO_DOUBT)
        self.ample = np.zeros(signals, bool)  # more measurements would not help
        self.untouched = self.iterations = 0  # the most of any signal
        self.fitted: dict[Parameter, Array] = {}
        self.flags: Array | None = None  # (signals, m): the outliers
        self.noises: Counter[str] = Counter()
        self.choices: list[float] = []  # of a prior's strength or number of nonzeros
        self.saturated = False
        self.clipped = np.ones(signals, bool)  # negative intensities count as 0

    def put(self, problem: Problem, z: Array) -> None:
        self.x[problem.index] = scaled(problem.unit, z)

    def current(self, problem: Problem, z: Array) -> Array:
        """x as the user sees it, with these signals in it."""
        x = self.x.copy()
        x[problem.index] = scaled(problem.unit, z)
        return self.shaped(x)

    def record(self, problem: Problem, verdict: Verdict, plain: Problem, iterations: int) -> None:
        """`plain` holds the same signals as they were before a model was chosen."""
        index = problem.index
        self.put(problem, verdict.z)
        self.status[index], self.doubt[index], self.error[index] = (
            verdict.status,
            verdict.doubt,
            verdict.error,
        )
        self.residual[index] = self.misfit[index] = verdict.residual
        self.ample[index] = problem.good >= 4 * problem.freedom()
        self.untouched = max(self.untouched, int(verdict.untouched.max()))
        self.iterations = max(self.iterations, iterations)
        if problem.is_modelled or problem.geometry is not plain.geometry or self._reference_entry:
            self._record_model(problem, verdict.z, plain)

    def _record_model(self, problem: Problem, z: Array, plain: Problem) -> None:
        index, model = problem.index, problem.model
        alone = scaled(ratio(problem.unit, plain.unit), z)
        alone[:, self._map.n :] = 0
        self.residual[index] = plain.residual(alone)
        if model.shift.any():
            unshifted = problem.with_model(shift=0 * model.shift)
            self.misfit[index] = unshifted.residual(z) / np.sqrt(unshifted.mean_square())
        self.clipped[index] = model.noise == "amplitude"
        self.noises[model.noise] += problem.signals
        self.saturated |= bool(np.isfinite(model.ceiling).any())
        for parameter in model.fitted:
            if parameter.shared:
                self.fitted[parameter] = parameter.reported(problem)
            else:
                self.fitted.setdefault(parameter, np.zeros(len(self.x)))[index] = parameter.reported(problem)
        if problem.outliers is not None:
            if self.flags is None:
                self.flags = np.zeros((len(self.x), self._map.m), bool)
            self.flags[index] = problem.outliers

    def fields(self, messenger: Messenger, wished_noise: str) -> dict[str, Any]:
        """Of the result. Every rank must call it."""
        self.x = self._map.ranks.common(self.x)
        if self._reference_entry:  # which is real and positive, and so fixes the global phase
            self.x = scaled(phase(self.x[:, -1]).conj(), self.x)
        model = self.model(wished_noise)
        each = {
            name: self.per_signal(getattr(self, name)) for name in ("status", "residual", "misfit", "error")
        }
        return each | {
            "x": self.shaped(self.x),
            "success": self.per_signal(succeeded(self.status)),
            "message": self._message(messenger, model),
            "iterations": self.iterations,
            "outliers": self.outliers(),
            "model": model,
        }

    def _message(self, messenger: Messenger, model: FittedModel) -> str:
        verdict = messenger.compose(self.status, self.doubt, self.misfit, self.ample, self.untouched)
        parts = [each.words(value, messenger.intensity) for each, value in self.fitted.items()]
        if model.reference is not None:
            parts.append(f"a reference with an amplitude of {np.median(model.reference):.3g}")
        found = findings.of_model(parts, model.noise, self.saturated)
        return " ".join(filter(None, [verdict, *found, findings.of_outliers(self.flags, self._map)]))

    def reference(self) -> Array | None:
        return abs(self.x[:, -1]) * self._reference_entry if self._reference_entry else None

    def shaped(self, x: Array) -> Array:
        x, shape = x[:, : self._map.n], self._map.input_shape
        return x.T.reshape(*shape, -1) if self._data.many else x.reshape(shape)

    def per_signal(self, values: Array) -> Any:
        return values if self._data.many else values[0].item()

    def outliers(self) -> Array | None:
        return None if self.flags is None else self.flags.T.reshape(self._data.shape)

    def model(self, wished_noise: str) -> FittedModel:
        """Parameters of one name add up."""
        values: dict[str, Any] = {}
        for parameter, value in self.fitted.items():
            value = value if parameter.shared else self.per_signal(value)
            values[parameter.name] = values[parameter.name] + value if parameter.name in values else value
        if (reference := self.reference()) is not None:
            values["reference"] = self.per_signal(reference)
        found = max(self.noises, key=self.noises.__getitem__) if self.noises.total() else "amplitude"
        found = "robust" if found == "amplitude" and self.flags is not None else found
        noise = found if wished_noise == "auto" else wished_noise
        return FittedModel(noise=noise, **values, _intensities=self._data.intensity)
