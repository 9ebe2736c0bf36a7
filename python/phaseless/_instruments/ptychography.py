"""Ptychography's own part: the starts, the probe's modes, and the answer in the user's terms."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._base.arrays import Array, Rng, energy, fft, phase, ratio
from .._base.machine import require_memory
from .._base.strays import check_strays
from .._maps.counts import Counts
from .._maps.scan import Instrument, ScanMap
from .._model.neighbours import alternating, nearest
from .._model.noise import photon_noise
from .._model.parameters import BackgroundPattern, Parameter
from .._model.problem import Problem
from ..methods._base import Runner
from ..operators._ptychography import canvas
from . import gauge, parallax, probes, rotations, trades
from .parts import Positions, Probe, scan_of, with_instrument
from .scan import ScanSetup, Start
from .setup import Earlier, Report
from .survey import Survey
from .sweep import ranked

_MOST_MODES = 3  # unless the user asks for more
_TRIAL_FRAMES = 64
_PILOT_SHARES, _LEAST_PILOT = (1 / 4, 3 / 8, 1 / 2, 5 / 8), 48  # of a frame's side; pixels
_BEAM = 0.9  # of the light, which a pilot has to hold


class PtychographySetup(ScanSetup):
    baseline, background = "their mean pattern", BackgroundPattern(by_frame=False, whole=True)
    neighbour, least_apart = "the nearest position's frame", 2.0  # a closer one is the same frame again
    advice = (
        "Check that the positions are (row, column) in the object's pixels and in the order of the frames, "
        "that neighbouring frames overlap, and that bad pixels are masked."
    )

    def _parts(self) -> list[Parameter]:
        return [
            each
            for each in (Probe(0 if self.operator._modes else 0.01), Positions())
            if each.name in self.names
        ]

    def _lay_out(self) -> None:
        operator, given = self.operator, self.given
        self._blind, self._shape = operator._window_is_unknown(True), operator._frame_shape
        self._check_overlap()
        require_memory(30 * given.n * self.dtype.itemsize, "an object that spans these positions")
        self._take(self._frames(), operator._centered, None)

    def _take(self, y: Counts, centered: bool | None, held: Array | None) -> None:
        operator, given = self.operator, self.given
        self.view = (slice(0, self._shape[0]), slice(0, self._shape[1]))
        transfer = None if operator._transfer is None else operator._transfer.astype(self.dtype, order="C")
        probe = np.ones((1, *self._shape), self.dtype)
        blank = Instrument(given.input_shape, probe, self.nominal, self.nominal, centered, transfer)
        self._open(self._laid_out(blank, rotations.NONE), y, given.n**0.5)
        self.held = self._choose_held() if held is None else held
        self.judges = self.held[1::3] if len(self.held) > 4 else self.held[1::2]
        self._survey = Survey(self, self._blind)
        self.whole = with_instrument(self.whole, centered=self._survey.centered)
        # A clear object is 1 in the fit, and in a blind scan x too.
        light = float(np.linalg.norm(self._split(self._survey.mean)[0]))
        self.factor = 1 / self.unit if self._blind else light / (float(np.linalg.norm(operator._probe)) or 1)

    def _check_overlap(self) -> None:
        check_strays(self.nominal, self._shape)
        span = float(np.ptp(self.nominal, axis=0).max())
        step = float(np.median(nearest(self.nominal, self.nominal, 2)[0][:, -1]))
        if span < 1 or step > max(self._shape):
            raise ValueError(
                f"the positions span {span:.3g} pixels, in steps of {step:.3g}, for frames of "
                f"{self._shape}; they must be in the object's pixels, and neighbouring frames must overlap"
            )

    def _laid_out(self, instrument: Instrument, rotation: Array) -> Instrument:
        if not self._blind:
            return instrument.at(self.nominal)
        origin, shape = canvas(self.nominal @ rotation, self._shape)
        return replace(instrument, shape=shape, rotation=rotations.unless_none(rotation)).at(
            self.nominal @ rotation - origin
        )

    def _choose_held(self) -> Array:
        """Not at the rim of the scan, where no other frame sees what they do."""
        points = self.nominal[self.usable]
        near = nearest(points, points, 13)[1]
        lopsided = np.hypot(*(points[near].mean(axis=1) - points).T)
        count = min(max(len(points) // 12, 1), max(2**19 // self.map.pixels, 8))
        count += (count < 16) * (1 + (len(points) >= 24))  # for the verdict
        return self.reserve(self.usable[lopsided <= np.quantile(lopsided, 0.6)], count)

    def baselines(self, amplitudes: Array) -> Array:
        return np.broadcast_to(self._survey.mean, amplitudes.shape)

    def noise(self, amplitudes: Array, expected: Array, predicted: Array, counts: bool) -> Array:
        """That of photons; or more, if the probe is so narrow that the frames' finest detail is all noise."""
        photons = photon_noise(expected * self.unit) / self.unit**2 * counts
        finest = np.fft.ifftshift(np.hypot(*parallax.frequencies(self._shape)) > 0.5)
        signal, left = (energy(fft(each, 2, 1)) for each in (predicted - expected, amplitudes - predicted))
        sums = [each.sum(dtype=float) for each in (signal[:, finest], signal, left[:, finest], photons)]
        there, everywhere, found, least = self.map.ranks.sum(sums)
        narrow = self._survey.centered is not None and there < 0.3 * finest.mean() * everywhere
        if not (narrow and found > least * finest.mean()):
            return photons
        return np.ones_like(amplitudes) * left[:, finest].mean(axis=1)[:, None, None]

    # From coarse to fine

    def _middle(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(whole // 2 - side // 2, whole // 2 + side // 2)
            for whole, side in zip(self._shape, shape, strict=True)
        )

    def _smaller(self) -> Self | None:
        """The middle of the far field, which holds the beam, shows the object in larger pixels."""
        from scipy.fft import next_fast_len

        centered = self._survey.centered
        if not self._blind or centered is None or not (centered or self.whole.fits_in_memory()):
            return None
        light = self._survey.middle(self._split(self._survey.mean)[0]) ** 2
        for share in _PILOT_SHARES:
            shape = tuple(2 * next_fast_len(int(share * side / 2), real=True) for side in self._shape)
            if min(shape) >= _LEAST_PILOT and light[self._middle(shape)].sum() > _BEAM * light.sum():
                break
        else:
            return None
        pilot = self._as_pilot()
        pilot._shape, pilot.nominal = shape, self.nominal * np.divide(shape, self._shape)
        cuts: Any = (
            self._middle(shape) if centered else [np.r_[: side // 2, -side // 2 : 0] for side in shape]
        )
        pilot._take(self._cut(*cuts), centered, self.held)
        return pilot

    def _enlarged(self, pilot: Self, problem: Problem, z: Array, final: bool) -> Start:
        from scipy.ndimage import affine_transform

        coarse, size = scan_of(problem).instrument, pilot.unit / self.unit
        middle, shrink = self._middle(pilot._shape), np.divide(pilot._shape, self._shape)
        far = np.zeros((len(coarse.probe), *self._shape), self.dtype)
        far[:, *middle] = size * np.fft.fftshift(np.fft.fft2(coarse.probe, norm="ortho"), (1, 2))
        probe = np.fft.ifft2(np.fft.ifftshift(far, (1, 2)), norm="ortho")
        fine = self._start(probe, rotations.NONE if coarse.rotation is None else coarse.rotation).problem
        instrument = scan_of(fine).instrument
        offset = np.mean(coarse.positions - instrument.positions * shrink, axis=0)
        x = affine_transform(z.reshape(coarse.shape), shrink, offset, instrument.shape, mode="nearest")
        fine = with_instrument(fine, instrument.at((coarse.positions - offset) / shrink))
        if (found := problem.model.by_pixel) is not None:
            # A background is slow to grow, so beyond the pilot it starts with the same share of the light.
            light = self._survey.middle(self._survey.mean) ** 2
            inner = self._survey.middle(found.reshape(pilot._shape)) * size**2
            stray = light * (1 if final else np.median(ratio(inner, light[middle])))
            stray[middle] = inner
            stray = np.maximum(self._survey.from_middle(stray).ravel(), self.background.read(fine)[0] ** 2)
            fine = fine.with_model(by_pixel=stray)
        return Start(fine, x.reshape(1, -1))

    # Starts

    def _split(self, mean: Array) -> tuple[Array, Array]:
        """The amplitudes that a probe has to explain, and the intensity of a first background."""
        background = probes.first_background(mean, self._screening.floor / self.unit**2)
        background *= self._may_fit(self.background)
        return np.sqrt(np.maximum(mean**2 - background, 0)), background

    def _start(self, probe: Array, rotation: Array = rotations.NONE, mean: Array | None = None) -> Start:
        """With a clear object."""
        modes = np.ascontiguousarray(probe.reshape(-1, *self._shape), self.dtype)
        instrument = self._laid_out(replace(scan_of(self.whole).instrument, probe=modes), rotation)
        background = self._split(self._survey.mean if mean is None else mean)[1].ravel()
        problem = self._assuming(
            with_instrument(self.whole, instrument), self.background, by_pixel=background
        )
        return Start(problem, np.full((1, problem.map.n), 1 / problem.geometry.scale, self.dtype))

    def _allowed(self, tried: list[Array | None]) -> list[Array]:
        """A constraint is stated for x as the operator has it."""
        return [rotations.NONE] if self.constrained else rotations.distinct(tried)

    def starts(self, runner: Runner) -> Iterator[Start]:
        transfer, pattern = self.operator._transfer, self._split(self._survey.mean)[0]
        if not self._blind:
            yield self._start(self.operator._probe * self.factor)
        elif transfer is not None:
            probe, tried = probes.from_image(pattern, transfer), rotations.by_quarters(4)
            yield from self._ranked(
                runner, [self._start(probe, each) for each in tried[: 1 if self.constrained else None]]
            )
        else:
            yield from self._far_field_starts(runner, self._survey.middle(pattern))

    def _ranked(self, runner: Runner, starts: list[Start]) -> list[Start]:
        """On the part of the scan where the frames differ most."""
        frames = self.fitted
        points = self.nominal[frames]
        near = nearest(points, points[:: -(-len(frames) // 200)], _TRIAL_FRAMES)[1]
        near_field = self._survey.centered is None
        signs = (self.energies[:, None] if near_field else self._survey.deflections)[frames][near]
        liveliness = np.median(abs(signs - signs.mean(axis=1, keepdims=True)), axis=1).sum(axis=1)
        return ranked(runner.out_of_sight(), self, starts, np.sort(frames[near[np.argmax(liveliness)]]))

    def _far_field_starts(self, runner: Runner, pattern: Array) -> Iterator[Start]:
        positions = self.nominal[self.fitted]
        curl_free = parallax.rotation_without_curl(self._survey.deflections[self.fitted], positions)
        shadow, radius = self._survey.shadow(self, curl_free, runner.rng), parallax.beam(pattern)[1]

        def defocused(defocus: Array, rotation: Array) -> Start:
            return self._start(parallax.defocused_probe(pattern, defocus), rotation)

        # With few Fresnel zones in the probe there is no sharp shadow, and its move misleads.
        if shadow.is_clear and abs(np.linalg.eigvalsh(shadow.defocus)).min() * radius**2 > 3:
            tried = self._allowed([rotations.NONE, shadow.rotation])
            tried = tried[-1:] if shadow.is_sure else tried  # at a low dose a few sweeps rank by chance
            yield self._ranked(runner, [defocused(shadow.defocus, rotation) for rotation in tried])[0]
        tried = self._allowed([rotations.NONE, curl_free, shadow.rotation if shadow.is_clear else None])
        defoci = [
            share * min(self._shape) / radius * np.eye(2) for share in (0, 0.05, -0.05, 0.1, -0.1, 0.2, -0.2)
        ]
        defoci += [share * shadow.defocus for share in (1, 0.7)] if shadow.is_clear else []
        starts = [defocused(defocus, rotation) for rotation in tried for defocus in defoci]
        starts += [self._start(probes.pinhole(pattern), rotation) for rotation in tried]
        yield from self._ranked(runner, starts)

    def resumed(self, runner: Runner, earlier: Earlier) -> Start:
        x, model = earlier
        given = scan_of(self.whole).instrument
        if model.probe is not None and "probe" in self.names:
            probe = model.probe.reshape(-1, *model.probe.shape[-2:]) * self.factor
        else:
            given = scan_of(next(self.starts(runner)).problem).instrument
            probe, x = given.probe, x / (abs(x).mean() or 1) if self._blind else x
        positions = given.positions if model.positions is None else model.positions.astype(float)
        fits = earlier.x.ndim == 2 and (model.positions is not None or earlier.x.shape == given.shape)
        if probe.shape[1:] != self._shape or positions.shape != self.nominal.shape or not fits:
            raise ValueError(
                f"init has x of shape {earlier.x.shape}, a probe of {probe.shape[1:]} and "
                f"{len(positions)} positions, but the scan has {len(self.nominal)} frames of {self._shape}"
            )
        if self.constrained and x.shape != given.shape:
            raise ValueError(f"init has x of shape {x.shape}, but the constraint is for {given.shape}")
        size = float(np.sqrt(energy(x).mean()) / (self.factor * self.unit)) if "probe" in self.names else 1.0
        size = 1.0 if self.constrained else size or 1.0
        problem, rotation = self._start(probe * size).problem, rotations.between(self.nominal, positions)
        instrument = replace(
            scan_of(problem).instrument, shape=x.shape, rotation=rotations.unless_none(rotation)
        )
        z = (x / (size * self.factor * problem.unit.item())).astype(self.dtype).reshape(1, -1)
        return Start(self._with_detector_of(with_instrument(problem, instrument.at(positions)), model), z)

    def fallback(self, start: Start) -> Start:
        """A clear object, and a probe that gives the mean of all frames."""
        if not self._blind:
            return start
        instrument, pattern = scan_of(start.problem).instrument, self._split(self._survey.mean_of_all)[0]
        if instrument.transfer is not None:
            probe = probes.from_image(pattern, instrument.transfer)
        else:
            amplitudes = np.fft.ifftshift(self._survey.middle(pattern))
            probe = np.fft.ifft2(amplitudes * phase(np.fft.fft2(instrument.probe[0])), norm="ortho")
        return self._start(probe, mean=self._survey.mean_of_all)

    # Fitting

    def batches(self, frames: Array, rng: Rng) -> list[Array]:
        return np.array_split(rng.permutation(frames), min(len(frames), np.clip(len(frames) // 8, 16, 48)))

    def enriched(self, problem: Problem) -> Problem:
        probe = scan_of(problem).instrument.probe
        return with_instrument(problem, probe=probes.with_modes(probe, self.operator._modes or _MOST_MODES))

    def simpler(self, problem: Problem) -> Problem | None:
        probe = scan_of(problem).instrument.probe
        fewer = probe if self.operator._modes else probes.without_weak_modes(probe, 0.8 * probes.NEW_MODE)
        return with_instrument(problem, probe=fewer) if len(fewer) < len(probe) else None

    def halves(self) -> list[Array]:
        side = alternating(self.nominal[self.fitted])
        return [self.fitted[side], self.fitted[~side]]

    def hot_pixels(self, problem: Problem, residual: float) -> Array:
        pattern = np.reshape(self.background.read(problem) ** 2, self._shape)
        return probes.isolated_peaks(pattern, residual * (residual + 0.4 * self._survey.mean))

    # The answer

    def levelled(self, problem: Problem, z: Array, wholly: bool = False) -> Start:
        if problem.model.gain is None or self.constrained or "probe" not in self.names:
            return Start(problem, z)
        return Start(*trades.levelled(problem, z, wholly))

    def left_open(self, problem: Problem, z: Array) -> list[tuple[float, str]]:
        if self.constrained or "probe" not in self.names:
            return []
        return trades.left_open(problem, z)

    def _fix_gauge(self, scan: ScanMap, report: Report) -> None:
        instrument, x = scan.instrument, report.x[0]
        probe, lit = instrument.probe / self.factor, trades.lit_part(scan)
        if self.constrained or "probe" not in self.names:
            probe = probes.orthogonal(probe)
        elif self._blind:
            x, probe, lit = gauge.fix_object_and_probe(x, probe, lit, far_field=scan.centered is not None)
        else:
            size = float(np.linalg.norm(probe) / (np.linalg.norm(self.operator._probe) or 1)) or 1
            x, probe = x * size, probe / size
        report.x, report.fields["lit"] = x[None].astype(report.x.dtype), lit
        if "probe" in self.names:
            power, report.fields["probe"] = energy(probe).sum(axis=(1, 2)), probe.astype(self.dtype)
            shares = ", ".join(f"{share:.0%}" for share in ratio(power, power.sum()))
            report.parts.append(
                "the probe" if len(power) == 1 else f"a probe of {len(power)} modes ({shares} of its power)"
            )
        if self._blind or "positions" in self.names:
            report.fields["positions"] = instrument.positions
        if "positions" in self.names:
            moves = instrument.positions - self.nominal @ (
                rotations.NONE if instrument.rotation is None else instrument.rotation
            )
            report.parts.append(
                f"the positions, which moved by {np.sqrt(moves.var(axis=0).sum()):.2g} pixels (rms)"
            )
        if instrument.rotation is not None:
            report.notes.append(
                rotations.finding("positions", instrument.rotation, scan.centered is not None)
            )
        if scan.centered != self.operator._centered:
            report.notes.append(
                f"The frames were taken as centered={scan.centered}, which is where their light is."
            )
