"""Choosing the model. Each step looks at the residuals, which is cheap, and only if they call for it tries a
richer model, which stays if it explains more than chance would."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, scaled
from .._base.statistics import chance_limit, medians
from .._model.noise import AMPLITUDE_NOISE, READ_NOISE, SHOT_NOISE, Noise
from .._model.noise_law import EVEN_IN_INTENSITY
from .._model.parameters import (
    BACKGROUND,
    FRAME_BACKGROUND,
    GAIN,
    PIXEL_BACKGROUND,
    Parameter,
    information_of,
)
from .._model.problem import Problem
from .._model.spec import JUST_BELOW, ModelSpec
from ..methods._base import Runner
from ..methods._quick import fresh_fit
from ..methods._starts import make_start
from .fitting import Fit, refit
from .outliers import flag, with_frames_retried, with_inliers_restored, without_outliers
from .terms import try_reference, with_readout

_ROUNDS = 4
_LEAST_SIGNALS_FOR_GAINS = 4


def choose_model(runner: Runner, fit: Fit, spec: ModelSpec, *, hidden_outliers: bool = True) -> Fit:
    """From a fit of the plain model. Where that is right and nothing is asked, it is returned as it is."""
    return _Chooser(runner, spec, searched=not hidden_outliers).run(fit)


def with_model_of(sample: Problem, fit: Fit) -> Fit:
    """A start for other signals, with the noise and the background that were chosen for these."""
    model = sample.model
    if (BACKGROUND in model.fitted) != (BACKGROUND in fit.problem.model.fitted):
        fit = fit.adding(BACKGROUND) if BACKGROUND in model.fitted else fit.without(BACKGROUND)
    if not model.noise.on_intensities:
        return fit
    problem, shift, usual = fit.problem, _deepest_negative(fit.problem), np.median(model.width)
    # It is the detector's, unless each signal has units of its own.
    width = np.median(model.width * sample.intensity_unit) / problem.intensity_unit
    width = np.maximum(np.clip(width, usual / 10, usual * 10), 1.05 * shift)
    return fit.at(problem.with_model(noise=model.noise, width=width, shift=shift))


@dataclass
class _Chooser:
    """A step returns a fit with another model, or None."""

    runner: Runner
    spec: ModelSpec
    searched: bool = False  # for hidden outliers
    refused: float = np.inf  # the misfit at which a blur and a gamma were last tried in vain

    def run(self, fit: Fit) -> Fit:
        spec, problem = self.spec, fit.problem
        steps: list[Callable[[Fit], Fit | None]] = [self._as_asked]
        # With parts of A to fit, held-out amplitudes are the judge. They decide on the background.
        known = not problem.map.self_calibrating
        if np.median(problem.good + problem.left_out) >= thresholds.MODEL_OVERSAMPLING * problem.freedom():
            steps += [self._saturation] * (spec.noise is None and spec.ceiling == np.inf)
            steps += [self._outliers] * spec.finds_outliers
            steps += [self._noise] * (spec.noise is None and known)
            terms = [self._background, self._gain] if known else [self._gain]
            terms += [self._readout, *[self._reference, self._patterns] * known]
            steps += [*terms, self._dark] * spec.finds_parameters
        steps += [self._noise] * bool(spec.noise and spec.noise.on_intensities)
        quiet = 0
        for step in islice(cycle(steps), _ROUNDS * len(steps)):
            if quiet == len(steps) or self.runner.halted():
                break
            better = step(fit)
            fit, quiet = (fit, quiet + 1) if better is None else (better, 1)
        return (
            fit
            if self.runner.halted() or not known
            else self._pruned(with_inliers_restored(self.runner, fit))
        )

    def _refit(self, fit: Fit) -> Fit:
        return refit(self.runner, fit)

    def _as_asked(self, fit: Fit) -> Fit | None:
        problem, before = fit.problem, fit
        if self.spec.ceiling < np.inf and np.isinf(problem.model.ceiling).all():
            ceiling = problem.normalised_amplitude(self.spec.ceiling)
            fit = self._refit(fit.at(problem.with_model(ceiling=ceiling)))
        for parameter in self.spec.parameters:
            if parameter not in fit.problem.model.fitted:
                start = {BACKGROUND: self._with_background, GAIN: self._with_gains}.get(parameter)
                fit = start(fit) if start else self._refit(fit.adding(parameter))
        return None if fit is before else fit

    def _outliers(self, fit: Fit) -> Fit | None:
        search = not self.searched and (self.spec.robust or not fit.problem.map.self_calibrating)
        self.searched = True
        return without_outliers(self.runner, fit, search)

    def _saturation(self, fit: Fit) -> Fit | None:
        """Many measurements that all have the largest value."""
        problem, residuals = fit.problem, fit.residuals
        top = np.max(residuals.measured, axis=(1, 2), where=residuals.kept, initial=0)
        ties = residuals.mean(residuals.measured == top[:, None, None])
        clipped = (ties * problem.good >= 3) & (ties >= 1e-3) & (top > 30 * residuals.quantum)
        if not clipped.any() or np.isfinite(problem.model.ceiling).any():
            return None
        ceiling = np.where(clipped, JUST_BELOW * np.sqrt(top), np.inf)
        other = self._refit(fit.at(problem.with_model(ceiling=ceiling)))
        return (
            other
            if _leads(fit, other).sum() > chance_limit(3 * np.sum(ties * problem.good * clipped))
            else None
        )

    def _noise(self, fit: Fit) -> Fit | None:
        problem, model = fit.problem, fit.problem.model
        if fit.exact.all() and self.spec.noise is None:
            needless = model.noise.on_intensities and not model.shift.any()
            return Fit(problem.with_model(noise=AMPLITUDE_NOISE), fit.outcome) if needless else None
        noise, width = _noise_law(fit, self.spec.noise)
        shift = _deepest_negative(problem) if noise.on_intensities else np.zeros(problem.signals)
        width = np.maximum(width, 1.05 * shift)
        if noise is model.noise and (
            noise is not SHOT_NOISE or abs(np.median(np.log(width / model.width))) < 2
        ):
            return None
        other = self._refit(fit.at(problem.with_model(noise=noise, width=width, shift=shift)))
        dim = (fit.residuals.misfit > 2 * thresholds.POOR_FIT).any() and not problem.map.self_calibrating
        if noise is SHOT_NOISE and dim:  # the amplitudes' fit may be 0
            start = make_start("optimal", problem.plain(), self.runner.rng, self.runner.halted, whitened=True)
            fresh = refit(self.runner, other.at(other.problem, start), shared=False)
            other = other.or_better(fresh)
        return other

    def _background(self, fit: Fit) -> Fit | None:
        problem = fit.problem
        if BACKGROUND in problem.model.fitted or fit.exact.all():
            return None
        estimate, scores = fit.residuals.level()
        pulled = (np.sum(scores**2) > chance_limit(len(scores)) / 2) & _matter(fit, estimate)
        if not (pulled.any() or _raised_floor(fit).any()):
            return None
        other = self._with_background(fit)
        leads = _leads(fit, other) * _matter(other, other.problem.model.level)
        clear = leads.sum() > chance_limit(len(leads)) or leads.max() > chance_limit(1) + 2 * math.log(
            len(leads)
        )
        return other if clear else None

    def _with_background(self, fit: Fit) -> Fit:
        start = fit.adding(BACKGROUND)
        floor = _raised_floor(fit)
        if floor.any() and fit.problem.map.local:
            # In a bright field the level trades against the size of x, along a valley so shallow that a
            # descent has to start well inside, and must not give up early.
            inside = start.at(
                start.problem.with_model(level=floor / 2), scaled(np.sqrt(1 - floor / 2), start.z)
            )
            start = refit(self.runner, inside, 40, shared=False, precision=0)
        other = refit(self.runner, start, shared=False)
        # One part of a wrong x can imitate a background, and then no descent leads away from it.
        if floor.any() and (
            not fit.problem.map.local or (other.residuals.misfit > thresholds.POOR_FIT).any()
        ):
            raised = start.problem.with_model(level=floor)
            fresh = refit(
                self.runner, start.at(raised, fresh_fit(self.runner, raised.plain()).z), shared=False
            )
            other = other.or_better(fresh)
        return self._refit(other) if len(other.problem.model.fitted) > 1 else other

    def _gain(self, fit: Fit) -> Fit | None:
        problem, linear_map = fit.problem, fit.problem.map
        shared = (
            problem.signals * linear_map.pixels >= _LEAST_SIGNALS_FOR_GAINS and linear_map.total_exposures > 1
        )
        if not (shared and self.spec.may_share) or GAIN in problem.model.fitted:
            return None
        dropped = linear_map.framed and _dropped_but_lit(fit).any()
        pulled = not fit.exact.all() and _pull(fit.residuals.scores(True, (0, 2)))
        if pulled and linear_map.self_calibrating:  # a fit that was ended early pulls a little at anything
            share, misfit = fit.residuals.gain_share(), fit.outcome.residual[0]
            pulled = share > thresholds.MATERIAL_PULL and share**0.5 * misfit > thresholds.NEGLIGIBLE
        return (
            self._if_clear(fit, self._with_gains(fit), GAIN)
            if (dropped or pulled) and (linear_map.self_calibrating or fit.residuals.diversity() > 0.3)
            else None
        )

    def _with_gains(self, fit: Fit) -> Fit:
        start = fit.adding(GAIN)
        if not fit.problem.map.framed:
            return self._refit(start)
        start = start.at(start.problem.with_model(gain=_gain_ratios(fit)))
        if start.problem.outliers is None:
            return self._refit(start)
        # A frame may have been left out for its gain alone. That gain, and what only this frame sees of x,
        # are not fitted until it is back in.
        found = self._refit(start.at(start.problem.leaving_out(flag(start.residuals))))
        return with_frames_retried(self.runner, found, np.flatnonzero(_dropped_but_lit(found)))

    def _readout(self, fit: Fit) -> Fit | None:
        if not self.spec.finds_readout or fit.misfit.mean() > 0.8 * self.refused:
            return None
        other = with_readout(self.runner, fit, self.spec)
        self.refused = np.inf if other else float(fit.misfit.mean())
        return other

    def _reference(self, fit: Fit) -> None:
        if self.spec.finds_reference:
            try_reference(self.runner, fit)

    def _dark(self, fit: Fit) -> Fit | None:
        """A gain near 0 explains any blank exposure, and then drags the mean gain, and so x, off."""
        problem, gain = fit.problem, fit.problem.model.gain
        found = GAIN in problem.model.fitted and GAIN not in self.spec.parameters
        if gain is None or not found or not (dark := gain < thresholds.DARK_EXPOSURE).any():
            return None
        flags = dark[problem.map.exposures].repeat(problem.map.pixels) & ~np.isnan(problem.measured[:, :])
        rest = fit.at(problem.also_leaving_out(flags))
        for parameter in problem.model.fitted:  # what was found may only have stood in for that
            rest = rest if parameter in self.spec.parameters else rest.without(parameter)
        return self._refit(rest)

    def _patterns(self, fit: Fit) -> Fit | None:
        """Backgrounds that differ from frame to frame or from pixel to pixel."""
        problem, fitted = fit.problem, fit.problem.model.fitted
        frames = problem.map.total_exposures
        if problem.signals > 1 or not problem.map.framed or not self.spec.may_share or fit.exact.all():
            return None
        for pattern, axis, least_frames in (FRAME_BACKGROUND, (0, 2), 2), (PIXEL_BACKGROUND, (0, 1), 8):
            if pattern not in fitted and frames >= least_frames and _pull(fit.residuals.scores(False, axis)):
                start = fit if BACKGROUND in fitted else fit.adding(BACKGROUND)
                if other := self._if_clear(fit, self._refit(start.adding(pattern)), pattern, 0.1):
                    return other
        return None

    @staticmethod
    def _if_clear(fit: Fit, other: Fit, parameter: Parameter, least_share: float = 0.01) -> Fit | None:
        """In a large problem even a trifle is significant, so it must also take its share of the loss."""
        count, spare = parameter.read(other.problem).size, np.sum(fit.problem.good - fit.problem.freedom())
        by_chance = -spare * math.log1p(-min(chance_limit(count) / max(spare, 1), 0.99))
        return other if _leads(fit, other).sum() > by_chance + least_share * spare else None

    def _pruned(self, fit: Fit) -> Fit:
        """Without what only stood in for something that was found later."""
        fitted = fit.problem.model.fitted
        if len(fitted) + (fit.problem.model.noise.on_intensities) + (fit.problem.outliers is not None) < 2:
            return fit
        information = information_of(fit.problem, fit.outcome.residual)
        variance = max(2 * float(fit.problem.value(fit.z).mean()), 100 * fit.problem.tol**2)
        for parameter in reversed(fitted):
            values, problem = parameter.read(fit.problem), fit.problem
            evidence = np.sum(parameter.curvature(problem, information) * values**2) / variance
            needed = parameter is BACKGROUND and {FRAME_BACKGROUND, PIXEL_BACKGROUND} & {
                *problem.model.fitted
            }
            if parameter not in self.spec.parameters and not needed and evidence < chance_limit(values.size):
                fit = self._refit(fit.without(parameter))
        return fit


def _leads(fit: Fit, other: Fit) -> Array:
    """Of the other fit: twice what it adds to each signal's log-likelihood."""
    return fit.cost - other.cost


def _pull(scores: Array) -> bool:
    return bool(np.sum(scores**2) > chance_limit(len(scores)))


def _noise_law(fit: Fit, asked: Noise | None) -> tuple[Noise, Array]:
    problem, residuals = fit.problem, fit.residuals
    # Fitting the roots of counts makes x too small, which matters once the statistical error is smaller.
    biased = residuals.photon_limited & (residuals.misfit > 1.4 * np.sqrt(problem.absorbed))
    if asked is not READ_NOISE and np.mean(residuals.photon_limited if asked else biased) > 0.5:
        return SHOT_NOISE, np.clip(0.3 * residuals.quantum, residuals.least_offset / 100, 0.3)
    offset = 0.0 if np.mean(residuals.photon_limited) > 0.5 and problem.map.framed else residuals.offset
    found = AMPLITUDE_NOISE if offset == 0 else SHOT_NOISE if offset < EVEN_IN_INTENSITY else READ_NOISE
    return asked or found, np.maximum(residuals.least_offset, offset)


def _deepest_negative(problem: Problem) -> Array:
    """Of the intensities that are not outliers."""
    if problem.streams:
        return np.zeros(problem.signals)
    assert isinstance(problem.measured, np.ndarray)
    lowest = np.min(problem.measured, axis=1, where=~np.isnan(problem.y), initial=0)
    return problem.map.ranks.collect(lowest).min(axis=0).astype(float) ** 2


def _matter(fit: Fit, level: Array) -> Array:
    """Noise on amplitudes, being clipped or folded at 0, imitates a background as large as its variance."""
    model = fit.problem.model
    if not model.noise.on_intensities:
        return level > 1.2 * fit.residuals.misfit**2 * (1 + fit.problem.absorbed)
    return (level > 0) | (model.shift > 0)


def _raised_floor(fit: Fit) -> Array:
    """About the lowest intensity, where that is high enough to suggest a background; else 0."""
    residuals = fit.residuals
    floor = medians(residuals.measured, residuals.kept, 0.005).astype(float)
    usual = 0.03 + 10 / np.maximum(fit.problem.good, 1)
    if fit.problem.map.local:  # a bright field takes up a background, and leaves no pull
        usual = np.minimum(usual, 10 * residuals.misfit**2)
    return np.where(floor > usual, floor, 0)


def _dropped_but_lit(fit: Fit) -> Array:
    return ~fit.residuals.kept.any(axis=(0, 2)) & (_gain_ratios(fit) != 1)


def _gain_ratios(fit: Fit) -> Array:
    ratios = fit.residuals.exposure_ratios().astype(float)
    return np.where((ratios > thresholds.DARK_EXPOSURE) & (ratios < 1 / thresholds.DARK_EXPOSURE), ratios, 1)
