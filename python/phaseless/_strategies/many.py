"""Many signals through one random A. The batch is evidence that a lone signal lacks: where a residual is
white, and no larger than the others', there is nothing left to try. The rest get the search of `auto`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, norm, scaled
from .._base.statistics import running_medians
from .._base.status import Status, succeeded
from .._instruments.setup import Setup
from .._maps.structure import Structure
from .._model.histogram import Histogram
from .._model.parameters import BACKGROUND, GAIN
from .._model.problem import Problem
from .._model.spec import JUST_BELOW, ModelSpec
from .._model.whiteness import Whiteness
from .._verdict.evidence import convincing, log_wrong_fits
from .._verdict.uniqueness import distinct_measurements
from ..methods._auto import Auto
from ..methods._base import Outcome, Runner
from ..methods._quick import PayingSweep, quick_fit
from ..methods._starts import make_start
from ..methods._vamp import LeavingVAMP
from . import auto
from .fitting import Fit, refit
from .modelling import choose_model, with_model_of

_LEAST_SIGNALS = 8
_SAMPLE = 4, 16  # the fewest and the most signals that choose the model
_SURVEY = 128  # signals from all over y, among which some lit ones are sought
_RESTARTS = 2


class _LeavingSweep(PayingSweep):
    """It ends once it has left the saddle, as `LeavingVAMP` does. The residual that it meets lags behind."""

    def _patience(self, problem: Problem, residual: Array) -> Array | float:
        return np.where(residual < 0.2, 0, super()._patience(problem, residual))


class ManySignals:
    """What it finds out from one chunk serves the later ones."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._chosen: Problem | None = None  # a sample, with its model
        self._confirmed = False  # other attempts have agreed with a sample of the fits
        self._dark_variance: float | None = None  # of the detector's intensities, in the user's units

    def search(self, runner: Runner, problem: Problem, z: Array, start: str | None) -> Iterator[Fit]:
        """As `auto.search`, but each group of signals comes as soon as it is done."""
        spec = self._setup.spec
        if not self._suits(problem):
            yield from auto.search(runner, problem, z, start, spec)
            return
        histogram, fits = Histogram(problem), []
        flat, variance = histogram.lacks_speckle(), histogram.variance * problem.intensity_unit**2
        # Saturation or a strong mean takes the tail off a few bright signals, which belong with the rest.
        bright = flat & (variance > thresholds.UNLIT * variance.min(where=~flat, initial=np.inf))
        flat &= ~bright | (np.count_nonzero(bright) > np.count_nonzero(~flat))
        if not flat.all():
            lit = problem.take(~flat)
            for fit in self._lit(runner, lit, z[~flat], start, Histogram(lit) if flat.any() else histogram):
                yield fit
                fits.append(fit)
                problem, spec = problem.sharing(fit.problem), spec.for_later_chunks()
        if flat.any():
            noise = thresholds.UNLIT * self._noise_in_the_dark(runner, fits)
            if (unlit := flat & (variance < noise)).any():
                yield self._unlit(problem.take(unlit), histogram.mean[unlit])
            if (rest := flat & ~unlit).any():
                runner.iterations = 0  # those were other signals'
                yield from auto.search(runner, problem.take(rest), z[rest], start, spec)

    def _suits(self, problem: Problem) -> bool:
        A = problem.map
        if problem.signals < _LEAST_SIGNALS or A.framed or A.local or problem.nonlinear:
            return False
        return (
            set(self._setup.spec.parameters) <= {BACKGROUND, GAIN}
            and not (A.trivial_ambiguities or A.non_uniqueness or A.structure is Structure.PATTERNED)
            and np.median(problem.good) >= thresholds.MODEL_OVERSAMPLING * problem.freedom()
        )

    def _lit(
        self, runner: Runner, problem: Problem, z: Array, start: str | None, histogram: Histogram
    ) -> Iterator[Fit]:
        spec, rest = self._setup.spec, np.ones(problem.signals, bool)
        worthwhile = problem.signals >= _LEAST_SIGNALS and not runner.halted()
        if worthwhile and (fit := self._fitted(runner, problem, z * (start is not None), histogram)):
            if peers := self._peers(runner.out_of_sight(), fit, spec):
                yield peers
                rest = ~np.isin(problem.index, peers.problem.index)
                problem, spec = problem.sharing(peers.problem), spec.for_later_chunks()
            halt = runner.halt_status()
            ended = rest if halt else _hopeless(runner.out_of_sight(), fit, rest, problem, spec)
            if ended.any() and (halt or not peers or peers.problem.model.gain is None):
                fit.outcome.status[ended & ~fit.exact] = halt or Status.STATIONARY
                yield replace(fit.take(ended), peers=not halt)
                rest = rest & ~ended
        if rest.any():
            yield from auto.search(runner, problem.take(rest), z[rest], start, spec)

    # The fit

    def _fitted(self, runner: Runner, problem: Problem, z: Array, histogram: Histogram) -> Fit | None:
        """From z where that is not 0. None where sweeps fit the plain model exactly: nothing beats them."""
        spec, problem = self._setup.spec, _from_histogram(problem, histogram, self._setup.spec)
        scout, raised = _scouted(runner.out_of_sight(), problem), problem.model.level.any()
        if scout and scout.status[0] == Status.EXACT and problem.model.is_plain and not spec.explicit:
            return None
        fit = _off_the_saddle(runner, problem, z, by_sweeps=bool(scout and scout.determined[0]))
        if self._chosen is None or (raised and BACKGROUND not in self._chosen.model.fitted):
            self._chosen = _model_of_sample(runner.out_of_sight(), fit, spec)
        fit = refit(runner, with_model_of(self._chosen, fit), precision=spec.precision)
        for _ in range(_RESTARTS):  # only of those that stand out
            stuck = ~fit.exact & (_excess(fit) > 1)
            if not stuck.any() or runner.halted():
                break
            before = fit.take(stuck)
            part = before.problem.with_model(level=histogram.floor()[stuck]) if raised else before.problem
            again = _off_the_saddle(runner, part, np.zeros_like(before.z))
            again = refit(runner, again, precision=spec.precision)
            fit = fit.with_rows(stuck, before.or_better(again))
            if not (again.misfit < 0.9 * before.misfit).any():
                break
        return fit

    # The evidence

    def _peers(self, runner: Runner, fit: Fit, spec: ModelSpec) -> Fit | None:
        """Those fits that leave nothing to try, with their status."""
        if runner.halted() or (close := _without_rivals(runner, fit)) is None:
            return None
        noisy = ~close.exact
        white, whiteness = np.ones(len(noisy), bool), Whiteness(close.residuals) if noisy.any() else None
        if whiteness:
            white = whiteness.of_each() | ~noisy
        asked = spec.robust or GAIN in spec.parameters
        if odd := asked or (whiteness and (whiteness.patterns() or np.mean(~white) > thresholds.ODD_SIGNALS)):
            if len(close.z) < 0.8 * len(fit.z):  # what the model lacks may be what keeps the others out
                return None
            hidden = spec.robust or not whiteness or np.mean(whiteness.has_strays) > thresholds.ODD_SIGNALS
            close = _without_rivals(runner, choose_model(runner, close, spec, hidden_outliers=bool(hidden)))
            if close is None:
                return None
        else:
            close = close.take(white)
        determined = _determined(runner, close)
        if (doubtful := ~close.exact & ~_speak_for_themselves(close, determined)).any() and (
            odd or not self._confirmed
        ):
            if not auto.confirms(runner, close.take(_least_sure(close, doubtful))):
                return None
            self._confirmed = True
        if runner.halted():
            return None
        close.outcome.status[~close.exact], close.outcome.determined[:] = Status.FITTED, determined
        return replace(close, peers=True)

    # Unlit signals

    def _noise_in_the_dark(self, runner: Runner, fits: list[Fit]) -> float:
        """As the lit signals show it. Whole chunks may have none, so those are then sought all over y."""
        solved = [fit for fit in fits if succeeded(fit.outcome.status).any()]
        signals = self._setup.data.signals
        if not solved and self._dark_variance is None and signals > _SURVEY / 4 and not runner.halted():
            self._dark_variance = 0.0
            wide = self._setup.problem(slice(0, None, -(-signals // _SURVEY) | 1), False)
            lit = (wide.unit > 0) & ~Histogram(wide).lacks_speckle()
            if lit.any() and not fits:
                wide = wide.take(lit & (np.cumsum(lit) <= _SAMPLE[1]))
                z = np.zeros((wide.signals, wide.map.n), wide.map.dtype)
                found = self._lit(runner.out_of_sight(), wide, z, None, Histogram(wide))
                solved = [fit for fit in found if succeeded(fit.outcome.status).any()]
        if solved:
            fit = max(solved, key=lambda each: len(each.z))
            good = succeeded(fit.outcome.status)
            fit = fit.take(good & (np.cumsum(good) <= _SAMPLE[1]))
            self._dark_variance = float(
                np.median(fit.residuals.dark_variance() * fit.problem.intensity_unit**2)
            )
        return self._dark_variance or 0.0

    def _unlit(self, problem: Problem, mean: Array) -> Fit:
        """x is 0, and all of y is background. The check for some light knows them by their status."""
        spec = self._setup.spec
        raised = np.median(mean) > 0.5  # of the mean of what is above 0, so nothing has been subtracted
        if (spec.finds_parameters and raised) or BACKGROUND in spec.parameters:
            problem = problem.with_model(level=mean, fitted=(BACKGROUND,))
        fit = Fit.of(
            problem, np.zeros((problem.signals, problem.map.n), problem.map.dtype), np.ones(len(mean))
        )
        fit.outcome.status[:] = Status.AMBIGUOUS
        return fit


def _typical(values: Array) -> Array:
    return np.arange(len(values)) == np.argsort(values)[len(values) // 2]


def _from_histogram(problem: Problem, histogram: Histogram, spec: ModelSpec) -> Problem:
    """With the ceiling and the dark level that show before any fit."""
    if spec.ceiling < np.inf:
        problem = problem.with_model(ceiling=problem.normalised_amplitude(spec.ceiling))
    elif spec.noise is None:
        problem = problem.with_model(ceiling=JUST_BELOW * histogram.ceiling())
    floor, unit, wanted = histogram.floor(), problem.intensity_unit, BACKGROUND in spec.parameters
    if (wanted or spec.finds_parameters) and np.median(floor) > thresholds.RAISED_FLOOR:
        # A strong mean in A raises the floors of some signals, but a camera's pixels are much alike.
        return problem.with_model(
            level=np.minimum(floor, np.median(floor * unit) / unit), fitted=(BACKGROUND,)
        )
    return problem.with_model(fitted=(BACKGROUND,) * wanted)


def _scouted(runner: Runner, problem: Problem) -> Outcome | None:
    """Where sweeps take a typical signal, if the measurements are ample for them."""
    if np.median(problem.good) < thresholds.AMPLE_FOR_SWEEPS * problem.freedom() or not problem.map.mixing:
        return None
    one = problem.take(_typical(problem.unit)).plain().renormalised(np.zeros((1, 1)))[0]
    return runner.descend(PayingSweep(), one, Auto()._first_guess(one, runner.rng, runner.halted), 30)


def _off_the_saddle(runner: Runner, problem: Problem, z: Array, by_sweeps: bool = False) -> Fit:
    """A rough fit to the data less their background, from a random start where z is 0."""
    even, z = problem.plain().equalised().renormalised(z)
    by_sweeps = by_sweeps or even.geometry.whiteners.best().spectrum is None
    if (blank := norm(z) == 0).any():
        z[blank] = make_start("random", even.take(blank), runner.rng, runner.halted, whitened=not by_sweeps)
    outcome = runner.descend(_LeavingSweep() if by_sweeps else LeavingVAMP(), even, z, 60)
    return Fit(problem, outcome).at(problem, scaled(even.unit / problem.unit, outcome.z))


def _model_of_sample(runner: Runner, fit: Fit, spec: ModelSpec) -> Problem:
    """The noise and the background. The signals that fit worst may be stuck or unlike the rest."""
    ranked = np.argsort(fit.outcome.residual)
    places = np.linspace(0, 0.75 * len(ranked), int(np.clip(len(ranked) // 12, *_SAMPLE))).astype(int)
    sample = refit(runner, fit.take(np.isin(np.arange(len(ranked)), ranked[places])), 100)
    guess, found = fit.problem.model.level, sample.problem.model.level
    if guess.any() and np.median(found) < 0.1 * np.median(guess) and BACKGROUND not in spec.parameters:
        sample = refit(runner, sample.without(BACKGROUND), 100)  # a reference had raised the floor
    return choose_model(runner, sample, replace(spec.for_later_chunks(), finds_outliers=False)).problem


def _excess(fit: Fit) -> Array:
    """Each residual, over the largest that signals of like brightness make plausible."""
    problem = fit.problem
    spare = np.maximum(problem.good - problem.freedom(), 1)
    noise = np.log(np.maximum(fit.outcome.residual, problem.tol) * np.sqrt(problem.good / spare))
    order, brightness = np.argsort(problem.unit), np.log(problem.unit)
    # The noise may be the detector's or grow with the light. Either is a power law, more or less.
    dim, bright = np.array_split(order, 2)
    rise, run = (np.median(each[bright]) - np.median(each[dim]) for each in (noise, brightness))
    noise -= brightness * (np.clip(rise / run, -2, 0) if run > 0 else 0)
    noise[order] -= running_medians(noise[order], 21)
    return np.exp(noise) / _leeway(problem)


def _leeway(problem: Problem) -> Array:
    """By which like noise may differ in the residual that it leaves."""
    spare = np.maximum(problem.good - problem.freedom(), 1)
    return thresholds.LIKE_NOISE * np.exp(thresholds.SIGNIFICANT / np.sqrt(2 * spare))


def _without_rivals(runner: Runner, fit: Fit) -> Fit | None:
    """Those fits that are as close as the others, and so close that no unrelated x would come near."""
    problem, outcome = fit.problem, fit.outcome
    count = distinct_measurements(problem, ~fit.exact)
    chance = log_wrong_fits(problem, _leeway(problem) * outcome.residual, count, problem.unknowns)
    close = (fit.exact | (outcome.status == Status.STATIONARY)) & (
        chance < (thresholds.OVERWHELMING if problem.map.mixing else thresholds.OVERWHELMING_FOR_ANY)
    )
    close &= count >= thresholds.MODEL_OVERSAMPLING * problem.freedom()
    if np.count_nonzero(close) < _LEAST_SIGNALS / 2:
        return None
    fit = fit.take(close)
    return fit.take(fit.exact | (_excess(fit) <= 1))


def _hopeless(runner: Runner, fit: Fit, among: Array, plain: Problem, spec: ModelSpec) -> Array:
    """Marks fits that prove nothing, if there are many, and the whole search gains nothing on a sample."""
    problem = fit.problem
    chance = log_wrong_fits(problem, fit.outcome.residual, problem.good, problem.unknowns)
    found = among & (chance > 0) & (problem.good >= 2 * problem.freedom())  # with fewer, it may be stuck
    if np.count_nonzero(found) >= 2 * _LEAST_SIGNALS:
        residuals = fit.take(found).residuals
        found[found] = ~residuals.photon_limited & ~Whiteness(residuals).has_strays
    if np.count_nonzero(found) < 2 * _LEAST_SIGNALS:
        return np.zeros(len(found), bool)
    sample = found & (np.cumsum(found) % (np.count_nonzero(found) // _SAMPLE[0]) == 0)
    for each in auto.search(runner, plain.take(sample), np.zeros_like(fit.z[sample]), None, spec):
        residual = each.outcome.residual
        if convincing(log_wrong_fits(each.problem, residual, each.problem.good, problem.unknowns)).any():
            return np.zeros(len(found), bool)
    return found & (not runner.halted())


def _determined(runner: Runner, fit: Fit) -> Array:
    """Whether a tracer dies quickly in the sweeps. Signals with the same rows share one."""
    problem = fit.problem.leaving_out(None)
    if not problem.map.mixing:
        return np.zeros(len(fit.z), bool)
    if not problem.same_rows():
        return runner.descend(PayingSweep(), problem.plain(), fit.z, 30).determined
    one = _typical(fit.outcome.residual)
    # A fit that is exact already would end the sweeps before they have traced anything.
    alone = replace(problem.take(one).plain(), tol=0.0)
    return quick_fit(runner, alone, fit.z[one], traced=True, polish=False).determined.repeat(len(fit.z))


def _speak_for_themselves(fit: Fit, determined: Array) -> Array:
    """As they would alone."""
    problem, worse = fit.problem, thresholds.FAR_WORSE * fit.outcome.residual
    close = log_wrong_fits(problem, worse, problem.good, problem.unknowns) < thresholds.OVERWHELMING
    ample = problem.good >= thresholds.ONE_VOTE_OVERSAMPLING * problem.freedom()
    return determined & close & ample & (problem.geometry.equalised().weights is None)


def _least_sure(fit: Fit, among: Array) -> Array:
    """Marks the two with the largest excess, and a typical one."""
    ranked = np.flatnonzero(among)[np.argsort(_excess(fit)[among])]
    return np.isin(np.arange(len(among)), [*ranked[-2:], ranked[len(ranked) // 2]])
