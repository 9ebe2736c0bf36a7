"""What is known of every signal so far, in the user's units."""

from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.machine import require_memory
from .._base.status import STATUS_DTYPE, Status, succeeded
from .._instruments.setup import Report, Setup
from .._model.noise import AMPLITUDE_NOISE, READ_NOISE, SHOT_NOISE, Noise
from .._model.parameters import BACKGROUND, GAIN, Parameter
from .._model.problem import Problem
from .._model.readout_terms import BLUR, GAMMA
from .._result import FittedModel, Result
from .._verdict import findings
from .._verdict.checks import CHECKS
from .._verdict.judge import NO_DOUBT, Verdict
from .._verdict.messages import Messenger
from .fingerprints import fingerprints, notes_in, sizes_of

_NOISES = (AMPLITUDE_NOISE, SHOT_NOISE, READ_NOISE)
_UNMODELLED, _SATURATED, _EXACT = len(_NOISES), 4, 8  # as notes in a fingerprint


class Answers:
    """A checkpoint keeps every public array, so each must have a first axis that counts the signals."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._map, self._data, signals = setup, setup.given, setup.data, setup.data.signals
        require_memory(signals * self._map.n * self._map.dtype.itemsize, "x")
        self.x = np.zeros((signals, *self._map.input_shape), self._map.dtype)
        self.residual, self.misfit, self.error = np.ones(signals), np.ones(signals), np.full(signals, np.nan)
        self.status = np.full(signals, Status.LIMIT, STATUS_DTYPE)
        self.doubt = np.full(signals, NO_DOUBT, np.int16)
        self.checks = np.full((signals, len(CHECKS)), None)
        self.ample = np.zeros(signals, bool)  # more measurements would not help
        self.untouched = self.iterations = 0  # the most of any signal
        self.fitted: dict[Parameter, Array] = {}
        self.flags: Array | None = None  # (signals, m): the outliers
        self.reference: Array | None = None
        self.noise = np.full(signals, _UNMODELLED, np.int8)  # its place in _NOISES
        self.saturated, self.finished = np.zeros(signals, bool), np.zeros(signals, bool)
        self.size = np.zeros(signals)  # of y
        self.choice = np.full(signals, np.nan)  # of a prior's strength or number of nonzeros
        self.clipped = np.ones(signals, bool)  # negative intensities count as 0
        self._report = Report(self.x, None)  # the latest, for what only a lone signal has
        self._terms: dict[str, str] = {}
        self._parameters = {
            each.name: each for each in (BACKGROUND, GAIN, BLUR, GAMMA, *setup.spec.parameters)
        }

    def _with(self, x: Array, problem: Problem, part: Array) -> Array:
        if len(part) == len(x):  # and then it may have another shape than A had
            return part if self._setup.map.self_calibrating else part.astype(x.dtype, copy=False)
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
        self.x, self._report = self._with(self.x, problem, report.x), report
        self._terms = self._terms | verdict.terms if self._data.many else verdict.terms
        self.status[index], self.doubt[index] = verdict.status, verdict.doubt
        self.error[index], self.checks[index] = verdict.error, verdict.checks.T
        self.residual[index] = self.misfit[index] = verdict.residual
        self.ample[index], self.size[index] = problem.good >= 4 * problem.freedom(), sizes_of(plain)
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
        self.noise[index], self.saturated[index] = _NOISES.index(model.noise), np.isfinite(model.ceiling)
        for parameter in model.fitted:
            if (values := parameter.reported(problem)) is not None and parameter.shared:
                self.fitted[parameter] = values
            elif values is not None:
                self.fitted.setdefault(parameter, np.zeros(len(self.x)))[index] = values

    def as_plain(self) -> dict[str, Any]:
        """Of the signals up to the last that is finished, without their outliers."""
        rows = slice(np.flatnonzero(self.finished)[-1] + 1)
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return {
            "arrays": {name: each[rows] for name, each in arrays.items() if name != "flags"},
            "fitted": {each.name: values for each, values in self.fitted.items()},
            "untouched": self.untouched,
            "terms": self._terms,
        }

    def restore(self, saved: dict[str, Any], flags: Array | None) -> None:
        """The finished signals of `as_plain`."""
        rows = np.flatnonzero(saved["arrays"]["finished"])
        for name, values in saved["arrays"].items():
            if getattr(self, name) is None:
                setattr(self, name, np.zeros(len(self.x)))
            getattr(self, name)[rows] = values[rows]
        if flags is not None and self._map.ranks.sum(np.count_nonzero(flags[rows])):
            self.flags = flags & self.finished[:, None]
        for name, values in saved["fitted"].items():
            parameter = self._parameters[name]
            self.fitted[parameter] = values if parameter.shared else np.where(self.finished, values, 0)
        self.untouched, self._terms = saved["untouched"], saved["terms"]

    def adopt(self, earlier: Result, which: Array, sizes: Array) -> None:
        """These signals of a result with the same data and settings, which has solved them."""
        count, model, notes = len(self.x), earlier.model, notes_in(np.ravel(earlier._fingerprint))
        noise = notes % _SATURATED
        arrays = {name: np.ravel(getattr(earlier, name)) for name in ("residual", "misfit", "error")}
        arrays |= {
            "x": np.reshape(earlier.x, (-1, count)).T.reshape(self.x.shape),
            "checks": np.array([np.ravel(earlier.checks[check.name]) for check in CHECKS], object).T,
            "noise": noise,
            "saturated": notes & _SATURATED > 0,
            "status": np.where(notes & _EXACT, Status.EXACT, Status.FITTED),
            "clipped": ~np.isin(noise, [k for k, each in enumerate(_NOISES) if each.on_intensities]),
            "size": sizes,
            "finished": which,
        } | ({} if model.reference is None else {"reference": np.ravel(model.reference)})
        values = {name: getattr(model, name) for name in self._parameters}
        fitted = {name: np.ravel(each).copy() for name, each in values.items() if each is not None}
        flags = None if earlier.outliers is None else earlier.outliers.reshape(-1, count).T
        self.restore({"arrays": arrays, "fitted": fitted, "untouched": 0, "terms": {}}, flags)

    def _fingerprint(self, settings: tuple[Any, ...]) -> Any:
        """Of each success, unless `adopt` could not bring back all that is said of it. An exact fit of the
        plain model needs none, as it shows itself."""
        exact = self.status == Status.EXACT
        worth = (self.status == Status.FITTED) | exact & (self.noise != _UNMODELLED)
        simple = all(self._parameters.get(each.name) is each for each in self.fitted) and not self.untouched
        simple &= self.fitted.keys().isdisjoint((BLUR, GAMMA))
        if not (worth.any() and simple) or self._report.fields or self._setup.map.self_calibrating:
            return self.per_signal(np.zeros(len(worth), np.int64))
        notes = self.noise + _SATURATED * self.saturated + _EXACT * exact
        return self.per_signal(worth * fingerprints(settings, self.size, notes))

    def fields(self, messenger: Messenger, settings: tuple[Any, ...]) -> dict[str, Any]:
        """Of the result. Every rank must call it."""
        x = self._map.ranks.common(self.x.reshape(len(self.x), -1)).reshape(self.x.shape)
        noise = self._setup.spec.noise or _NOISES[np.bincount(self.noise)[:_UNMODELLED].argmax()]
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
                check.name: self.per_signal(row) for check, row in zip(CHECKS, self.checks.T, strict=True)
            },
            "_fingerprint": self._fingerprint(settings),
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
            *findings.of_model(parts, noise, bool(self.saturated.any())),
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
            for name, each in parameter.fields(value if parameter.shared else self.per_signal(value)).items():
                values[name] = values[name] + each if name in values else each
        if self.reference is not None:
            values["reference"] = self.per_signal(self.reference)
        robust = self._setup.spec.robust or (self._setup.spec.noise is None and self.flags is not None)
        name = "robust" if robust and noise is AMPLITUDE_NOISE else noise.name
        return FittedModel(noise=name, **values, _intensities=self._data.intensity)
