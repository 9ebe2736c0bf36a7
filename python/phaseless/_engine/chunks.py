"""Takes the signals of one solve through start, search and verdict, a chunk at a time."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.arrays import Array, ratio, scaled, spans
from .._base.machine import require_memory
from .._base.status import STATUS_DTYPE, Status, succeeded
from .._model.geometry import Geometry
from .._model.inputs import signal_batch
from .._model.modulator import with_reference
from .._model.problem import Problem
from .._result import Result
from .._verdict.judge import judge, open_case
from .._verdict.messages import Messenger
from ..methods._auto import Auto
from ..methods._base import Outcome
from ..methods._starts import make_start
from . import auto
from .answers import Answers
from .driver import Driver
from .fitting import Fit
from .modelling import choose_model
from .priors import PriorSolve
from .progress import Reporter
from .request import Request
from .scans.setup import Earlier

_CHUNK_ENTRIES = 2**20  # measurements in work at a time, which bounds the working memory
_LEAST_PRODUCT_WIDTH = 32  # a matrix product needs this many signals to run at speed


class ChunkedSolve:
    def __init__(self, request: Request) -> None:
        given, init = (
            request.map,
            request.init.x if isinstance(request.init, Result | Earlier) else request.init,
        )
        self.data, self.method, self.tol = request.data, request.method, request.tol
        self.linear_map, self.constraints, reference_entry = given, request.constraints, None
        # A name, a batch in the user's units, or None for the method's own.
        self.start = (
            init
            if init is None or isinstance(init, str)
            else signal_batch("init", init, given, self.data.signals)
        )
        if "reference" in request.wishes.names:
            self.linear_map, reference_entry = with_reference(given)
            self.linear_map.meter = given.meter
            self.constraints = self.constraints.with_one_more_unknown(given.input_shape)
            if isinstance(self.start, np.ndarray):
                self.start = np.pad(self.start, [(0, 0), (0, 1)])
        self.wishes = request.wishes.for_map(self.linear_map, self.data.signals)
        self.prior = (
            None
            if request.prior is None
            else PriorSolve.parse(request.prior, self.method, self.linear_map, self.wishes)
        )
        shared = [each.name for each in self.wishes.parameters if each.shared]
        if shared and self.data.signals > 1 and (self.prior or not self.method._batched):
            raise ValueError(
                f"fit names {shared[0]!r}, which all signals share, but "
                f"{'a prior' if self.prior else 'this method'} takes one signal at a time"
            )
        require_memory(self.data.signals * self.linear_map.n * self.linear_map.dtype.itemsize, "x")
        self.answers = Answers(given, self.data, reference_entry)
        self._messenger = Messenger(
            self.linear_map, self.data.intensity, request.automatic, self.prior is not None
        )

    def run(self, driver: Driver, reporter: Reporter) -> dict[str, Any]:
        """The fields of the result that tell of the fit."""
        self.driver = driver
        self._fill_answers(reporter)
        found = self.answers.fields(self._messenger, self.wishes.noise)
        if self.prior and self.answers.choices:
            found["message"] += (
                f" The prior was {self.prior.prior._words(float(np.median(self.answers.choices)))}."
            )
        return found

    def _fill_answers(self, reporter: Reporter) -> None:
        geometry, leader = None, None
        for chunk in self._chunks():
            halt = self.driver.interruption() if chunk.start else None
            if halt and not isinstance(self.start, np.ndarray):
                self.answers.status[chunk.start :] = halt
                return
            y = self.data.for_solving(chunk, self.linear_map)
            if geometry is None:
                size = self.linear_map.entry_size(y, exact=self.method._fixed_step)
                geometry = Geometry(self.linear_map, 1 / (size or 1), self.constraints)
            plain = Problem.normalised(geometry, y, chunk.start, self.tol)
            if chunk.start == 0:
                self.method._check(plain)
            self.driver.iterations = 0
            fits = self._fits(plain if leader is None else plain.sharing(leader), halt)
            self.linear_map.check_finite()
            for fit in fits:
                self._judge(fit, plain)
            # What all signals share is taken from the first chunk that is lit and mostly solved.
            solved = succeeded(self.answers.status[chunk]) & (plain.unit > 0)
            if leader is None and solved.mean() >= 0.5:
                leader, self.wishes = fits[-1].problem, self.wishes.for_later_chunks()
            reporter.finished(plain.signals)

    def _chunks(self) -> list[slice]:
        """Of equal size."""
        least = 1 if self.linear_map.matrix is None else _LEAST_PRODUCT_WIDTH
        widest = max(least, _CHUNK_ENTRIES // self.linear_map.total_rows) if self.method._batched else 1
        count = -(-self.data.signals // (1 if self.prior else widest))
        return spans(self.data.signals, -(-self.data.signals // count))

    def _judge(self, fit: Fit, plain: Problem) -> None:
        problem, runner = fit.problem, self.driver.out_of_sight()
        residuals = vars(fit).get("residuals")  # only if they have been worked out already
        verdict = judge(open_case(problem, fit.outcome, residuals, self.data.intensity, runner, fit.evidence))
        if fit.evidence:
            self.answers.choices.append(fit.evidence.choice)
        self.answers.record(
            problem, verdict, plain.take(np.isin(plain.index, problem.index)), self.driver.iterations
        )

    def _fits(self, problem: Problem, halt: Status | None) -> list[Fit]:
        """Of groups of signals that between them cover the problem."""
        began = Fit(problem, self._beginning(problem))
        pending = ~began.exact | (problem.unit > 0) & (self.wishes.explicit or self.prior is not None)
        if halt:
            began.outcome.status[~began.exact] = halt
        if halt or not pending.any():
            return [began]
        return ([began.take(~pending)] if not pending.all() else []) + self._search(began.take(pending))

    def _beginning(self, problem: Problem) -> Outcome:
        """The user's x, or else 0, which is the answer where y is 0."""
        if isinstance(self.start, np.ndarray):
            given = self.linear_map.as_signal(self.start[problem.index])
            z = problem.project(scaled(ratio(1, problem.unit), given))
            residual = problem.residual(z)
        else:
            z = np.zeros((problem.signals, self.linear_map.n), self.linear_map.dtype)
            residual = np.where(problem.unit > 0, np.inf, 0)
        status = np.where(residual <= problem.tol, Status.EXACT, Status.LIMIT).astype(STATUS_DTYPE)
        return Outcome(z, residual, status, np.zeros(problem.signals, bool))

    def _search(self, began: Fit) -> list[Fit]:
        problem, rng, halted = began.problem, self.driver.rng, self._interrupted
        if self.prior:
            z = (
                make_start(self.start, problem.plain(), rng, halted)
                if isinstance(self.start, str)
                else began.z
            )
            return [self.prior.search(self.driver, problem, z if z.any() else None, self.wishes)]
        if not isinstance(self.start, np.ndarray):
            if self.start:
                return self._run_method(
                    problem, make_start(self.start, problem.plain(), rng, halted), self.start
                )
            return self._run_method(problem, self.method._first_guess(problem.plain(), rng, halted), None)
        fits = self._run_method(problem, began.z.copy(), "given")
        if not self.method._monotone:  # it must not lose the start that it was given
            for k, fit in enumerate(fits):
                given, found = began.outcome.take(np.isin(problem.index, fit.problem.index)), fit.outcome
                worse = ~succeeded(found.status) & (given.residual < found.residual)
                if worse.any() and not fit.problem.is_modelled:
                    fits[k] = Fit(fit.problem, replace(found, z=np.where(worse[:, None], given.z, found.z)))
        return fits

    def _run_method(self, problem: Problem, z: Array, start: str | None) -> list[Fit]:
        if isinstance(self.method, Auto):
            return auto.search(self.driver, problem, z, start, self.wishes)
        fit = Fit(problem, self.driver.descend(self.method, problem.plain(), z))
        # A published method knows only the plain model; what else was asked for is fitted from its answer.
        return [choose_model(self.driver, fit, self.wishes) if self.wishes.explicit else fit]

    def _interrupted(self) -> bool:
        return self.driver.interruption() is not None
