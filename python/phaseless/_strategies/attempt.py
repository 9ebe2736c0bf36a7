"""One attempt at a scan whose instrument is fitted: sweeps, a descent, and reviews of its model."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from itertools import count

import numpy as np

from .._base import thresholds
from .._base.arrays import phase, ratio
from .._base.statistics import chance_limit
from .._instruments.held_out import FrameSplit
from .._instruments.parts import scan_of, without_strays
from .._instruments.scan import ScanSetup, Start
from .._instruments.sweep import swept
from .._model.parameters import GAIN
from .._model.problem import Problem
from .._model.readout_terms import BLUR, GAMMA
from .._model.split import Prediction
from .._verdict.prediction import is_dim
from ..methods._base import Runner
from .fitting import Fit, refit
from .modelling import choose_model
from .outliers import flag

_MOST_SWEEPS = 16
_MOST_STEPS = 600
_STEPS_IF_DIM = (0.1, 0.05, 0.05)  # of sweeps that average the noise out
_STEPS_IN_REVIEW = 5
_STEPS_TO_RELINK = 30
_TRIFLE = 0.98  # of the residual, that is left without harmless outliers
_STEPS_ON_TRIAL = (0, 3, 6, 12, 24, 48)


class Stage(Enum):
    """A large scan is solved in two, which are brief unless its data have hardly any noise."""

    WHOLE = auto()
    RESUMED = auto()
    PILOT = auto()
    LIFTED = auto()  # from the pilot's fit


class Attempt:
    """Keeps the best of the fits that one start leads through."""

    def __init__(self, runner: Runner, setup: ScanSetup, start: Start, stage: Stage = Stage.WHOLE) -> None:
        self._runner, self._setup, self.split = runner, setup, FrameSplit(setup)
        self._scores: list[float] = []  # the best after each step of a descent
        self._start, self._stage = start, stage
        self._brief = {Stage.PILOT: setup.pilot_patience, Stage.LIFTED: setup.lifted_patience}
        if stage is Stage.LIFTED:
            self.split.place(start.problem)
        self.without_outliers: Start | None = None  # a new start, if outliers have misled this one
        self._steps = self._useful_steps = 0
        self.has_run = False
        self._restart(Fit.of(setup.visiting(start.problem, setup.fitted), start.z, np.ones(1)))

    def _restart(self, fit: Fit) -> None:
        self.best, self.score = fit, self.split.predict(fit.problem, fit.z).score
        self._setup.offer(self.score, fit.problem, fit.z)
        self._scores.clear()

    def _consider(self, fit: Fit) -> bool:
        """Whether it is the best so far."""
        if better := (score := self.split.predict(fit.problem, fit.z).score) < self.score:
            self.best, self.score = fit, score
            self._setup.offer(score, fit.problem, fit.z)
        return better

    @property
    def _stake(self) -> float:
        """In a noisy scan most of the residual is there to stay, and what has been won sets the scale."""
        return max(min(self.score, 1 - self.score), 0)

    @property
    def _is_noisy(self) -> bool:
        return self.score > thresholds.NOISY_SCORE

    @property
    def is_brief(self) -> bool:
        return self._stage is Stage.LIFTED and self._is_noisy

    @property
    def _explains_little(self) -> bool:
        return self.score > 1 - thresholds.LEAST_EXPLAINED

    def run(self) -> "Attempt":
        self.has_run = True
        if self._stage is Stage.LIFTED:
            self._sweep(self._setup.filling_steps, moves_probe=True)
            self._scores.append(self.score)
        elif self._stage is not Stage.RESUMED or self.score > 0.5:
            self.open()
        plain = self._stage is Stage.PILOT and self._explains_little  # more modes would only take up noise
        self.descend(self.best if plain else self.enriched(), reviews=True)
        if self._explains_little and self.score < 1 and self._setup.halves():
            self._sweep(_STEPS_IF_DIM, moves_probe=False)
        return self

    def evidence(self) -> Prediction:
        found, setup = self.split.evidence(self.best.problem, self.best.z), self._setup
        if not is_dim(found) or self._stage is Stage.LIFTED or not setup.halves():
            return found
        agreement = self._agreement()
        words = f"{found.words} The images from two halves of the frames correlate at {agreement:.2f}."
        return replace(found, agreement=agreement, words=words)

    def _agreement(self) -> float:
        """Each half begins with a clear object, and keeps the start's probe so that both have one gauge."""
        setup, (problem, z), images = self._setup, self._start, []
        scan = self.best.problem.map
        light, clear = scan.column_energy() * scan.well_lit(), np.full_like(z, np.sqrt(np.mean(abs(z) ** 2)))
        for frames in setup.halves():
            half = Attempt(self._runner.out_of_sight(), setup, Start(problem, clear))
            half._restart(half.best.at(setup.visiting(problem, frames)))
            half._sweep((1, 0.3, 0.3, *_STEPS_IF_DIM), moves_probe=False)
            images.append((half.best.z[0] - np.average(half.best.z[0], weights=light)) * np.sqrt(light))
        return float(ratio(np.vdot(*images).real, np.prod(np.linalg.norm(images, axis=1))))

    def enriched(self) -> Fit:
        return self.best.at(self._setup.enriched(self.best.problem))

    def open(self) -> None:
        """A sweep that does harm has fitted noise: it is taken back, and the steps shrink."""
        step, gains = 1.0, 0
        for _ in range(_MOST_SWEEPS):
            problem, before, stake = self.best.problem, self.score, self._stake
            if self._runner.halted() or step < 0.01:
                return
            if gains >= 2 and step == 1 and before < 0.5:  # the data are clear enough for more
                problem = self._setup.enriched(problem)
            reached, residual = swept(self._runner, self._setup, Start(problem, self.best.z), step, gains > 0)
            if not self._consider(Fit.of(*reached, residual)):
                step /= 3
            elif gains and before - self.score < 0.1 * min(before, max(stake, self._stake)):
                return
            else:
                gains += 1

    def _sweep(self, steps: tuple[float, ...], moves_probe: bool) -> None:
        for step in steps:
            if not self._runner.halted():
                start = Start(self.best.problem, self.best.z)
                reached, residual = swept(self._runner, self._setup, start, step, moves_probe)
                self._consider(Fit.of(*reached, residual))

    def has_stalled(self, fit: Fit | None = None) -> bool:
        """After the step that has led to this fit."""
        setup, scores = self._setup, self._scores
        if fit:
            if "positions" in setup.names and setup.frames_move_singly and len(scores) % 2:
                self.split.follow(fit.problem, fit.z)
            self._useful_steps += self._consider(fit)
            self._steps += 1
            scores.append(self.score)
        patience = self._brief.get(self._stage, setup.patience) if self._is_noisy else setup.patience
        gain = scores[-1 - patience] - self.score if len(scores) > patience else np.inf
        return gain <= thresholds.WORTHWHILE_GAIN * self._stake

    def descend(self, fit: Fit, reviews: bool) -> None:
        """In rounds, each preconditioned afresh. The model is reviewed as the fit comes to show more."""
        reviewed = simplified = np.inf
        for number in count(1):
            steps = self._steps
            fit = self.round(fit, min(20 * number, 60), self.has_stalled)
            ended = self.has_stalled() or fit.exact[0] or not steps + 1 < self._steps < _MOST_STEPS
            if self._runner.halted():
                return
            changed = False
            if reviews and self.score < reviewed / (2 if ended and self._stage is not Stage.PILOT else 30):
                reviewed, changed = self.score, self._review()
                if (flags := self.best.problem.outliers) is not fit.problem.outliers:
                    fit = fit.at(fit.problem.leaving_out(flags))
            if self.without_outliers:
                return
            # Needless terms hold up the fit to nearly exact data.
            if reviews and not changed and self.score < min(simplified / 30, thresholds.CLEAN_SCORE):
                simplified, changed = self.score, self.simplify()
            if changed:
                fit = self.best.settled()
            elif ended:
                return

    def round(self, fit: Fit, steps: int, watch: Callable[[Fit], bool] | None = None) -> Fit:
        start = fit.at(self._setup.bolder(fit.problem, fit.outcome.residual[0]))
        return refit(self._runner, start, steps, precision=0, watch=watch)

    def _review(self) -> bool:
        """Whether the residuals have called for another model."""
        recalled = self._recall_strays()
        before, spec = self.best.settled(), self._setup.spec
        lean = self._without_trifles(before) if self._stage in self._brief and spec.finds_outliers else None
        spec = replace(spec, finds_outliers=False) if lean else spec
        if self._stage is Stage.LIFTED:  # the pilot has tried a blur and a gamma, at a part of the price
            spec = replace(spec, finds_readout=False)
        fit = choose_model(self._runner.capped(_STEPS_IN_REVIEW), before, spec)
        changed = fit is not before
        if lean:
            fit = fit.at(fit.problem.leaving_out(lean.outliers))
        if spec.finds_outliers and not self._runner.halted():
            self._flag_held_out(fit)
            if self.split.unplace_outliers():
                self._flag_held_out(fit)
        if (
            self._start.problem.outliers is None
            and fit.problem.left_out[0]
            and fit.misfit < before.misfit / 2
        ):
            flags = self.split.put_back(fit.problem, fit.z).outliers
            self.without_outliers = Start(self._start.problem.leaving_out(flags), self._start.z)
        scores = self._scores.copy()
        self._restart(before.at(replace(fit.problem, geometry=before.problem.geometry)))
        if changed or recalled:
            self._consider(fit)
        else:
            self._scores = [each * self.score / scores[-1] for each in scores]
        return changed or recalled

    def _recall_strays(self) -> bool:
        """While x is rough, a frame may slide into a false minimum. It would pass for an outlier."""
        setup, fit = self._setup, self.best
        moving = setup.frames_move_singly and "positions" in setup.names
        if not (problem := moving and without_strays(fit.problem, setup.nominal)):
            return False
        other = Fit.of(problem, fit.z)
        if better := bool(other.outcome.residual[0] < fit.problem.residual(fit.z)[0]):
            self._restart(other)
        return better

    def _flag_held_out(self, fit: Fit) -> None:
        self.split.leave_out(None)
        self.split.leave_out(flag(fit.at(self.split.put_back(fit.problem, fit.z)).residuals))

    def _without_trifles(self, fit: Fit) -> Problem | None:
        """Of very many measurements some stray, and need no refit. None if the outliers may matter."""
        if self._setup.spec.robust or fit.problem.left_out[0] or self.split.is_uneven(fit.problem, fit.z):
            return None
        lean = fit.problem.leaving_out(flag(fit.residuals))
        matter = lean.outliers is not None and lean.residual(fit.z)[0] < _TRIFLE * fit.outcome.residual[0]
        return None if matter else lean

    def simplify(self) -> bool:
        """Whether something has gone that the data do not show."""
        before, setup = self.best, self._setup
        if (
            setup.spec.finds_outliers
            and (hot := setup.hot_pixels(before.problem, before.outcome.residual[0])).any()
        ):
            flags = np.concatenate([hot & ~np.isnan(y) for _, y in setup.slabs()]).reshape(1, -1)
            whole = setup.visiting(self.split.put_back(before.problem, before.z), setup.usable, flags)
            self.split.leave_out(whole.outliers)
            cooled = before.problem.with_model(by_pixel=before.problem.model.by_pixel * ~hot.ravel())
            self._restart(before.at(setup.visiting(cooled, setup.fitted, flags)))
        if fewer_modes := setup.simpler(self.best.problem):
            self._try(self.best.at(fewer_modes).settled())
        terms = setup.background, GAIN, GAMMA, BLUR
        for parameter in (each for each in terms if each not in setup.spec.parameters):
            if parameter in (fit := self.best.settled()).problem.model.fitted:
                # Gains came in on evidence. Only nearly exact data can tell them from what x could take up.
                at_once = parameter is GAIN and self.score > thresholds.CLEAN_SCORE
                fit = fit.at(*setup.levelled(fit.problem, fit.z, wholly=True)) if parameter is GAIN else fit
                self._try(fit.without(parameter), at_once or self.is_brief)
        return self.best is not before

    def _loss(self, simpler: Fit) -> float:
        """On the held-out frames, beyond what a needless term may cost."""
        lost = self.split.predict(simpler.problem, simpler.z).score - self.score
        return lost / (self._stake + thresholds.CLEAN_SCORE) - thresholds.NEEDLESS_HELD

    def _try(self, simpler: Fit, at_once: bool = False) -> None:
        """It takes the lead if it soon fits as well, and predicts as well."""
        rich, excess = self.best.problem, np.inf
        if at_once and self._loss(simpler) > 0:
            return None
        floor = max(rich.residual(self.best.z)[0], thresholds.NEGLIGIBLE)
        spare = max(rich.good[0] - rich.freedom(), 1)
        by_chance = chance_limit(max(rich.freedom() - simpler.problem.freedom(), 1)) / spare
        for steps in _STEPS_ON_TRIAL[: 1 if at_once else None]:
            simpler = (
                refit(self._runner, simpler, steps, precision=0)
                if steps
                else Fit.of(simpler.problem, simpler.z)
            )
            lost = self._loss(simpler)
            fitted = (simpler.outcome.residual[0] / floor) ** 2 - 1 - by_chance
            before, excess = excess, max(fitted - thresholds.NEEDLESS_FITTED / (3 if at_once else 1), lost)
            if excess <= 0:
                return self._restart(simpler)
            if excess > 0.6 * before or self._runner.halted():
                return None

    def loose_phase(self, fit: Fit) -> float:
        """Between parts that little light links: how much of a turn of one radian a descent leaves."""
        scan = scan_of(fit.problem)
        flipped = None if self._setup.constrained else scan.with_islands_flipped(fit.z, thresholds.SLOW_LINK)
        if flipped is None or scan.change(fit.z, flipped) < max(fit.outcome.residual[0], 0.1):
            return 0.0
        turned = fit.z + (fit.z - flipped) / 2 * (complex(np.exp(1j)) - 1)
        other = refit(
            self._runner.out_of_sight(), fit.at(fit.problem, turned), _STEPS_TO_RELINK, precision=0
        ).z
        return scan.change(fit.z, other * phase(np.vdot(other, fit.z * scan.column_energy())))

    def finished(self, fit: Fit, steps: bool) -> Fit:
        """With the held-out frames, and a few `steps` that take them in. Data with hardly any noise cannot be
        overfitted, and are followed for as long as the residual falls."""
        fit = fit.at(self.split.put_back(fit.problem, fit.z))
        if not steps:
            return fit
        count = min(self._useful_steps // 3, 8)
        before, fit = np.inf, self.round(fit, min(count + 1, 3) if self.is_brief else count)
        while (residual := fit.outcome.residual[0]) < min(
            0.95 * before, thresholds.NEARLY_EXACT
        ) and not fit.exact[0]:
            before, fit = residual, self.round(fit, 100)
        return fit
