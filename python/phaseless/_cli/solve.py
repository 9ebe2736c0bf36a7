"""``phaseless solve``: A and y from two files."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from .. import METHODS, STARTS, Result, _io, operators, plots, priors
from .._base.arrays import Array
from . import holding_out, inputs, solve_flags
from .arguments import Options
from .camera import open_source
from .earlier import with_verdicts
from .hints import hints
from .job import Job, Rows
from .runner import add_command


def register(commands: Any) -> None:
    add_command(
        commands,
        "solve",
        SolveJob,
        solve_flags.add_flags,
        solve_flags.EXAMPLES,
        help="recover x from files",
        usage="%(prog)s A_FILE Y_FILE... -o OUT [options]",
        description=solve_flags.DESCRIPTION,
    )


class SolveJob(Job):
    _order: Literal["C", "F"] = "C"  # in which the pixels of a pattern became the columns of A

    def read(self) -> None:
        options, method = self.options, _method(self.options)
        options.phases |= options.full_turn is not None
        a, frames = inputs.open_files(options)
        layout = self.layout = inputs.plan(a, frames, options, self.team)
        part = [slice(None)] * len(layout.data_shape)
        part[1 if layout.shards_signals else 0] = layout.part
        (y, good), A = frames.read(tuple(part)), a.read((layout.rows,))
        self._sample = np.array(A[(slice(100), *(slice(None, None, -(-n // 32)) for n in A.shape[1:]))])
        A = inputs.phasors(A, options.full_turn) if options.phases else A
        if layout.is_matrix:
            if y.ndim > 2:
                if good is not None:
                    good = np.broadcast_to(good, (len(good), *y.shape[1:])).reshape(len(good), -1)
                y = y.reshape(len(y), -1)
            # Following the order in the file keeps a memory map a view.
            self._order = "F" if A.strides[1] < A.strides[-1] else "C"
            A = A.reshape((len(A), -1), order=self._order)
        self._A, self.y, self.good = A, y, good
        self.settings = {"method": method, "field": options.field, "init": self._start()} | self._knowledge()

    def operator(self, rows: Any = slice(None)) -> Any:
        kind = operators.CodedDiffraction if self.options.operator == "masks" else operators.MultiPlane
        return self._A[rows] if self.layout.is_matrix else kind(self._A[rows])

    def review(self, result: Result, held: Array) -> None:
        if self.options.plot:
            self._points = self.team.collect(holding_out.sample(self, result, held))

    def unflatten(self, x: Array) -> Array:
        return x.reshape(-1, *self.layout.signal_shape).reshape(self.layout.x_shape, order=self._order)

    def draw(self, result: Result, figure: Any) -> None:
        measured, predicted, is_held = np.hstack(self._points)
        figure.set_size_inches(10, 8)
        plots.overview(result, measured, predicted, held_out=is_held, figure=figure)

    def remarks(self, result: Result) -> Rows:
        return [("Hint", hint) for hint in hints(result, self, self._sample)]

    def _flatten(self, x: Array) -> Array:
        """An array that starts with the unknowns' shape, in the shape that `solve` takes."""
        if not self.layout.is_matrix:
            return x
        signals = x.shape[len(self.layout.unknown_shape) :]
        columns = x.reshape((-1, *signals), order=self._order)
        return columns.reshape(-1, math.prod(signals)) if signals else columns

    def _start(self) -> Any:
        init, layout = self.options.init, self.layout
        if init is None or init in STARTS:
            return init
        stored = _io.read_start(init, self.options.decimal)[0]
        x = inputs.read_as("--init", stored, layout.unknown_shape, layout.signal_shape)
        own = (slice(None),) * len(layout.unknown_shape) + (layout.part,)
        return with_verdicts(self, self._flatten(x[own] if layout.shards_signals else x))

    def _knowledge(self) -> dict[str, Any]:
        options, shape = self.options, self.layout.unknown_shape
        constraints: list[Any] = ["nonnegative"] if options.nonnegative else []
        if options.support:
            support = inputs.read_as("--support", open_source(options.support, options), shape, ())
            constraints.append(self._flatten(support) != 0)
        prior = options.prior
        if prior == "tv" and self.layout.is_matrix:
            prior = priors.TotalVariation(shape=shape if self._order == "C" else shape[::-1])
        return {"constraint": constraints or None, "prior": prior}


def _method(options: Options) -> Any:
    if not options.set:
        return options.method
    default: Any = METHODS[options.method]
    names = [field.name for field in dataclasses.fields(default)]
    for name, _ in options.set:
        if name not in names:
            has = f"it has {', '.join(names)}" if names else "choose a --method that has"
            raise ValueError(f"method {options.method} has no setting {name!r}; {has}")
    try:
        return dataclasses.replace(default, **dict(options.set))
    except (TypeError, ValueError) as error:
        given = " ".join(f"{name}={value}" for name, value in options.set)
        raise ValueError(f"--set {given}: {error}") from error
