"""The default: a policy over the other methods. Easy problems end in its first stage."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, norm, ratio, scaled
from .._base.status import Status, succeeded
from .._model.noise import AMPLITUDE_NOISE
from .._model.problem import Problem
from .._model.spec import ModelSpec
from .._verdict.evidence import convincing, log_wrong_fits, too_few
from ..methods._auto import Auto
from ..methods._base import Method, Runner
from ..methods._descent import descent_for
from ..methods._projections import RRR
from ..methods._quick import PayingSweep, nudged, polished, quick_fit
from ..methods._starts import make_start, shaken_start
from ..methods._vamp import VAMP
from .contest import Contest
from .fitting import Fit, refit
from .modelling import choose_model

_MODEL_ROUNDS = 4
_CROWDS = 3


class _Attempt(NamedTuple):
    kind: str  # attempts of one kind tend to make the same mistake
    start: str
    method: Method
    iterations: int
    climbs: bool = False  # out of a false minimum


class _Patience:
    """Iterations after which no new attempt begins: more where they are cheap. A batch takes as many as its
    slowest signal, so there an attempt counts as it was planned, and no signal uses up another's turns."""

    def __init__(self, runner: Runner, problem: Problem) -> None:
        self._runner, self._lone = runner, problem.signals == 1
        most = 500 if problem.model.readout else 3000  # whose passes are not fused
        self._last = np.clip(3e10 / problem.map.cost(), 500, most) + self._lone * runner.iterations / 2
        self._planned = 0

    def ends_with(self, attempt: _Attempt) -> bool:
        self._planned += attempt.iterations + 100  # and its descent
        return bool((self._runner.iterations if self._lone else self._planned) > self._last)


def search(
    runner: Runner, problem: Problem, z: Array, start: str | None, spec: ModelSpec, may_narrow: bool = True
) -> list[Fit]:
    """The whole solve from z, which is the start of that name, "given", or None for its own. Signals that
    the plain model fits exactly come back apart from the rest."""
    if (blank := norm(z) == 0).any():
        z[blank] = Auto()._first_guess(problem.take(blank), runner.rng, runner.halted)
    start = start or ("proposed" if problem.map.local else "random")
    kind = start if start in ("random", "proposed", "given") else "spectral"
    if kind == "random" and _is_near_the_limit(problem):
        z = runner.descend(VAMP(), problem.equalised(), z, 200).z
        first, kind = refit(runner, Fit.of(problem, z), 1000), "vamp"
    else:
        first = _first_fit(runner, problem, z, may_narrow and spec.precision == np.inf)
    fits = carry_on(runner, first, kind, spec)
    if fits[0].problem.map.real != problem.map.real and fits[0].outcome.residual[0] < thresholds.NOISY:
        z = problem.map.as_signal(scaled(fits[0].problem.unit / problem.unit, fits[0].z))
        return search(runner, problem, z, "given", spec, may_narrow=False)  # that residual was no noise
    return fits


def carry_on(runner: Runner, first: Fit, kind: str, spec: ModelSpec) -> list[Fit]:
    """From the fit that a first attempt of this kind has ended at."""
    fits, rest = _split(first, spec)
    if rest is not None and not spec.explicit and _may_be_stuck(rest, bool(fits)):
        contest = Contest(runner, rest, kind)
        for turn, _ in enumerate(_attempts(runner, contest)):
            # Where other signals fit exactly, the detector is plain, and the rest are only stuck.
            if turn >= 4 * (bool(fits) or contest.best.exact.any()):
                break
        more, rest = _split(contest.best, spec)
        fits, kind = fits + more, "earlier" if contest.upset else kind
    if any((each.problem.unit > 0).any() for each in fits):  # they share the detector, and it is linear
        spec = replace(spec, finds_readout=False)
    fits += [] if rest is None else [_modelled_fit(runner, rest, kind, spec)]
    return [_deepened(runner, each) for each in fits]


def _is_near_the_limit(problem: Problem) -> bool:
    """Of the measurements. There descents from a random start only waste their passes."""
    if (
        problem.signals > 1
        or problem.map.matrix is None
        or problem.unknowns < 64
        or not problem.model.is_plain
    ):
        return False
    limit = thresholds.FEW_FOR_DESCENT[problem.map.complex_signal]
    return (
        1 < problem.good[0] / problem.freedom() < limit
        and problem.map.mixing
        and VAMP._suits(problem.equalised())
    )


def _first_fit(runner: Runner, problem: Problem, z: Array, may_narrow: bool) -> Fit:
    """Large frames that the sweeps leave with a residual go on in single precision, if they may."""
    if may_narrow and problem.map.framed and (narrow := problem.in_single_precision()) is not problem:
        swept = quick_fit(runner, problem, z, traced=True, polish=False)
        problem = narrow if swept.residual[0] > thresholds.NOISY else problem
        return Fit(problem, polished(runner, problem, replace(swept, z=problem.map.as_signal(swept.z))))
    first = Fit(problem, quick_fit(runner, problem, z, traced=True))
    if problem.signals == 1 and not first.exact[0] and problem.geometry.isotropic:
        # It may be an estimate. The choice of model needs the same product with A.
        whole = first.residuals.kept.size == problem.map.total_rows
        first.outcome.residual[:] = first.residuals.misfit if whole else problem.residual(first.z)
    return first


def confirms(runner: Runner, fit: Fit) -> bool:
    """Whether other attempts agree with all of these fits, which `vamp` has led to."""
    contest = Contest(runner, fit, "vamp")
    best = _hold(runner, contest, None, _Patience(runner, fit.problem))
    return not contest.upset and bool(succeeded(contest.decide(best).outcome.status).all())


def _split(fit: Fit, spec: ModelSpec) -> tuple[list[Fit], Fit | None]:
    """The signals that are done, and the rest."""
    done = fit.exact & (not spec.explicit)
    return [fit.take(done)] if done.any() else [], None if done.all() else fit.take(~done)


def _may_be_stuck(fit: Fit, others_exact: bool) -> bool:
    """Whether another start is worth a try before the residuals are taken at their word."""
    return others_exact or not (fit.outcome.determined.all() or fit.problem.map.framed)


def _modelled_fit(runner: Runner, plain: Fit, kind: str, spec: ModelSpec) -> Fit:
    """A false minimum in a few loud windows looks like outliers or gains, and these then set a part of x
    adrift. Where that may be so, the plain model has its whole search first."""
    fit = choose_model(runner, plain, spec)
    safe = spec.explicit or not plain.problem.map.windowed or fit.exact.all()
    if safe or _drag(fit, plain) < thresholds.SUSPECT_DRAG:
        return _best_fit(runner, plain, fit, kind, spec)
    bare = replace(spec, noise=AMPLITUDE_NOISE, finds_outliers=False, finds_parameters=False)
    plain = _best_fit(runner, plain, plain, kind, bare)
    if plain.exact.all() or (fit := choose_model(runner, plain, spec)) is plain:
        return plain
    fit = _best_fit(runner, plain, fit, "earlier", spec)
    needed = (plain.outcome.residual > thresholds.SUSPECT_RESIDUAL).any()
    kept = succeeded(fit.outcome.status).any() or (needed and _drag(fit, plain) < thresholds.FALSE_DRAG)
    return fit if kept or not fit.problem.is_modelled else plain


def _drag(fit: Fit, plain: Fit) -> float:
    """By what factor its x typically fits worse than the plain one, without its gains and outliers."""
    if not fit.problem.is_modelled:
        return 1.0
    whole = fit.problem.with_model(gain=None).leaving_out(None)
    return float(np.median(ratio(whole.residual(fit.z) * whole.unit, plain.misfit)))


def _best_fit(runner: Runner, plain: Fit, fit: Fit, kind: str, spec: ModelSpec) -> Fit:
    """From the fit that was chosen at the plain one. A better fit reopens the choice of the model."""
    patience = _Patience(runner, fit.problem)
    for rounds_left in reversed(range(_MODEL_ROUNDS)):
        contest = Contest(runner, fit, kind)
        doubtful = rounds_left and fit.problem.is_modelled and contest.open.any() and not spec.explicit
        best = _hold(runner, contest, Contest(runner, plain, kind) if doubtful else None, patience)
        reopened = rounds_left and (contest.upset or best is not contest.best)
        fit = choose_model(runner, best, spec) if reopened else best
        if fit is contest.best:
            break
        plain, kind = plain if best.problem.is_modelled else best, "earlier"
    return contest.decide(_polished(runner, fit, spec, again=contest.upset))


def _hold(runner: Runner, contest: Contest, plain: Contest | None, patience: _Patience) -> Fit:
    """While `patience` lasts. At a false minimum a richer model explains much too, so the plain one gets
    every other turn, and wins if it comes to fit far better."""
    turns = _attempts(runner, plain) if plain else iter(())
    for _ in range(_CROWDS):
        for attempt in _attempts(runner, contest):
            if not contest.open.any() or patience.ends_with(attempt):
                break
            if (
                next(turns, None)
                and plain
                and (2 * plain.best.misfit < contest.best.misfit)[contest.open].any()
            ):
                return plain.best
        if not contest.challenge():
            break
    return contest.best


def _attempts(runner: Runner, contest: Contest) -> Iterator[_Attempt]:
    """Enters one more attempt each time that it is asked."""
    for attempt in _escalation(contest.best.problem):
        if not contest.open.any() or runner.halted():
            return
        best = contest.best.take(contest.open)
        # A start does not need the model, and taking that out of streamed data would load them.
        streams = best.problem.streams
        even = (best.problem.without_model() if streams else best.problem.plain()).equalised()
        outcome = runner.descend(
            attempt.method, even, _start(attempt.start, even, runner), attempt.iterations
        )
        outcome.determined[:] = False
        fit = refit(runner, Fit(best.problem, nudged(runner, even, outcome)), 50, shared=False)
        hope = 4 if best.problem.model.readout else 1.3  # a blur slows the descent
        further = (fit.outcome.residual < hope * best.outcome.residual) & (fit.outcome.status == Status.LIMIT)
        if (further := further & ~contest.joins_best(fit)).any():
            fit = fit.with_rows(further, refit(runner, fit.take(further), 1000, shared=False))
        contest.enter(fit, attempt.kind, attempt.climbs)
        yield attempt


def _escalation(problem: Problem) -> Iterator[_Attempt]:
    """Ever more patient attempts. They run on rows of equal weight, from whitened starts."""
    smooth = descent_for(problem, beta=1.0)
    imaging = problem.map.local
    if problem.streams:  # the other methods hold several copies of the data
        yield from [_Attempt("sweep", "shaken", PayingSweep(), 100)] * 2
        if not problem.fits_in_memory():
            return
    elif not imaging:
        yield _Attempt("spectral", "optimal", smooth, 100)
    elif (problem.good >= 4 * problem.freedom()).all():
        yield _Attempt("rrr", "shaken", RRR(), 30, climbs=True)
    for turn in count(1):
        yield _Attempt("rrr", "shaken", RRR(), 120 * turn, climbs=True)
        if VAMP._suits(problem.equalised()):
            yield _Attempt("vamp", "random", VAMP(), 200 * turn, climbs=True)
            yield _Attempt("spectral", "optimal", VAMP(), 200 * turn, climbs=True)
        yield _Attempt("random", "random", smooth, 100)


def _start(name: str, problem: Problem, runner: Runner) -> Array:
    if name == "shaken":
        return shaken_start(problem, runner.rng, runner.halted)
    return make_start(name, problem, runner.rng, runner.halted, whitened=True)


def _polished(runner: Runner, fit: Fit, spec: ModelSpec, again: bool) -> Fit:
    """Beyond the statistical precision only if the user's `tol` asks for that."""
    unfinished = again or (fit.outcome.status == Status.LIMIT).any() or spec.precision < np.inf
    if not unfinished or fit.exact.all() or runner.halted():
        return fit
    return refit(runner, fit, 2000, precision=spec.precision)


def _deepened(runner: Runner, fit: Fit) -> Fit:
    """With barely enough measurements, a wrong x could meet the tolerance. Then go on, down to rounding."""
    problem, outcome = fit.problem, fit.outcome
    if not fit.exact.any() or ((problem.good >= 3 * problem.freedom()).all() and problem.tol < 1e-3):
        return fit
    weak = fit.exact & ~convincing(log_wrong_fits(problem, outcome.residual, problem.good, problem.unknowns))
    weak &= ~too_few(problem, problem.good, problem.unknowns)
    if weak.any() and not runner.halted():
        part = replace(problem.take(weak), tol=2 * problem.eps)
        deeper = runner.descend(descent_for(part, precision=0), part, outcome.z[weak], 1000)
        lower = deeper.residual < outcome.residual[weak]
        rows = np.flatnonzero(weak)[lower]
        outcome.z[rows], outcome.residual[rows] = deeper.z[lower], deeper.residual[lower]
    return Fit(problem, outcome)
