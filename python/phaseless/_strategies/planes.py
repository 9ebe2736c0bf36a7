"""The search for one image in front of several planes in free space. It frees what the residual pulls at: the
stage, the gains and a margin. It finds a smooth field from coarse to fine, and leaves others to `auto`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, gaussian, norm
from .._base.statistics import chance_limit
from .._base.status import Status
from .._instruments.planes import PlanesSetup
from .._instruments.screening import Screening
from .._instruments.smooth_phase import SmoothPhase, angles_about_core, carrier_of, coarse_start
from .._instruments.stage import (
    DISTANCES,
    SHIFTS,
    drift_as_tilt,
    is_beam,
    planes_of,
    shifts_between_frames,
    with_planes,
)
from .._model.joint import Joint
from .._model.parameters import BACKGROUND, GAIN, Parameter, information_of
from .._model.problem import Problem
from .._model.spec import ModelSpec
from .._model.spikes import without_bad_pixels
from .._verdict.evidence import spread, too_few
from ..methods._base import Runner
from ..methods._projections import RRR
from ..methods._quick import PayingSweep, nudged, quick_fit
from ..methods._starts import flat_start
from . import auto
from .contest import Contest
from .fitting import Fit, refit
from .modelling import choose_model
from .plane_fits import (
    edge_excess,
    excess_of,
    has_strayed,
    has_vortices,
    is_smooth,
    joins,
    leaves_pattern,
    may_be_miswound,
    spare_of,
)

_LEAST_SIDE = 16  # a smaller frame has no inside to compare its edges with
_LEAST_PIXELS = 900  # with fewer, no phase is slow enough to repay the dearer steps
_ROUND, _MOST_ROUNDS = 10, 24  # steps in the first one; later ones are longer
_STEPS_IN_REVIEW = 15
_STEPS_ON_TRIAL = (4, 8, 16, 32, 64)
_ATTEMPTS, _CLIMBING_STEPS = 4, 8
_HOPELESS = 4.0  # times the residual of the sweeps, at which a coarse start is not followed
_BRISK = 0.05  # of the loss in a step: a descent that may yet mend the edges by itself
_TERMS: tuple[Parameter, ...] = GAIN, SHIFTS, DISTANCES


def search(runner: Runner, setup: PlanesSetup, problem: Problem, z: Array, start: str | None) -> list[Fit]:
    shape = problem.map.input_shape
    suits = len(shape) == 2 and min(shape) >= _LEAST_SIDE and z.any()
    if not suits or too_few(problem, problem.good, problem.lit_unknowns)[0]:
        return auto.search(runner, problem, z, start, setup.spec)
    if setup.spec.finds_outliers:
        screening = Screening(setup.data.as_stored(slice(0, 1), problem.map.real), setup.given)
        screening.find_gaps()
        problem, moved = without_bad_pixels(problem, z, screening.flags)
        z = moved if start == "given" else z
    kind = "proposed" if start is None else start if start in ("random", "given") else "spectral"
    fit = _Search(runner, setup, narrows=setup.spec.precision == np.inf).run(problem, z, kind)
    if _was_no_noise(fit, problem):
        z = setup.carried(fit.problem, fit.z, problem)
        fit = _Search(runner, setup, narrows=False).run(problem, z, "given")
    return [fit]


@dataclass
class _Search:
    runner: Runner
    setup: PlanesSetup
    narrows: bool  # whether large, noisy frames may go on in single precision
    tried: float = np.inf  # the residual at which a margin last was
    rivals: Sequence[Fit] = ()  # of a start that winds, the best first
    plain: Fit | None = None  # the last fit of A as it was given, if there has been another since

    def run(self, problem: Problem, z: Array, kind: str) -> Fit:
        fit = self.opened(problem, z, given=kind == "given")
        if not fit.exact[0]:
            fit = self.registered(self.developed(fit))
        if _was_no_noise(fit, problem):
            wide = replace(problem, model=fit.problem.model)
            for move in (each for each in (SHIFTS, DISTANCES) if _has(fit, each)):
                wide = move.write(wide, move.read(fit.problem))
            wide, self.plain = with_planes(wide, slow_modes=fit.problem.map.slow_modes), None
            fit = self.developed(Fit.of(wide, wide.map.as_signal(fit.z)))
        if is_smooth(fit) and not fit.exact[0]:
            fit = self.reviewed(self.polished(fit))
        fit = self.simplified(fit)
        if is_smooth(fit) and not (fit.exact[0] or has_strayed(fit) or may_be_miswound(fit)):
            fit, kind = self.confirmed(fit, kind), "earlier"
            if fit.outcome.status[0] == Status.FITTED or self.runner.halted():
                return fit
        return self.left_to_auto(fit, kind)

    def spec_for(self, fit: Fit) -> ModelSpec:
        """The choice of a model leaves the stage alone. Where that or the edges are not exact, a background
        for each pixel would take up the rest of their error, and a part of the sample with it."""
        spec, moves = self.setup.spec, [each for each in (SHIFTS, DISTANCES) if _has(fit, each)]
        exact = not (moves or planes_of(fit.problem).has_margin)
        return replace(spec, parameters=tuple(dict.fromkeys((*spec.parameters, *moves))), may_share=exact)

    # Starts

    def opened(self, problem: Problem, z: Array, given: bool) -> Fit:
        """Sweeps, which end an easy problem, against the user's start or one from coarse to fine."""
        for move, values in self.setup.resumed(problem).items() if given else ():
            problem = move.write(problem, values).with_model(fitted=(*problem.model.fitted, move))
        # A beam has few modes that are slow, and a plain descent takes better care of its dark rim.
        if beam := is_beam(problem):
            swept = quick_fit(self.runner, problem.without_model(), z.copy())
        else:
            swept = self.runner.descend(PayingSweep(), problem.plain(), z.copy(), 300)
        if swept.status[0] == Status.EXACT or self.runner.halted():
            return Fit(problem, swept)
        if self.narrows and swept.residual[0] > thresholds.NOISY:
            problem = problem.in_single_precision()
        fit, z = Fit.of(problem, problem.map.as_signal(swept.z)), problem.map.as_signal(z)
        if kept := given and (began := Fit.of(problem, z)).misfit[0] < 1.2 * fit.misfit[0]:
            fit = began
        free = problem.map.complex_signal and not problem.nonlinear
        if free and problem.map.n >= _LEAST_PIXELS and problem.fits_in_memory():
            if not kept and (coarse := self._from_coarse(problem, fit, beam, first=True)).misfit < fit.misfit:
                return coarse
            image = fit.z.reshape(problem.map.input_shape)
            if abs(np.vdot(image[1:], image[:-1])) > thresholds.SMOOTH_FIELD * norm(fit.z)[0] ** 2:
                return fit.at(_smooth(problem))
        return fit if kept or beam else Fit(problem, nudged(self.runner, problem, fit.outcome))

    def _from_coarse(self, problem: Problem, rival: Fit, beam: bool = False, first: bool = False) -> Fit:
        """For as long as it is catching up."""
        problem, noise = _smooth(problem), rival.outcome.residual[0]
        fit = Fit.of(problem, coarse_start(problem, noise))
        if beam and (angles := angles_about_core(problem)) is not None:
            # A beam that stays dark at its core may wind about it, and no descent changes how often.
            starts = (coarse_start(problem, noise, charge * angles) for charge in range(-3, 4))
            fits = (refit(self.runner, Fit.of(problem, z), 3 * _ROUND) for z in starts)
            fit, *self.rivals = sorted(fits, key=lambda each: each.misfit[0])
            return fit
        for steps in () if first and fit.misfit > _HOPELESS * rival.misfit else _STEPS_ON_TRIAL:
            before, fit = fit, refit(self.runner, fit, steps + 4)
            if not 0 < excess_of(fit, rival) < 0.6 * excess_of(before, rival) or self.runner.halted():
                break
        return fit

    def registered(self, fit: Fit) -> Fit:
        """A descent finds shifts only within the width of the fringes. A poor fit may need larger ones."""
        spec, problem = self.setup.spec, fit.problem
        poor = fit.outcome.residual[0] > thresholds.STRUCTURED / 2 * spread(problem)[0]
        if not poor or self.runner.halted() or not (spec.finds_parameters or SHIFTS in spec.parameters):
            return fit
        planes, shifts = planes_of(problem), shifts_between_frames(problem)
        if not shifts.any() or np.ptp(shifts - planes.shifts, axis=0).max() < 1.5:
            return fit
        start = fit.without(DISTANCES) if _has(fit, DISTANCES) else fit
        start = start if _has(start, SHIFTS) else start.adding(SHIFTS)
        problem, rivals = with_planes(start.problem, shifts=shifts, slow_modes=()), self.rivals
        problem, self.tried, self.rivals = self.setup.periodic(problem), np.inf, ()
        other = self.developed(self.opened(problem, flat_start(problem), given=False))
        if excess_of(other, fit) < 0:
            return other
        self.rivals = rivals
        return fit

    # The model

    def developed(self, fit: Fit, grows: bool = True) -> Fit:
        """Descends in rounds. If it `grows`, it asks the residual after each what the model lacks."""
        spec = self.setup.spec
        for term in (each for each in spec.parameters if each in _TERMS):
            fit = fit if _has(fit, term) else fit.adding(term)
        for number in range(_MOST_ROUNDS):
            before, began = fit, self.runner.iterations
            if number or fit.outcome.status[0] == Status.LIMIT:
                fit = refit(self.runner, fit, min(_ROUND * (number + 1), 100), precision=spec.precision)
            if fit.exact[0] or self.runner.halted():
                break
            # An unfinished fit pulls at anything, by about as much as a step still gains.
            ended = fit.outcome.status[0] != Status.LIMIT
            pace = 0 if ended else excess_of(before, fit) / max(self.runner.iterations - began, 1)
            if fit.outcome.residual[0] < thresholds.NEGLIGIBLE and pace > _BRISK / 5:
                continue
            wanted = self._pulled(fit, pace) if grows and spec.finds_parameters else []
            self.plain = self.plain or (fit if wanted else None)
            for term in wanted:
                fit = fit.adding(term)
            if grows and pace < _BRISK and (wider := self._with_margin(fit)) is not None:
                fit = wider
            elif not wanted and (ended or (pace < _least_pace(fit) and spec.precision == np.inf)):
                break
        return fit

    def _pulled(self, fit: Fit, pace: float) -> list[Parameter]:
        """One pass tells what a Newton step in each missing term would gain."""
        problem, terms = fit.problem, tuple(each for each in _TERMS if not _has(fit, each))
        scarce = problem.good[0] < thresholds.MODEL_OVERSAMPLING * problem.freedom()
        if not terms or (scarce and not is_smooth(fit)):
            return []
        joint = Joint.of(problem, terms, fit.z, fit.outcome.residual)
        at, sizes = joint.objective(joint.pack(fit.z)), [each.size for each in joint.steps]
        slopes = np.split(at.gradient[0, -sum(sizes) :], np.cumsum(sizes)[:-1])
        unit = 2 * information_of(problem, fit.outcome.residual).of_signals * at.value[0]
        least = max(pace, thresholds.STAGE_PULL)
        return [
            term
            for term, slope in zip(terms, slopes, strict=True)
            if slope @ slope / unit > max(least, chance_limit(len(slope)) / spare_of(problem) / 2)
        ]

    def _with_margin(self, fit: Fit) -> Fit | None:
        problem, setup, residual = fit.problem, self.setup, fit.outcome.residual[0]
        if planes_of(problem).has_margin or not thresholds.NEGLIGIBLE < residual < self.tried / 2:
            return None
        # In a poor fit the edges have spoilt the inside too.
        needed = thresholds.EDGE_EXCESS ** (0.3 if residual > thresholds.POOR_FIT / 2 else 1)
        if not setup.may_extend(problem) or edge_excess(fit) < needed:
            return None
        self.tried, wider = residual, setup.extended(problem)
        if wider.good[0] < 1.1 * wider.freedom():
            return None
        if is_smooth(fit):  # edges that were made to meet have left vortices
            other = self._from_coarse(wider, fit)
        else:
            other = refit(self.runner, Fit.of(wider, setup.carried(problem, fit.z, wider)), 2 * _ROUND)
        return other if excess_of(fit, other) > thresholds.MARGIN_GAIN else None

    def polished(self, fit: Fit) -> Fit:
        """Radians of a smooth phase may cost less than a descent cares for, so here each gain counts that
        chance would not give. Where the model leaves a pattern, that would only fit its error."""
        problem, (phase_modes,) = fit.problem, fit.problem.map.slow_modes
        if planes_of(problem).has_margin or leaves_pattern(fit):
            return fit
        if phase_modes.needs_patience(problem, fit.z, fit.outcome.residual[0]):
            for _ in range(_MOST_ROUNDS // 2):
                before, fit = fit, refit(self.runner, fit, 3 * _ROUND, precision=0)
                if excess_of(before, fit) * spare_of(problem) < 3 or self.runner.halted():
                    break
        return fit

    def reviewed(self, fit: Fit) -> Fit:
        """With the detector's model, which may in turn uncover the stage."""
        other = choose_model(self.runner.capped(_STEPS_IN_REVIEW), fit, self.spec_for(fit))
        if other is fit:
            return fit
        other = self.developed(other)
        # In a bright field, further steps may gain as much as a background does.
        found = other.problem.model.fitted[-1:] == (BACKGROUND,) and "background" not in self.setup.spec.names
        if not (found and other.z.size == fit.z.size and 0 < excess_of(fit, other) < thresholds.SAME_LOSS):
            return other
        plain = other.without(BACKGROUND)
        plain = refit(self.runner, plain.at(plain.problem, fit.z), 4 * _ROUND, precision=0)
        return other if plain.cost - other.cost > chance_limit(1) else self.developed(plain)

    def simplified(self, rich: Fit) -> Fit:
        """Without what only an unfinished fit had called for."""
        fit, asked = rich, self.setup.spec.parameters
        if planes_of(fit.problem).has_margin:
            problem = self.setup.periodic(fit.problem)
            z = self.setup.carried(fit.problem, fit.z, problem)
            simpler = Fit.of(_smooth(problem) if is_smooth(fit) else problem, z)
            fit = self._tried(simpler, fit, thresholds.MARGIN_GAIN)
        if _has(fit, SHIFTS) and (tilted := drift_as_tilt(fit.problem, fit.z)):
            other = Fit.of(*tilted)
            other = other if is_beam(fit.problem) or SHIFTS in asked else other.without(SHIFTS)
            fit = self._tried(other, fit, thresholds.STAGE_GAIN)
        for term in (each for each in _TERMS if _has(fit, each) and each not in asked):
            simpler = Fit.of(fit.without(term).problem, fit.z)
            if (
                fit.outcome.residual[0] < thresholds.NEGLIGIBLE
                or excess_of(simpler, fit) < thresholds.PLAIN_NEED
            ):
                by_chance = chance_limit(term.read(fit.problem).size) / spare_of(fit.problem)
                fit = self._tried(simpler, fit, thresholds.STAGE_GAIN + by_chance)
        return fit if fit is rich or fit.exact[0] else self.developed(fit, grows=False)

    def _tried(self, simpler: Fit, rich: Fit, allowed: float) -> Fit:
        """The simpler one, if it soon fits as well."""
        excess = np.inf
        for steps in _STEPS_ON_TRIAL:
            if self.runner.halted():
                break
            simpler = refit(self.runner, simpler, steps)
            before, excess = excess, excess_of(simpler, rich) - allowed
            if simpler.exact[0] or (excess <= 0 and not rich.exact[0]):
                return simpler
            if excess > max(0.6 * before, before - 0.5):
                break
        return rich

    # Agreement

    def confirmed(self, fit: Fit, kind: str) -> Fit:
        """By attempts from a shaken coarse start, which climb for a while."""
        runner, patience, problem = self.runner, self.runner.iterations, fit.problem
        fit.outcome.status[0] = runner.halt_status() or Status.STATIONARY
        contest = Contest(runner, fit, kind)
        for rival in self.rivals[: int(contest.open.any())]:
            z = self.setup.carried(rival.problem, rival.z, problem)
            contest.enter(self._followed(Fit.of(problem, z), fit, patience), "wound", climbs=False)
        for turn in range(1, _ATTEMPTS + 1):
            if not contest.open.any() or runner.halted():
                break
            z = contest.best.z
            if not self.rivals:
                z = coarse_start(problem.plain(), fit.outcome.residual[0], carrier_of(problem, z))
            z = problem.restrict(z * (1 + 0.3 * gaussian(runner.rng, z.shape, z.dtype)))
            climbed = runner.descend(RRR(), problem.plain(), z, _CLIMBING_STEPS * turn)
            attempt = self._followed(Fit.of(problem, climbed.z), contest.best, patience)
            contest.enter(attempt, "shaken" if turn % 2 else "rrr", climbs=True)
        return contest.decide(self.developed(contest.best, grows=False) if contest.upset else contest.best)

    def _followed(self, attempt: Fit, best: Fit, patience: int) -> Fit:
        """Until it has no more hope. One that joins the best fit is a vote for it."""
        last = self.runner.iterations + patience
        for number in count(1):
            before, attempt = attempt, refit(self.runner, attempt, min(_ROUND * number, 100), shared=False)
            if joins(attempt, best):
                attempt = best.at(best.problem)
                attempt.outcome.status[0] = Status.STATIONARY
            stuck = (
                excess_of(before, attempt) < excess_of(attempt, best) / 20 or self.runner.iterations > last
            )
            if stuck or attempt.outcome.status[0] != Status.LIMIT or self.runner.halted():
                break
        return attempt

    def left_to_auto(self, fit: Fit, kind: str) -> Fit:
        """At a false minimum the stage explains much too, so A as it was given gets its turn first."""
        runner, rival = self.runner, None
        if self.plain and fit.problem.model.fitted and not fit.exact[0] and leaves_pattern(fit):
            rival = auto.carry_on(runner, refit(runner, self.plain), kind, self.setup.spec)[0]
        if rival and rival.misfit < 1.1 * fit.misfit:
            fit = rival
        elif fit.exact[0] or not has_strayed(fit):
            fit = auto.carry_on(runner, fit, kind, self.spec_for(fit))[0]
        if not fit.exact[0] and (has_strayed(fit) or (may_be_miswound(fit) and has_vortices(fit))):
            fit.outcome.status[0] = runner.halt_status() or Status.STATIONARY
        return fit


def _smooth(problem: Problem) -> Problem:
    return with_planes(problem, slow_modes=(SmoothPhase(problem),))


def _least_pace(fit: Fit) -> float:
    """A margin goes on taking up noise for long. A rough field gets the full patience of a descent."""
    return thresholds.SLOW_PACE * (10 if planes_of(fit.problem).has_margin else is_smooth(fit))


def _was_no_noise(fit: Fit, problem: Problem) -> bool:
    """What it was put in single precision for."""
    narrow = fit.problem.map.real != problem.map.real and not planes_of(fit.problem).has_margin
    return narrow and bool(fit.outcome.residual[0] < thresholds.NOISY)


def _has(fit: Fit, term: Parameter) -> bool:
    return term in fit.problem.model.fitted
