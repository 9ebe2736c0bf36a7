"""The one way of every solve, a chunk of signals at a time: start, strategy and model, verdict, answer."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._base.arrays import Array, ratio, scaled, spans
from .._base.status import Status, succeeded
from .._instruments.setup import Setup
from .._model.problem import Problem
from .._strategies.fitting import Fit
from .._strategies.many import ManySignals
from .._strategies.modelling import choose_model
from .._strategies.priors import PriorSolve
from .._strategies.terms import NeedsReference
from .._verdict.judge import judge, open_case
from .._verdict.messages import Messenger
from ..methods._auto import Auto
from ..methods._base import Method
from ..methods._starts import make_start
from .answers import Answers
from .driver import Driver
from .fingerprints import sizes_of, unchanged
from .progress import Reporter
from .tracking import Track

if TYPE_CHECKING:
    from .keeper import Keeper

_CHUNK_ENTRIES = 2**20  # measurements in work at a time, which bounds the working memory
_LEAST_PRODUCT_WIDTH = 32  # a matrix product needs this many signals to run at speed


class Pipeline:
    def __init__(self, setup: Setup, method: Method, prior: Any) -> None:
        self.setup, self.method, self.data, self.start = setup, method, setup.data, setup.start
        if setup.map.self_calibrating and not isinstance(method, Auto):
            raise ValueError(
                f"fitting a probe, a pupil or positions needs method='auto', not {method.name!r}"
            )
        self.prior = None if prior is None else PriorSolve.parse(prior, method, setup)
        setup.with_prior = prior is not None
        shared = [each.name for each in setup.spec.parameters if each.shared]
        if shared and self.data.signals > 1 and (self.prior or not self.method._batched):
            raise ValueError(
                f"fit names {shared[0]!r}, which all signals share, but "
                f"{'a prior' if self.prior else 'this method'} takes one signal at a time"
            )
        self.answers = Answers(setup)
        self.track: Track | None = None  # of the result that is the start, and in the end of this one
        self._settings = method, self.prior and self.prior.prior, setup.constraints, setup.asked, setup.tol
        self._keeper: Keeper | None = None
        self._auto = ManySignals(setup)

    def run(self, driver: Driver, reporter: Reporter, checkpoint: Any = None) -> dict[str, Any]:
        """The fields of the result that tell of the fit."""
        self.driver = driver
        if checkpoint is None:
            return self._fields(reporter)
        from .keeper import Keeper

        self._keeper = Keeper(checkpoint, self.setup, self.answers, self._settings)
        reporter.listener = self._keeper.update
        return self._keeper.run(lambda: self._fields(reporter))

    def _fields(self, reporter: Reporter) -> dict[str, Any]:
        setup, answers = self.setup, self.answers
        self._adopt_finished()
        setup.spec = replace(setup.spec, may_restart=not self.prior, finds_readout=not self.prior)
        try:
            self._fill_answers(reporter)
        except NeedsReference:
            setup.add_reference()
            self._auto = ManySignals(setup)
            self._fill_answers(reporter, self.driver.iterations)
        searched = isinstance(self.method, Auto)
        messenger = Messenger(setup.map, self.data.intensity, searched, bool(self.prior), setup.advice)
        found = answers.fields(messenger, self._settings)
        if self.prior and (choices := answers.choice[~np.isnan(answers.choice)]).size:
            found["message"] += f" The prior was {self.prior.prior._words(float(np.median(choices)))}."
        return found

    def _adopt_finished(self) -> None:
        """Those of `init`. A checkpoint has them already."""
        setup, marks = self.setup, getattr(self.setup.init, "_fingerprint", None)
        if marks is None or self.track or np.size(marks) != self.data.signals or self.answers.finished.any():
            return
        if np.any(marks) and not setup.map.self_calibrating:
            problems = (setup.problem(chunk, self.method._fixed_step) for chunk in self._chunks())
            same, sizes = np.hstack([(unchanged(setup, self._settings, p), sizes_of(p)) for p in problems])
            if same.any():
                self.answers.adopt(setup.init, same > 0, sizes)

    def _fill_answers(self, reporter: Reporter, spent: int = 0) -> None:
        """The first chunk has `spent` some of its iterations already."""
        answers, leader, first = self.answers, None, True
        for chunk in self._chunks():
            if not (pending := ~answers.finished[chunk]).any():
                continue
            halt = None if first else self.driver.interruption()
            if halt and not isinstance(self.setup.start, np.ndarray):
                answers.status[chunk.start :][~answers.finished[chunk.start :]] = halt
                break
            plain = self.setup.problem(chunk, self.method._fixed_step).take(pending)
            if first:
                self.method._check(plain)
                if leader := self._earlier_leader(plain):
                    self.setup.spec = self.setup.spec.for_later_chunks()
            resumed = self._keeper.begin(chunk) if self._keeper and not halt else None
            self.start = self.setup.start if resumed is None else resumed
            self.driver.iterations, first = spent * first, False
            reporter.begin(plain)
            if self.track and isinstance(self.start, np.ndarray) and self._followed(plain):
                answers.finished[:] = True
                return
            self.track = None
            # Each group is judged as it comes, so that a slow one cannot use up the time for that.
            for fit in self._fits(plain if leader is None else plain.sharing(leader), halt):
                self.setup.map.check_finite()
                self._judge(fit, plain)
            # Where the search was cut short, no other verdict is final.
            answers.finished[plain.index] = not self._interrupted() or succeeded(answers.status[plain.index])
            # What all signals share is taken from the first chunk that is lit and mostly solved.
            more = leader is None and chunk.stop < self.data.signals
            solved = np.mean(succeeded(answers.status[plain.index]) & (plain.unit > 0))
            if more and (solved >= 0.5 or (solved and fit.problem.model.readout)):  # which sets the size of x
                leader, self.setup.spec = fit.problem, self.setup.spec.for_later_chunks()
            reporter.end()
            if self._keeper and not answers.finished.all():
                self._keeper.save_if_due()

    def _earlier_leader(self, problem: Problem) -> Problem | None:
        """With what the signals share that were finished before this call, if they can speak for the rest."""
        answers = self.answers
        if not answers.finished.any():
            return None
        shared = {each: values for each, values in answers.fitted.items() if each.shared}
        solved = np.count_nonzero(answers.finished & succeeded(answers.status) & (answers.size > 0))
        if 2 * solved < (1 if shared else self._chunks()[0].stop):
            return None
        for parameter, values in shared.items():
            problem = parameter.recalled(problem, values)
        return problem

    def _chunks(self) -> list[slice]:
        """Of equal size."""
        least = 1 if self.setup.map.matrix is None else _LEAST_PRODUCT_WIDTH
        widest = max(least, _CHUNK_ENTRIES // self.setup.map.total_rows) if self.method._batched else 1
        count = -(-self.data.signals // (1 if self.prior else widest))
        return spans(self.data.signals, -(-self.data.signals // count))

    def _judge(self, fit: Fit, plain: Problem) -> None:
        problem, runner = fit.problem, self.driver.out_of_sight()
        residuals = vars(fit).get("residuals")  # only if they have been worked out already
        case = open_case(
            problem,
            fit.outcome,
            residuals,
            self.data.intensity,
            runner,
            fit.evidence,
            fit.prediction,
            fit.peers,
        )
        if fit.choice is not None:
            self.answers.choice[problem.index] = fit.choice
        before = (
            plain if plain.signals == problem.signals else plain.take(np.isin(plain.index, problem.index))
        )
        self.answers.record(problem, verdict := judge(case), before, self.driver.iterations)
        if self.data.signals == 1 and isinstance(self.method, Auto) and not self.prior:
            self.track = Track(problem, verdict)

    def _followed(self, plain: Problem) -> bool:
        assert self.track
        if found := plain.signals == self.data.signals == 1 and self.track.follow(
            self.driver, plain, self._given(plain)
        ):
            self.answers.record(*found, plain, self.driver.iterations)
        return bool(found)

    def _given(self, problem: Problem) -> Array:
        return scaled(ratio(1, problem.unit), self.setup.map.as_signal(np.asarray(self.start)[problem.index]))

    def _fits(self, problem: Problem, halt: Status | None) -> Iterator[Fit]:
        """Of groups of signals that between them cover the problem."""
        began = self._beginning(problem)
        pending = ~began.exact | (problem.unit > 0) & (self.setup.spec.explicit or self.prior is not None)
        if halt:
            began.outcome.status[~began.exact] = halt
        if halt or not pending.any():
            yield began
            return
        if not pending.all():
            yield began.take(~pending)
        yield from self._search(began.take(pending))

    def _beginning(self, problem: Problem) -> Fit:
        """The user's x, or else 0, which is the answer where y is 0."""
        if isinstance(self.start, np.ndarray):
            return Fit.of(problem, problem.project(self._given(problem)))
        z = np.zeros((problem.signals, problem.map.n), problem.map.dtype)
        return Fit.of(problem, z, np.where(problem.unit > 0, np.inf, 0))

    def _search(self, began: Fit) -> Iterable[Fit]:
        problem, rng, halted = began.problem, self.driver.rng, self._interrupted
        if problem.map.self_calibrating:
            from .._strategies import watched

            return [watched.search(self.driver, cast(Any, self.setup), self.prior)]
        if self.prior:
            z = (
                make_start(self.start, problem.plain(), rng, halted)
                if isinstance(self.start, str)
                else began.z
            )
            return [self.prior.search(self.driver, self.setup, problem, z if z.any() else None)]
        if not isinstance(self.start, np.ndarray):
            if self.start:
                return self._run_method(
                    problem, make_start(self.start, problem.plain(), rng, halted), self.start
                )
            return self._run_method(problem, self.method._first_guess(problem.plain(), rng, halted), None)
        fits = self._run_method(problem, began.z.copy(), "given")
        return fits if self.method._monotone else (_no_worse(fit, began) for fit in fits)

    def _run_method(self, problem: Problem, z: Array, start: str | None) -> Iterable[Fit]:
        if isinstance(self.method, Auto) and problem.map.in_free_space and not self.data.many:
            from .._strategies import planes

            return planes.search(self.driver, cast(Any, self.setup), problem, z, start)
        if isinstance(self.method, Auto):
            return self._auto.search(self.driver, problem, z, start)
        fit = Fit(problem, self.driver.descend(self.method, problem.plain(), z))
        # A published method knows only the plain model; what else was asked for is fitted from its answer.
        return [choose_model(self.driver, fit, self.setup.spec) if self.setup.spec.explicit else fit]

    def _interrupted(self) -> bool:
        return self.driver.interruption() is not None


def _no_worse(fit: Fit, began: Fit) -> Fit:
    """A method must not lose the start that it was given."""
    given, found = began.outcome.take(np.isin(began.problem.index, fit.problem.index)), fit.outcome
    worse = ~succeeded(found.status) & (given.residual < found.residual)
    if not worse.any() or fit.problem.is_modelled:
        return fit
    return Fit(fit.problem, replace(found, z=np.where(worse[:, None], given.z, found.z)))
