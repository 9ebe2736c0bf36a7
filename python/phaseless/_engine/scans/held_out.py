"""Frames that a fit never sees. Noisy scans overfit, so these decide when to stop, and what was won."""

from dataclasses import dataclass, field

import numpy as np

from ..._base.arrays import Array, ratio
from ..._model.instrument import scan_of, with_instrument
from ..._model.neighbours import interpolated
from ..._model.problem import AMPLITUDE, Problem
from ..._verdict.prediction import Foresight
from .setup import Setup

_WORTHWHILE = 0.012  # the share of the squared residual that has to go within the patience


@dataclass(frozen=True)
class Look:
    """A fit, with the unseen frames placed as well as is known, and its squared residual on them as a share
    of the baseline's."""

    problem: Problem
    z: Array
    score: float
    residual: float
    significance: float  # of the difference from the baseline, in standard errors
    predicted: Array  # the amplitudes of this rank's unseen frames


class HeldOut:
    """Each frame has a gain of its own, and a background or a position where the others do. So few numbers
    cannot imitate a frame."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._scan = setup, scan_of(setup.problem)
        self._own = self._scan.own(setup.held)
        y = self._scan.amplitudes(setup.problem.data, self._own)[:, setup.view[0], setup.view[1]]
        self._good, self._y = ~np.isnan(y), np.fmax(y, 0)
        self._expected = self._with_gains(setup.baselines(self._y))
        self._baseline = (self._expected - self._y) ** 2
        # Bright-field frames would drown the dark-field ones, which hold the resolution.
        sizes = self._baseline.sum(axis=(1, 2), keepdims=True)
        self._weights = ratio(1, np.sqrt(sizes)) if setup.has_haze else np.ones_like(sizes)
        self._offsets = np.zeros((len(setup.held), 2))

    def _total(self, *squares: Array) -> Array:
        return self._scan.ranks.sum([np.sum(each * self._weights, dtype=np.float64) for each in squares])

    def _with_gains(self, amplitudes: Array) -> Array:
        a = amplitudes * self._good
        return a * ratio((a * self._y).sum(axis=(1, 2)), (a * a).sum(axis=(1, 2)))[:, None, None]

    def _with_haze(self, light: Array) -> Array:
        """By a straight line through the intensities, whose bright pixels are the noisiest."""
        measured = self._y**2
        weights = self._good * ratio(1, measured + measured.mean(axis=(1, 2), keepdims=True))

        def mean(values: Array) -> Array:
            return ratio(*((weights * each).sum(axis=(1, 2), keepdims=True) for each in (values, 1)))

        spread = light - mean(light)
        slope = np.maximum(ratio(mean(spread * measured), mean(spread**2)), 0)
        return slope * light + np.maximum(mean(measured) - slope * mean(light), 0)

    def _placed(self, problem: Problem, offsets: Array) -> Problem:
        setup, scan = self._setup, scan_of(problem)
        unseen = np.setdiff1d(np.arange(scan.total_exposures), scan.visited)
        positions, corners = scan.instrument.positions.copy(), scan.instrument.corners.copy()
        positions[unseen] = interpolated(
            setup.nominal[scan.visited], positions[scan.visited], setup.nominal[unseen]
        )
        positions[setup.held] += offsets
        corners[unseen] = scan.instrument.at(positions).corners[unseen]
        return with_instrument(problem, positions=positions, corners=corners)

    def follow(self, problem: Problem, z: Array) -> None:
        """One step towards each frame's own position."""
        held = self._setup.held
        part = self._setup.visiting(self._placed(problem, self._offsets), held)
        scan = scan_of(part)
        sharpness = scan.sharpness(z.reshape(scan.input_shape))
        part.evaluate(AMPLITUDE, z)
        step = ratio(scan.slopes.positions[held], (sharpness + 0.1 * sharpness.mean())[:, None] / 2)
        self._offsets -= np.clip(np.nan_to_num(step), -0.5, 0.5)

    def forget(self) -> None:
        self._offsets[:] = 0

    def look(self, problem: Problem, z: Array, *, strictly: bool = False) -> Look:
        """`strictly` leaves the frames where the others suggest, and not where they fit best."""
        setup = self._setup
        if "positions" in setup.names:
            problem = self._placed(problem, self._offsets * (not strictly))
        scan = scan_of(problem)
        light = scan.intensities(z, setup.held)
        if problem.model.by_pixel is not None:
            light += problem.model.by_pixel.reshape(scan.instrument.frame_shape).astype(scan.real)
        light = light[:, setup.view[0], setup.view[1]]
        predicted = self._with_gains(np.sqrt(self._with_haze(light) if setup.has_haze else light))
        squares = (predicted - self._y) ** 2
        gained = self._baseline - squares
        misfit, baseline, energy, variance = self._total(
            squares, self._baseline, self._y**2, gained**2 * self._weights
        )
        score = float(np.nan_to_num(ratio(misfit, baseline, 1.0), nan=np.inf))
        residual, significance = np.sqrt(misfit / energy), ratio(baseline - misfit, np.sqrt(variance))
        return Look(problem, z, score, float(residual), float(significance), predicted)

    def residual_of(self, predicted: Array) -> float:
        """Of any amplitudes for these frames, each with its best gain."""
        misfit, energy = self._total((self._with_gains(predicted) - self._y) ** 2, self._y**2)
        return float(np.sqrt(misfit / energy))

    def foresight(self, look: Look, intensities: bool) -> Foresight:
        unit = look.problem.unit.item()
        values = (self._y * unit) ** 2 if intensities else self._y * unit
        fractions = np.count_nonzero(abs(values - np.round(values)) > 1e-5 * values)
        fractions, small = self._scan.ranks.sum([fractions, np.count_nonzero((values > 0) & (values < 1e3))])
        whole = not fractions and small > 0
        noise = self._setup.noise(self._y, self._expected, whole and intensities)
        floor, baseline, energy = self._total(noise, self._baseline, self._y**2)
        strict = self.look(look.problem, look.z, strictly=True) if self._offsets.any() else look
        return Foresight(
            frames=len(self._setup.held),
            residual=look.residual,
            baseline=float(np.sqrt(baseline / energy)),
            noise=float(np.sqrt(floor / energy)),
            unaided=strict.residual,
            significance=strict.significance,
            counts_as_amplitudes=whole and not intensities,
        )


@dataclass
class Watch:
    """The best of the fits that one attempt goes through."""

    held_out: HeldOut
    best: Look
    patience: int  # steps
    records: list[float] = field(default_factory=list)  # the best score after each step of a descent
    useful_steps: int = 0  # of descents

    def consider(self, problem: Problem, z: Array) -> bool:
        """Whether this fit is the best so far."""
        look = self.held_out.look(problem, z)
        if better := look.score < self.best.score:
            self.best = look
        return better

    def after_step(self, problem: Problem, z: Array) -> None:
        if self.consider(problem, z):
            self.useful_steps += 1
        self.records.append(self.best.score)

    @property
    def has_stalled(self) -> bool:
        if len(self.records) <= self.patience:
            return False
        # In a noisy scan most of the residual is there to stay, and what has been won sets the scale.
        score = self.best.score
        return self.records[-1 - self.patience] - score <= _WORTHWHILE * max(min(score, 1 - score), 0)
