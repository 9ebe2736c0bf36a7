"""Ptychography's own part: the starts, the probe's modes, and the answer in the user's terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, phase, ratio
from ..._base.machine import require_memory
from ..._base.strays import check_strays
from ..._maps import LinearMap
from ..._maps.counts import Amplitudes
from ..._maps.scan import Instrument
from ..._model.instrument import Positions, Probe, scan_of, with_instrument
from ..._model.neighbours import nearest
from ..._model.parameters import Parameter
from ..._model.problem import Problem
from ..._model.scan_detector import Brightness, StrayLight
from ..._verdict.prediction import photon_noise
from ...operators._framed import energy
from ...operators._ptychography import BlindPtychography, Ptychography, canvas
from ..driver import Driver
from . import freedoms, parallax, probes, turns
from .descents import ranked
from .setup import Earlier, Report, Setup, Start
from .survey import Survey

_MOST_MODES = 3  # unless the user asks for more
_LIT = 0.1  # of the light that a typical scanned point gets
_TRIAL_FRAMES = 64


class PtychographySetup(Setup):
    unknown, baseline = "probe", "their mean pattern"
    advice = (
        "Check that the positions are (row, column) in the object's pixels and in the order of the frames, "
        "that neighbouring frames overlap, and that bad pixels are masked."
    )

    def __init__(
        self, operator: Ptychography, given: LinearMap, y: Amplitudes, names: frozenset[str], tol: float
    ) -> None:
        self._operator, self.names = operator, names
        self._blind = isinstance(operator, BlindPtychography)
        self._modes = operator._modes if isinstance(operator, BlindPtychography) else 1
        self._shape, self.nominal = operator._frame_shape, given.ranks.join(operator._nominal.T).T
        self.view = (slice(0, self._shape[0]), slice(0, self._shape[1]))
        self._check_overlap()
        require_memory(30 * given.n * given.dtype.itemsize, "an object that spans these positions")
        probe = np.ones(self._shape) if self._blind else operator._probe
        transfer = None if operator._transfer is None else operator._transfer.astype(np.complex64, order="C")
        blank = Instrument(
            given.input_shape,
            probe[None].astype(np.complex64),
            self.nominal,
            self.nominal,
            operator._centered,
            transfer,
        )
        self._open(given, self._laid_out(blank, turns.NONE), y, tol)
        self.held = self._choose_held()
        self._survey = Survey(self, self._blind)
        self.problem = with_instrument(self.problem, centered=self._survey.centered)

    def _check_overlap(self) -> None:
        check_strays(self.nominal, self._shape)
        span = float(np.ptp(self.nominal, axis=0).max())
        step = float(np.median(nearest(self.nominal, self.nominal, 2)[0][:, -1]))
        if span < 1 or step > max(self._shape):
            raise ValueError(
                f"the positions span {span:.3g} pixels, in steps of {step:.3g}, for frames of "
                f"{self._shape}; they must be in the object's pixels, and neighbouring frames must overlap"
            )

    def _laid_out(self, instrument: Instrument, turn: Array) -> Instrument:
        if not self._blind:
            return instrument.at(self.nominal)
        origin, shape = canvas(self.nominal @ turn, self._shape)
        return replace(instrument, shape=shape).at(self.nominal @ turn - origin)

    def _choose_held(self) -> Array:
        """Not at the rim of the scan, where no other frame sees what they do."""
        points = self.nominal[self.usable]
        near = nearest(points, points, 13)[1]
        lopsided = np.hypot(*(points[near].mean(axis=1) - points).T)
        count = min(max(len(points) // 12, 1), max(2**19 // self.problem.map.pixels, 8))
        return self.reserve(self.usable[lopsided <= np.quantile(lopsided, 0.6)], count)

    def baselines(self, amplitudes: Array) -> Array:
        return np.broadcast_to(self._survey.mean, amplitudes.shape)

    def noise(self, amplitudes: Array, expected: Array, counts: bool) -> Array:
        unit = self.problem.unit.item()
        return photon_noise(expected * unit) / unit**2 * counts

    # Starts

    def _split(self, mean: Array) -> tuple[Array, Array]:
        """The amplitudes that a probe has to explain, and the intensity of a first background."""
        background = probes.first_background(mean) * ("background" in self.names)
        return np.sqrt(np.maximum(mean**2 - background, 0)), background

    def _start(self, probe: Array, turn: Array = turns.NONE, mean: Array | None = None) -> Start:
        """With a clear object."""
        scan = scan_of(self.problem)
        modes = np.ascontiguousarray(probe.reshape(-1, *self._shape), scan.dtype)
        problem = with_instrument(self.problem, self._laid_out(replace(scan.instrument, probe=modes), turn))
        if "background" in self.names:
            background = self._split(self._survey.mean if mean is None else mean)[1]
            problem = problem.with_model(by_pixel=background.ravel())
        if "gain" in self.names:
            problem = problem.with_model(gain=np.ones(scan.total_exposures))
        return Start(problem, np.ones((1, problem.map.n), scan.dtype), turn)

    def starts(self, runner: Driver) -> Iterator[Start]:
        instrument, pattern = scan_of(self.problem).instrument, self._split(self._survey.mean)[0]
        if not self._blind:
            yield self._start(
                instrument.probe * np.linalg.norm(pattern) / (np.linalg.norm(instrument.probe) or 1)
            )
        elif instrument.transfer is not None:
            probe = probes.from_image(pattern, instrument.transfer)
            yield from self._ranked(runner, [self._start(probe, turn) for turn in turns.by_quarters(4)])
        else:
            yield from self._far_field_starts(runner, self._survey.middle(pattern))

    def _ranked(self, runner: Driver, starts: list[Start]) -> list[Start]:
        """On the part of the scan where the frames differ most."""
        frames = self.fitted
        points = self.nominal[frames]
        near = nearest(points, points[:: -(-len(frames) // 200)], _TRIAL_FRAMES)[1]
        near_field = self._survey.centered is None
        signs = (self.energies[:, None] if near_field else self._survey.deflections)[frames][near]
        liveliness = np.median(abs(signs - signs.mean(axis=1, keepdims=True)), axis=1).sum(axis=1)
        return ranked(runner.out_of_sight(), self, starts, np.sort(frames[near[np.argmax(liveliness)]]))

    def _far_field_starts(self, runner: Driver, pattern: Array) -> Iterator[Start]:
        positions = self.nominal[self.fitted]
        curl_free = parallax.turn_without_curl(self._survey.deflections[self.fitted], positions)
        shadow, radius = self._survey.shadows(self, runner.rng).shadow(curl_free), parallax.beam(pattern)[1]

        def defocused(defocus: Array, turn: Array) -> Start:
            return self._start(parallax.defocused_probe(pattern, defocus), turn)

        # With few Fresnel zones in the probe there is no sharp shadow, and its move misleads.
        if shadow.is_clear and abs(np.linalg.eigvalsh(shadow.defocus)).min() * radius**2 > 3:
            tried = turns.distinct([turns.NONE, shadow.turn])
            yield self._ranked(runner, [defocused(shadow.defocus, turn) for turn in tried])[0]
        tried = turns.distinct([turns.NONE, curl_free, shadow.turn if shadow.is_clear else None])
        defoci = [
            share * min(self._shape) / radius * np.eye(2) for share in (0, 0.05, -0.05, 0.1, -0.1, 0.2, -0.2)
        ]
        defoci += [share * shadow.defocus for share in (1, 0.7)] if shadow.is_clear else []
        starts = [defocused(defocus, turn) for turn in tried for defocus in defoci]
        starts += [self._start(probes.pinhole(pattern), turn) for turn in tried]
        yield from self._ranked(runner, starts)

    def resumed(self, runner: Driver, earlier: Earlier) -> Start:
        model, given = earlier.model, scan_of(self.problem).instrument
        if model.probe is None and self._blind:
            given = scan_of(next(self.starts(runner)).problem).instrument
            given = replace(
                given, probe=given.probe * self.problem.unit.item() / (abs(earlier.x).mean() or 1)
            )
        probe = given.probe if model.probe is None else model.probe.reshape(-1, *model.probe.shape[-2:])
        positions = given.positions if model.positions is None else model.positions.astype(float)
        fits = earlier.x.ndim == 2 and (model.positions is not None or earlier.x.shape == given.shape)
        if probe.shape[1:] != self._shape or positions.shape != self.nominal.shape or not fits:
            raise ValueError(
                f"init has x of shape {earlier.x.shape}, a probe of {probe.shape[1:]} and "
                f"{len(positions)} positions, but the scan has {len(self.nominal)} frames of {self._shape}"
            )
        size = float(np.sqrt(energy(earlier.x).mean())) or 1.0
        problem = self._start(probe * (size / self.problem.unit.item())).problem
        instrument = replace(scan_of(problem).instrument, shape=earlier.x.shape).at(positions)
        problem = self.with_detector_of(with_instrument(problem, instrument), model, "by_pixel")
        z = (earlier.x / size).astype(problem.map.dtype).reshape(1, -1)
        return Start(problem, z, turns.between(self.nominal, positions))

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

    def batches(self, frames: Array, runner: Driver) -> list[Array]:
        return np.array_split(
            runner.rng.permutation(frames), min(len(frames), np.clip(len(frames) // 8, 16, 48))
        )

    def parameters(self, problem: Problem, z: Array) -> tuple[Parameter, ...]:
        parts: list[Parameter] = [kind(problem, z) for kind in (Probe, Positions) if kind.name in self.names]
        return (*parts, *(each for each in (Brightness(), StrayLight()) if each.name in self.names))

    def enriched(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        probe = scan_of(problem).instrument.probe
        return with_instrument(problem, probe=probes.with_modes(probe, self._modes or _MOST_MODES)), z

    def simpler(self, problem: Problem) -> Problem | None:
        probe = scan_of(problem).instrument.probe
        fewer = probe if self._modes else probes.without_weak_modes(probe, 0.8 * probes.NEW_MODE)
        return with_instrument(problem, probe=fewer) if len(fewer) < len(probe) else None

    def renewed(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        instrument = scan_of(problem).instrument
        probe = instrument.probe if self._modes else probes.without_weak_modes(instrument.probe, 0.01)
        return with_instrument(problem, instrument.at(instrument.positions), probe=probe), z

    # The answer

    def image(self, problem: Problem, z: Array) -> Array:
        scan = scan_of(problem)
        if self._blind:
            return z.reshape(scan.input_shape)
        size = (
            np.linalg.norm(scan.instrument.probe)
            * problem.unit.item()
            / (np.linalg.norm(self._operator._probe) or 1)
        )
        return z.reshape(scan.input_shape) * float(size)

    def report(self, fit: Start) -> Report:
        scan = scan_of(fit.problem)
        x, probe, positions = self.image(fit.problem, fit.z), scan.instrument.probe, scan.instrument.positions
        light = scan.changed(scan.instrument, self.usable).on_signal()
        lit = light > _LIT * ratio(np.sum(light**2, dtype=float), light.sum(dtype=float))
        report = Report(x, {"lit": lit})
        if self._blind:
            report.x, probe, report.fields["lit"] = freedoms.fix_object_and_probe(
                x, probe * fit.problem.unit.item(), lit, far_field=scan.centered is not None
            )
        elif "probe" in self.names:
            probe = probe * float(np.linalg.norm(self._operator._probe) / (np.linalg.norm(probe) or 1))
        if "probe" in self.names:
            report.fields["probe"] = probe
            report.parts.append(Probe.words(probe))
        if self._blind or "positions" in self.names:
            report.fields["positions"] = positions
        if "positions" in self.names:
            report.parts.append(Positions.words(positions - self.nominal @ fit.turn))
        if not turns.is_none(fit.turn):
            report.notes.append(
                f"The positions did not lie along the detector's axes, and were {turns.described(fit.turn)}."
            )
        if scan.centered != self._operator._centered:
            report.notes.append(
                f"The frames were taken as centered={scan.centered}, which is where their light is."
            )
        return report
