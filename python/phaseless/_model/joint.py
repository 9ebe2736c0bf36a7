"""Signals and fitted parameters as one vector, so that an ordinary descent fits them together."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._backends.protocol import EXTRA, MISFIT, VALUE
from .._base.arrays import Array, ratio, real_view, scaled
from .._maps.detector import Tallies
from .._maps.whitening import Whitener
from .parameters import Parameter, Pass, information_of
from .problem import Evaluation, Problem


@dataclass(frozen=True, kw_only=True)
class Joint(Problem):
    """An iterate is real. It has a row for each signal: z, and then the signal's own parameters. A shared
    parameter ties all signals into one row, whose objective is the sum of theirs."""

    parameters: tuple[Parameter, ...]
    steps: tuple[Array, ...]  # a unit of the iterate in each parameter, which evens out the curvatures

    @classmethod
    def of(cls, problem: Problem, parameters: tuple[Parameter, ...], z: Array, residual: Array) -> "Joint":
        """For a descent from z, which leaves that residual."""
        parameters = tuple(each.anchored(problem, z) for each in parameters)
        information = information_of(problem, residual)
        wanted = information.of_signals * float(problem.good.mean())
        steps = tuple(np.sqrt(ratio(wanted, each.curvature(problem, information))) for each in parameters)
        own = {each.name: getattr(problem, each.name) for each in fields(Problem)}
        return cls(**own, parameters=parameters, steps=steps)

    @cached_property
    def _tied(self) -> bool:
        return any(each.shared for each in self.parameters)

    @cached_property
    def _at_start(self) -> Problem:
        return Problem(**{each.name: getattr(self, each.name) for each in fields(Problem)})

    def _joined(self, z: Array, others: list[Array]) -> Array:
        parts = [real_view(np.ascontiguousarray(z)), *others]
        rows = 1 if self._tied else len(z)
        return np.concatenate([each.reshape(rows, -1) for each in parts], axis=1, dtype=self.map.real)

    def _split(self, packed: Array) -> tuple[Array, Array]:
        length = self.map.n * (2 if self.map.complex_signal else 1) * (self.signals if self._tied else 1)
        z = np.ascontiguousarray(packed[:, :length]).view(self.map.dtype)
        return z.reshape(-1, self.map.n), packed[:, length:]

    def pack(self, z: Array) -> Array:
        """Parameters are held as changes from their start."""
        return self._joined(z, [np.zeros_like(each) for each in self.steps])

    def unpack(self, packed: Array) -> tuple[Problem, Array]:
        (z, rest), problem = self._split(packed), self._at_start
        for parameter, step in zip(self.parameters, self.steps, strict=True):
            change, rest = np.split(rest, [step.size // len(packed)], axis=1)
            problem = parameter.write(
                problem, parameter.read(self._at_start) + step * change.reshape(step.shape)
            )
        return problem, z

    def signals_in(self, z: Array) -> Array:
        return self._split(z)[0]

    def take(self, which: Array) -> Self:
        return (
            self
            if which.all()
            else replace(super().take(which), steps=tuple(each[which] for each in self.steps))
        )

    def objective(self, z: Array, beta: float = 0.5) -> Evaluation:
        problem, signals = self.unpack(z)
        wanted = any(each.needs_tallies for each in self.parameters)
        tallies = Tallies.zeros(wanted * problem.map.m // problem.map.pixels, problem.map.pixels)
        means, gradient = problem.kernel_pass(
            problem.loss(beta), signals, tallies=tallies if wanted else None
        )
        if self.regulariser is not None:
            means[:, VALUE], gradient = self.penalised(signals, means[:, VALUE], gradient)
        found = Pass(signals, means * self.good[:, None], tallies)
        count = np.maximum(self.good.mean(keepdims=True) if self._tied else self.good, 1)
        slopes = [
            each.gradient(problem, found) * step / count[:, None]
            for each, step in zip(self.parameters, self.steps, strict=True)
        ]
        if self._tied:
            gradient = scaled(self.good / count, gradient)
            misfit = means[:, MISFIT].max()
            means = found.sums.sum(axis=0, keepdims=True) / count
            means[:, MISFIT] = misfit
        return Evaluation(
            means[:, VALUE], np.sqrt(means[:, MISFIT]), means[:, EXTRA], self._joined(gradient, slopes)
        )

    @cached_property
    def absorbed(self) -> Array:
        shares = self._at_start.absorbed
        return shares.mean(keepdims=True) if self._tied else shares

    def project(self, z: Array) -> Array:
        if not self.nonlinear:
            return z  # gradients keep to a support by themselves
        signals, rest = self._split(z)
        return self._joined(self._at_start.project(signals), [rest])

    def whitener(self) -> Whitener:
        inner = self._at_start.whitener()

        def on_signals(change: Callable[[Array], Array], packed: Array) -> Array:
            signals, rest = self._split(packed)
            return self._joined(change(signals), [rest])

        return Whitener(partial(on_signals, inner.apply), partial(on_signals, inner.adjoint), None)
