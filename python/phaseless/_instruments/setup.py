"""The way from the user's A and y to a problem, and from a fit back to x. Here, for an A that is known."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array, phase, ratio, scaled
from .._maps import LinearMap
from .._model.constraints import Constraints
from .._model.geometry import Geometry
from .._model.inputs import signal_batch
from .._model.measurements import Measurements
from .._model.modulator import Response, with_reference
from .._model.parameters import BACKGROUND, GAIN, Parameter
from .._model.problem import Problem
from .._model.readout_terms import BLUR, GAMMA
from .._model.spec import ModelSpec
from .._result import FittedModel, Result

_OF_THE_DETECTOR = {each.name: each for each in (BACKGROUND, GAIN, BLUR, GAMMA)}


class Earlier(NamedTuple):
    """The user's start."""

    x: Array
    model: FittedModel


@dataclass
class Report:
    """Some signals' fit in the user's units, with its gauge fixed."""

    x: Array  # a first axis counts the signals
    outliers: Array | None  # (signals, m)
    reference: Array | None = None
    fields: dict[str, Any] = field(default_factory=dict)  # of FittedModel
    parts: list[str] = field(default_factory=list)  # what was fitted
    notes: list[str] = field(default_factory=list)


class Setup:
    factor = 1.0  # x = factor * unit * z, in the field of view
    field_of_view: tuple[Any, ...] = (...,)
    advice = "Check A and the model."  # where held-out data are predicted badly
    with_prior = False  # the pipeline tells
    start: str | Array | None = None  # a name, a batch in the user's units, or None for the method's own
    saved: dict[str, Any] | None = None  # `best_so_far` of an earlier call, from its checkpoint

    def __init__(
        self,
        given: LinearMap,
        data: Measurements,
        constraints: Constraints,
        spec: ModelSpec,
        tol: float | None,
        init: Any,
        memo: dict[Any, Any] | None = None,
    ) -> None:
        """`memo` keeps what is known of A from one solve to the next."""
        self.given = self.map = given  # the user's A, and the one that is fitted
        self.data, self.constraints, self.spec, self._tol = data, constraints, spec, tol
        self.init, self.asked = init, spec  # as they were given
        self._geometry: Geometry | None = None
        self._memo = {} if memo is None else memo
        self._prepare(init)

    def _prepare(self, init: Any) -> None:
        init, self._reference_entry = init.x if isinstance(init, Result | Earlier) else init, 0.0
        named = init is None or isinstance(init, str)
        self.start = init if named else signal_batch("init", init, self.given, self.data.signals)
        if "reference" in self.spec.names:
            if self.given not in self._memo:
                self._memo[self.given] = with_reference(self.given)
            self.map, self._reference_entry = self._memo[self.given]
            self.map.start_over()
            self.map.meter = self.given.meter
            self.constraints = self.constraints.with_one_more_unknown(self.given.input_shape)
            self.start = init if named else np.pad(np.asarray(self.start), [(0, 0), (0, 1)])
        names = (name for name in self.spec.names if name != "reference")  # which is part of the map
        self.spec = replace(self.spec, parameters=tuple(map(self._parameter, names)))

    def add_reference(self) -> None:
        """As if it had been asked for."""
        spec, self._geometry = self.spec, None
        self.spec = replace(spec, names=(*spec.names, "reference"))
        self._prepare(self.init)
        self.spec = self.spec if spec.may_share else self.spec.for_later_chunks()

    def _parameter(self, name: str) -> Parameter:
        if name == "response":
            return Response.of(self.map, "reference" in self.spec.names)
        if name == "gain" and self.data.signals * self.map.pixels < 2:
            raise ValueError(
                'fit names "gain", but each exposure has one measurement, which any gain would '
                "explain; it takes frames, or several signals that share the rows of A"
            )
        if name == "blur" and not self.map.framed:
            raise ValueError('fit names "blur", which needs frames, as a built-in operator has')
        if name not in _OF_THE_DETECTOR:
            raise ValueError(f"fit names {name!r}, which this A does not have")
        return _OF_THE_DETECTOR[name]

    @property
    def tol(self) -> float:
        """Just under the user's, so that rounding x into their units cannot lift the residual above it."""
        wanted = float(self._tol) if self._tol is not None else 1e-5 if self.map.real == np.float32 else 1e-10
        return max(wanted - 2 * self.map.eps, wanted / 2)

    def problem(self, chunk: slice, exact_scale: bool) -> Problem:
        """Of these signals, under the plain model."""
        y = self.data.for_solving(chunk, self.map)
        if self._geometry is None:
            key = self.map, 1 / (self.map.entry_size(y, exact_scale) or 1)
            if self._memo.get("key") != key:
                self._memo.update(key=key, geometry=Geometry(*key, self.constraints))
            self._geometry = self._memo["geometry"]
        assert self._geometry
        return Problem.normalised(self._geometry, y, chunk.start, self.tol)

    def image(self, problem: Problem, z: Array) -> Array:
        """x for each signal, before its gauge is fixed."""
        return scaled(problem.unit, z)[:, : self.given.n].reshape(-1, *self.given.input_shape)

    def edited(self, linear_map: LinearMap, unit: Array, z: Array, edit: Callable[[Array], Array]) -> Array:
        """A lone z, after a user's function has changed x."""
        x = scaled(self.factor * unit, z).reshape(linear_map.input_shape)
        x[self.field_of_view] = edit(x[self.field_of_view])
        return scaled(1 / (self.factor * unit), x.reshape(1, -1))

    def best_so_far(self) -> dict[str, Any] | None:
        """Plain data for a checkpoint, where x alone would not do."""
        return None

    def plain_residual(self, problem: Problem, z: Array, plain: Problem) -> Array:
        """Of x alone. `plain` holds the same signals as they were before a model was chosen."""
        alone = scaled(ratio(problem.unit, plain.unit), z)
        alone[:, self.given.n :] = 0
        return plain.residual(plain.map.as_signal(alone))

    def report(self, problem: Problem, z: Array) -> Report:
        if not self._reference_entry:
            return Report(self.image(problem, z), problem.outliers)
        # The reference is real and positive, and so fixes the global phase.
        size = abs(z[:, -1]) * problem.unit * self._reference_entry
        return Report(self.image(problem, scaled(phase(z[:, -1]).conj(), z)), problem.outliers, size)
