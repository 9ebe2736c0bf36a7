"""Frames that a fit never sees. Noisy scans overfit, so most of these decide when to stop. The rest judge."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.arrays import Array, ratio
from .._model.neighbours import interpolated
from .._model.problem import AMPLITUDE, Problem
from .._model.split import Prediction, Split
from .parts import scan_of, with_instrument
from .scan import ScanSetup

_FRAMES: dict[str, Any] = {"axis": (1, 2), "keepdims": True}
_MOST_LEFT_OUT = 0.3  # of the held-out measurements; more would be the fit's fault


class FrameSplit(Split):
    """Each frame has a gain of its own, and a background or a position where the others do. So few numbers
    cannot imitate a frame."""

    def __init__(self, setup: ScanSetup) -> None:
        self._setup, self._ranks = setup, setup.map.ranks
        self._own = scan_of(setup.whole).own(setup.held)
        self._offsets = np.zeros((len(setup.held), 2))
        self._outliers: Array | None = None
        self._judging = np.isin(self._own + setup.map.exposures.start, setup.judges)[:, None, None]
        self._take(setup.amplitudes(self._own))

    def _take(self, frames: Array) -> None:
        y = frames[:, *self._setup.view]
        self._good, self._y = ~np.isnan(y), np.fmax(y, 0)
        self._expected = self._with_gains(self._setup.baselines(self._y))
        # Bright-field frames would drown the dark-field ones, which hold the resolution.
        sizes = np.sum((self._expected - self._y) ** 2, **_FRAMES)
        weights = ratio(1, np.sqrt(sizes)) if self._setup.background.by_frame else np.ones_like(sizes)
        self._weights, self._judges = weights * ~self._judging, weights * self._judging

    def leave_out(self, flags: Array | None) -> None:
        """`flags` marks outliers among all frames."""
        frames, scan = self._setup.amplitudes(self._own), self._setup.map
        if flags is not None:
            every, flags = flags.reshape(scan.output_shape), np.zeros(scan.output_shape, bool)
            own = every[self._own]
            if self._ranks.sum(own.sum()) > _MOST_LEFT_OUT * self._setup.counts[self._setup.held].sum():
                own &= 2 * self._ranks.sum(every.sum(axis=0)) > len(self._setup.usable)  # but not bad pixels
            flags[self._own], frames[own] = own, np.nan
        self._outliers = flags.reshape(1, -1) if flags is not None and self._ranks.sum(flags.sum()) else None
        self._take(frames)

    def _gains(self, amplitudes: Array) -> Array:
        return ratio(np.sum(amplitudes * self._y, **_FRAMES), np.sum(amplitudes**2 * self._good, **_FRAMES))

    def _with_gains(self, amplitudes: Array) -> Array:
        return amplitudes * self._good * self._gains(amplitudes)

    def _line(self, light: Array) -> tuple[Array, Array]:
        """Slope and offset through each frame's intensities, whose bright pixels are the noisiest."""
        measured = self._y**2
        weights = self._good * ratio(1, measured + measured.mean(**_FRAMES))

        def mean(values: Array) -> Array:
            return ratio(np.sum(weights * values, **_FRAMES), np.sum(weights, **_FRAMES))

        spread = light - mean(light)
        slope = np.maximum(ratio(mean(spread * measured), mean(spread**2)), 0)
        return slope, np.maximum(mean(measured) - slope * mean(light), 0)

    def _placed(self, problem: Problem, offsets: Array | float) -> Problem:
        """With the unseen frames where the others suggest."""
        setup, scan = self._setup, scan_of(problem)
        if "positions" not in setup.names:
            return problem
        unseen = np.setdiff1d(np.arange(scan.total_exposures), setup.fitted)
        positions, corners = scan.instrument.positions.copy(), scan.instrument.corners.copy()
        positions[unseen] = interpolated(
            setup.nominal[setup.fitted], positions[setup.fitted], setup.nominal[unseen]
        )
        positions[setup.held] += offsets
        corners[unseen] = replace(scan.instrument, positions=positions).following().corners[unseen]
        return with_instrument(problem, positions=positions, corners=corners)

    def place(self, problem: Problem) -> None:
        """Where this fit has the frames."""
        held = self._setup.held
        if self._setup.frames_move_singly:
            own, guessed = (
                scan_of(each).instrument.positions for each in (problem, self._placed(problem, 0))
            )
            self._offsets = own[held] - guessed[held]

    def unplace_outliers(self) -> bool:
        """Whether a frame that is left out had been moved. One stray can drag it off, and spoil all of it."""
        lost = (self._ranks.join(self._good.sum(axis=(1, 2))) == 0) & self._offsets.any(axis=1)
        self._offsets[lost] = 0
        return bool(lost.any())

    def follow(self, problem: Problem, z: Array) -> None:
        """One step towards each frame's own position."""
        held = self._setup.held
        part = self._setup.visiting(self._placed(problem, self._offsets), held, self._outliers)
        scan = scan_of(part)
        signal = scan.enter(z * part.geometry.scale)
        curvature, slopes = (
            scan.shift_curvature(signal[0]),
            scan.gradients(AMPLITUDE, part.data, signal, part.detector)[3],
        )
        step = ratio(slopes[held], (curvature + 0.1 * curvature.mean())[:, None] / 2)
        self._offsets -= np.clip(np.nan_to_num(step), -0.5, 0.5)

    def fit(self, problem: Problem, z: Array, aided: bool = True) -> tuple[Array, Array, Array]:
        """This rank's frames as predicted, and the gain and the background that each took."""
        scan, setup = scan_of(self._placed(problem, self._offsets * aided)), self._setup
        light = scan.intensities(scan.enter(setup.project(z) * problem.geometry.scale), setup.held)
        if problem.model.readout and len(light):
            light = problem.read_out(light.reshape(1, -1)).reshape(light.shape)
        if problem.model.by_pixel is not None:
            light += problem.model.by_pixel.reshape(scan.instrument.frame_shape).astype(scan.real)
        light = light[:, *setup.view]
        slope, offset = self._line(light) if setup.background.by_frame else (1, 0)
        amplitudes = np.minimum(np.sqrt(slope * light + offset), float(problem.model.ceiling[0]))
        gain = self._gains(amplitudes)
        return amplitudes * self._good * gain, (slope * gain**2).ravel(), (offset * gain**2).ravel()

    def compare(self, amplitudes: Array) -> Prediction:
        return Prediction.of(
            self._y, self._with_gains(amplitudes), self._expected, self._weights, self._ranks
        )

    def predict(self, fitted: Problem, z: Array) -> Prediction:
        return self.compare(self.fit(fitted, z)[0])

    def is_uneven(self, fitted: Problem, z: Array) -> bool:
        """Whether a frame or a pixel leaves so much of the residual that it may be an outlier."""
        squares = (self._weights + self._judges) * (self.fit(fitted, z)[0] - self._y) ** 2
        frames, peak = (self._ranks.join(each(squares, axis=(1, 2))) for each in (np.sum, np.max))
        return bool(frames.max() > 0.5 * frames.sum() or peak.max() > 0.01 * frames.sum())

    def holds_counts(self) -> bool:
        """Whether y, as the user gave it, has whole numbers only."""
        values = (self._y * self._setup.unit) ** (2 if self._setup.data.intensity else 1)
        fractions = np.count_nonzero(abs(values - np.round(values)) > 1e-5 * values)
        fractions, small = self._ranks.sum([fractions, np.count_nonzero((values > 0) & (values < 1e3))])
        return not fractions and small > 0

    def _by_neighbours(self) -> Array:
        """Each frame as the best blend of its baseline and a fitted frame nearby: a picture without any x."""
        setup, left = self._setup, self._y - self._expected
        best, mine = np.zeros_like(left), np.isin(setup.held, self._own + setup.map.exposures.start)
        for frames in setup.neighbours().T:
            needed, places = np.unique(frames, return_inverse=True)
            near = setup.fetch(needed)[places[mine]][:, *setup.view]
            base = self._expected * ~np.isnan(near)
            near = np.fmax(near, 0) * self._good
            near -= base * ratio(np.sum(near * base, **_FRAMES), np.sum(base**2, **_FRAMES))
            near *= ratio(np.sum(near * left, **_FRAMES), np.sum(near**2, **_FRAMES))
            best = np.where(np.sum(near**2, **_FRAMES) > np.sum(best**2, **_FRAMES), near, best)
        return self._expected + best

    def evidence(self, fitted: Problem, z: Array) -> Prediction:
        """With all that a verdict asks of it."""
        setup, predicted, copied = self._setup, self.fit(fitted, z)[0], self._by_neighbours()
        noise = setup.noise(self._y, self._expected, predicted, setup.data.intensity and self.holds_counts())

        def against(baseline: Array, weights: Array) -> Prediction:
            floor, energy = self._ranks.sum(
                [np.sum(each * weights, dtype=float) for each in (noise, self._y**2)]
            )
            found = Prediction.of(self._y, predicted, baseline, weights, self._ranks)
            return replace(found, noise=float(np.sqrt(ratio(floor, energy))))

        found, unseen = against(self._expected, self._weights), against(copied, self._judges)
        unaided, watching = self.compare(self.fit(fitted, z, False)[0]), len(setup.held) - len(setup.judges)
        return replace(
            found,
            significance=unaided.significance,
            unaided=unaided.residual,
            fair=against(copied, self._weights),
            unseen=unseen,
            strained=setup.is_strained(fitted),
            words=f"The fit predicts {watching} held-out frame{'s' * (watching > 1)} to a residual of "
            f"{found.residual:.3g}, where {setup.baseline} leaves {found.baseline:.3g}; and "
            f"{len(setup.judges)} more that had no say in it to {unseen.residual:.3g}, where "
            f"{setup.neighbour} leaves {unseen.baseline:.3g}.",
        )

    def put_back(self, fitted: Problem, z: Array) -> Problem:
        setup, (_, gain, offset) = self._setup, self.fit(fitted, z)
        whole = setup.visiting(self._placed(fitted, self._offsets), setup.usable, self._outliers)
        for name, own in ("gain", np.clip(gain, 0.2, 5)), ("by_exposure", offset):
            if (values := getattr(whole.model, name)) is not None:
                values = values.copy()
                values[setup.held] = self._ranks.join(own.astype(float))
                whole = whole.with_model(**{name: values})
        return whole
