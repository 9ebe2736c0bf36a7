"""What is known of every signal so far, in the user's units."""

from collections import Counter
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.machine import require_memory
from .._base.status import STATUS_DTYPE, Status, succeeded
from .._instruments.setup import Report, Setup
from .._model.noise import AMPLITUDE_NOISE, Noise
from .._model.parameters import Parameter
from .._model.problem import Problem
from .._result import FittedModel
from .._verdict import findings
from .._verdict.checks import CHECKS
from .._verdict.judge import NO_DOUBT, Verdict
from .._verdict.messages import Messenger


class Answers:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._map, self._data, signals = setup, setup.given, setup.data, setup.data.signals
        require_memory(signals * self._map.n * self._map.dtype.itemsize, "x")
        self.x = np.zeros((signals, *self._map.input_shape), self._map.dtype)
        self.residual, self.misfit, self.error = np.ones(signals), np.ones(signals), np.full(signals, np.nan)
        self.status = np.full(signals, Status.LIMIT, STATUS_DTYPE)
        self.doubt = np.full(signals, NO_DOUBT)
        self.checks = np.full((len(CHECKS), signals), None)
        self.ample = np.zeros(signals, bool)  # more measurements would not help
        self.untouched = self.iterations = 0  # the most of any signal
        self.fitted: dict[Parameter, Array] = {}
        self.flags: Array | None = None  # (signals, m): the outliers
        self.reference: Array | None = None
        self.noises: Counter[Noise] = Counter()
        self.saturated = False
        self.clipped = np.ones(signals, bool)  # negative intensities count as 0
        self._report = Report(self.x, None)  # the latest, for what only a lone signal has
        self._terms: dict[str, str] = {}

    def _with(self, x: Array, problem: Problem, part: Array) -> Array:
        if len(part) == len(x):  # and then it may have another shape than A had
            return part
        x[problem.index] = part
        return x

    def put(self, problem: Problem, z: Array) -> None:
        self.x = self._with(self.x, problem, self._setup.image(problem, z))

    def current(self, problem: Problem, z: Array) -> Array:
        """x as the user sees it, with these signals in it."""
        return self._shaped(self._with(self.x.copy(), problem, self._setup.image(problem, z)))

    def record(self, problem: Problem, verdict: Verdict, plain: Problem, iterations: int) -> None:
        """`plain` holds the same signals as they were before a model was chosen."""
        index, report = problem.index, self._setup.report(problem, verdict.z)
        self.x, self._report, self._terms = self._with(self.x, problem, report.x), report, verdict.terms
        self.status[index], self.doubt[index] = verdict.status, verdict.doubt
        self.error[index], self.checks[:, index] = verdict.error, verdict.checks
        self.residual[index] = self.misfit[index] = verdict.residual
        self.ample[index] = problem.good >= 4 * problem.freedom()
        self.untouched = max(self.untouched, int(verdict.untouched.max()))
        self.iterations = max(self.iterations, iterations)
        if report.reference is not None:
            self.reference = np.zeros(len(self.x)) if self.reference is None else self.reference
            self.reference[index] = report.reference
        if report.outliers is not None:
            self.flags = np.zeros((len(self.x), self._map.m), bool) if self.flags is None else self.flags
            self.flags[index] = report.outliers
        if problem.is_modelled or problem.geometry is not plain.geometry or report.reference is not None:
            self.residual[index] = self._setup.plain_residual(problem, verdict.z, plain)
            self._record_model(problem, verdict.z)

    def _record_model(self, problem: Problem, z: Array) -> None:
        index, model = problem.index, problem.model
        if model.shift.any() or (problem.outliers is not None and problem.map.self_calibrating):
            unshifted = problem.with_model(shift=0 * model.shift)
            self.misfit[index] = unshifted.residual(z) / np.sqrt(unshifted.mean_square())
        self.clipped[index] = problem.streams or not model.noise.on_intensities
        self.noises[model.noise] += problem.signals
        self.saturated |= bool(np.isfinite(model.ceiling).any())
        for parameter in model.fitted:
            if (values := parameter.reported(problem)) is not None and parameter.shared:
                self.fitted[parameter] = values
            elif values is not None:
                self.fitted.setdefault(parameter, np.zeros(len(self.x)))[index] = values

    def fields(self, messenger: Messenger) -> dict[str, Any]:
        """Of the result. Every rank must call it."""
        x = self._map.ranks.common(self.x.reshape(len(self.x), -1)).reshape(self.x.shape)
        noise = self._setup.spec.noise or max(
            self.noises, key=self.noises.__getitem__, default=AMPLITUDE_NOISE
        )
        each = {
            name: self.per_signal(getattr(self, name)) for name in ("status", "residual", "misfit", "error")
        }
        return each | {
            "x": self._shaped(x),
            "success": self.per_signal(succeeded(self.status)),
            "message": self._message(messenger, noise),
            "iterations": self.iterations,
            "outliers": None if self.flags is None else self.flags.T.reshape(self._data.shape),
            "model": self._model(noise),
            "checks": {
                check.name: self.per_signal(row) for check, row in zip(CHECKS, self.checks, strict=True)
            },
        }

    def _message(self, messenger: Messenger, noise: Noise) -> str:
        verdict = messenger.compose(
            self.status, self.doubt, self.misfit, self.ample, self.untouched, self._terms
        )
        parts = self._report.parts + [
            each.words(value, self._data.intensity) for each, value in self.fitted.items()
        ]
        if self.reference is not None:
            parts.append(f"a reference with an amplitude of {np.median(self.reference):.3g}")
        found = [
            *findings.of_model(parts, noise, self.saturated),
            findings.of_outliers(self.flags, self._map),
        ]
        return " ".join(filter(None, [verdict, *self._report.notes, *found]))

    def _shaped(self, x: Array) -> Array:
        return np.moveaxis(x, 0, -1) if self._data.many else np.ascontiguousarray(x[0])

    def per_signal(self, values: Array) -> Any:
        return values if self._data.many else values.item(0)

    def _model(self, noise: Noise) -> FittedModel:
        """Parameters of one name add up."""
        values = dict(self._report.fields)
        for parameter, value in self.fitted.items():
            value = value if parameter.shared else self.per_signal(value)
            values[parameter.name] = values[parameter.name] + value if parameter.name in values else value
        if self.reference is not None:
            values["reference"] = self.per_signal(self.reference)
        robust = self._setup.spec.robust or (self._setup.spec.noise is None and self.flags is not None)
        name = "robust" if robust and noise is AMPLITUDE_NOISE else noise.name
        return FittedModel(noise=name, **values, _intensities=self._data.intensity)
