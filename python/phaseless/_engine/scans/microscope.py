"""Fourier ptychography's own part: the search for the defocus, and the answer in the user's terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, phase, ratio
from ..._base.machine import require_memory
from ..._maps import LinearMap
from ..._maps.counts import Amplitudes
from ..._maps.scan import Instrument
from ..._model.instrument import LedArray, Pupil, Wavefront, scan_of, with_instrument
from ..._model.parameters import Parameter
from ..._model.problem import Problem
from ..._model.scan_detector import Brightness, Haze
from ...operators._fourier_ptychography import FourierPtychography, pupil_coordinates
from ...operators._framed import fft
from ..driver import Driver
from . import freedoms, turns
from .descents import ranked
from .padding import Padding
from .setup import Earlier, Report, Setup, Start, pixel_totals

_DEFOCI = (0, 1.5, -1.5, 3, -3, 5, -5, 7, -7, 9, -9, 12, -12, 16, -16)  # radians at the pupil's edge
_TRIAL_FRAMES = 20
_FAR = 0.07  # of the aperture
_RIM = 0.15  # within this share of the aperture from its edge, a frame may be bright or dark


class MicroscopeSetup(Setup):
    unknown, baseline = "pupil", "a flat image"
    advice = (
        "Check that leds holds the sines (row, column) in the order of the frames, and check the wavelength, "
        "the numerical aperture, and that pixel_size is at the sample."
    )
    sweep_step, has_haze, frames_move_singly = 0.5, True, False
    patience = 25  # the few held-out frames swing while the LEDs settle

    def __init__(
        self,
        operator: FourierPtychography,
        given: LinearMap,
        y: Amplitudes,
        names: frozenset[str],
        tol: float,
    ) -> None:
        self._operator, self.names = operator, names
        self.nominal = given.ranks.join(operator._nominal.T).T
        self._radii = np.hypot(*self.nominal.T) * operator._cycles_per_sine / operator._cutoff
        # Where all of A is given, the fit keeps to it, and A is periodic.
        self._padding = padding = Padding(operator, periodic=not names & {"pupil", "positions"})
        self.view, shape = padding.view, padding.signal_shape
        need = (60 * np.prod(shape) + 2 * given.output_shape[0] * padding.disc.size) * given.real.itemsize
        require_memory(int(need), "frames of this size, unless they are solved in tiles,")
        padded = padding.frames(y[:, :].reshape(given.output_shape))
        blank = Instrument(
            shape, padding.disc[None].astype(np.complex64), self.nominal, self.nominal, None, damping=0.1
        )
        self._open(given, blank.at(padding.positions(self.nominal)), padded.reshape(1, -1), tol)
        self.held = self._choose_held()
        self._survey()

    def _choose_held(self) -> Array:
        """One in the bright field if it can spare one, and the rest in the dark field, short of its rim."""
        radii = self._radii[self.usable]
        bright = self.usable[(radii < 1 - _RIM) & (radii > radii.min())]
        middle = max(np.quantile(radii, 0.6), radii.min(where=radii > 1 + _RIM, initial=np.inf))
        dark = self.usable[(radii > 1 + _RIM) & (radii <= middle)]
        count = min(max(len(radii) // 12, 1), 12)
        inner = self.reserve(bright, max(len(bright) // 12, 1) if len(bright) >= 4 else 0)
        held = np.union1d(inner, self.reserve(dark, max(count - len(inner), 1)))
        return held if len(held) else self.usable[np.argsort(radii)[len(radii) // 2 :][:1]]

    def _survey(self) -> None:
        """The mean bright-field image, and a first gain and background for each frame."""
        scan = scan_of(self.problem)
        brightness = ratio(self.energies, self.counts)
        bright = self.fitted[self._radii[self.fitted] <= max(1 - _RIM, self._radii[self.fitted].min())]
        floors, totals = np.zeros(scan.total_exposures), np.zeros((2, *self._operator._frame_shape))
        for frames, padded in self.slabs():
            y = padded[:, self.view[0], self.view[1]]
            for frame, amplitudes in zip(frames, y, strict=True):
                floors[frame] = np.nanquantile(amplitudes, 0.1) ** 2 if self.counts[frame] else 0
            totals += pixel_totals(y[np.isin(frames, bright)])
        floors, totals = scan.ranks.sum_each([floors, totals])
        self._bright_field = np.where(totals[1] > 0, ratio(*totals), totals[0].sum() / totals[1].sum())
        typical = np.median(brightness[bright])
        dark = (self._radii > 1 + _RIM) & (brightness < 0.2 * typical)
        if "background" in self.names:
            least = np.median(floors[self.usable][dark[self.usable]]) if dark[self.usable].any() else 0
            haze = np.where(dark & (self.counts > 0), floors, least)
            self.problem = self.problem.with_model(
                by_exposure=0.9 * haze + 1e-3 * brightness[self.usable].min()
            )
        if "gain" in self.names:
            gain = np.ones(scan.total_exposures)
            gain[bright] = np.clip(brightness[bright] / typical, 0.2, 5)
            self.problem = self.problem.with_model(gain=gain)

    def baselines(self, amplitudes: Array) -> Array:
        return np.ones_like(amplitudes)

    def noise(self, amplitudes: Array, expected: Array, counts: bool) -> Array:
        """Beyond twice the cutoff of the lens, finely sampled frames hold nothing but their noise."""
        beyond = np.fft.ifftshift(
            np.hypot(*pupil_coordinates(amplitudes.shape[1:], self._operator._cutoff)) > 2
        )
        if beyond.mean() < 0.1:
            return np.zeros_like(amplitudes)
        power = abs(fft(amplitudes - expected, 2, 1)[:, beyond]) ** 2
        return np.ones_like(amplitudes) * power.mean(axis=1)[:, None, None]

    # Starts

    def _start(self, pupil: Array, z: Array, turn: Array, leds: Array | None = None) -> Start:
        instrument = replace(scan_of(self.problem).instrument, probe=pupil[None].astype(np.complex64))
        positions = self._padding.positions(self.nominal @ turn if leds is None else leds)
        return Start(with_instrument(self.problem, instrument.at(positions)), z, turn)

    def starts(self, runner: Driver) -> Iterator[Start]:
        z, known = self._padding.spectrum(self._bright_field), self._operator._pupil
        if known is not None or "pupil" not in self.names:
            pupil = self._padding.disc if known is None else self._padding.padded_pupil(known)
            pupils = [pupil / (np.sum(abs(pupil)) / self._padding.disc.sum() or 1)]
        else:
            pupils = [
                self._padding.disc * np.exp(1j * defocus * self._padding.squared_radii) for defocus in _DEFOCI
            ]
        inner = self.fitted[np.argsort(self._radii[self.fitted], kind="stable")]
        inner = inner[: max(np.count_nonzero(self._radii[inner] < 1.7), 9)]
        frames = inner[np.unique(np.linspace(0, len(inner) - 1, _TRIAL_FRAMES).round().astype(int))]
        tried = turns.by_quarters(2) if "positions" in self.names else [turns.NONE]
        starts = [self._start(pupil, z, turn) for turn in tried for pupil in pupils]
        yield from ranked(runner.out_of_sight(), self, starts, frames)

    def resumed(self, runner: Driver, earlier: Earlier) -> Start:
        model, operator = earlier.model, self._operator
        leds = self.nominal if model.positions is None else model.positions
        if earlier.x.shape != operator.input_shape or leds.shape != self.nominal.shape:
            raise ValueError(
                f"init has x of shape {earlier.x.shape} and {len(leds)} LEDs, but the scan has "
                f"{operator.input_shape} and {len(self.nominal)}"
            )
        known = operator._pupil if model.pupil is None else model.pupil
        image = (
            earlier.x / self.problem.unit.item() * (1 if model.illumination is None else model.illumination)
        )
        pupil = (
            scan_of(next(self.starts(runner)).problem).instrument.probe[0]
            if known is None
            else self._padding.padded_pupil(known)
        )
        start = self._start(pupil, self._padding.spectrum(image), turns.between(self.nominal, leds), leds)
        return start._replace(problem=self.with_detector_of(start.problem, model, "by_exposure"))

    def afresh(self, start: Start, reached: Problem) -> Start | None:
        """LEDs that have moved far leave behind what they wrongly put into the spectrum."""
        before, now = (scan_of(each).instrument for each in (start.problem, reached))
        moves = (now.positions - before.positions) / self._padding.window
        if np.hypot(*(moves - moves.mean(axis=0)).T).max() < _FAR * self._operator._cutoff:
            return None
        instrument = replace(now.at(now.positions), wavefront=None)
        return Start(
            with_instrument(self.problem, instrument), self._padding.spectrum(self._bright_field), start.turn
        )

    # Fitting

    def batches(self, frames: Array, runner: Driver) -> list[Array]:
        """From the middle outwards, so that each frame finds a part of its spectrum known."""
        return list(frames[np.argsort(self._radii[frames], kind="stable"), None])

    def parameters(self, problem: Problem, z: Array) -> tuple[Parameter, ...]:
        kinds = [Pupil] * ("pupil" in self.names) + [LedArray, Wavefront] * ("positions" in self.names)
        return (
            *(kind(problem, z) for kind in kinds),
            *(each for each in (Brightness(), Haze()) if each.name in self.names),
        )

    def renewed(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        scan = scan_of(problem)
        instrument = scan.instrument.at(scan.instrument.positions)
        return with_instrument(problem, instrument, wavefront=None), scan._enter(z).reshape(1, -1)

    # The answer

    def image(self, problem: Problem, z: Array) -> Array:
        return self._padding.image(scan_of(problem)._enter(z), problem.unit.item())

    def report(self, fit: Start) -> Report:
        """x has a mean phase of 0."""
        operator, scan = self._operator, scan_of(fit.problem)
        spectrum, pupil = scan._enter(fit.z)[0], scan.instrument.probe[0]
        report = Report(spectrum)
        if "pupil" in self.names:
            spectrum, pupil, defocus = freedoms.fix_spectrum_and_pupil(
                spectrum, pupil, self._padding.disc, self._padding.squared_radii
            )
            report.fields["pupil"] = self._padding.unpadded_pupil(pupil)
            report.parts.append(Pupil.words(defocus))
        else:
            known = self._padding.padded_pupil(operator._probe * operator._finer)
            spectrum = spectrum * np.linalg.norm(pupil) / (np.linalg.norm(known) or 1)
        report.x = self._padding.image(spectrum, fit.problem.unit.item())
        if "positions" in self.names:
            self._flatten(fit, report)
        report.x = (report.x / phase(report.x.mean())).astype(np.complex64)
        if not turns.is_none(fit.turn):
            report.notes.append(
                f"The LEDs did not lie along the camera's axes, and were {turns.described(fit.turn)}."
            )
        return report

    def _flatten(self, fit: Start, report: Report) -> None:
        """A ramp of phase is an offset of the LEDs. A bowl is their light's curvature, if it stands out."""
        operator, padding = self._operator, self._padding
        report.x, slope, bowl = freedoms.flattened(report.x)
        if bowl is not None:
            report.fields["illumination"] = np.exp(1j * bowl).astype(np.complex64)
            report.parts.append(Wavefront.words(bowl[[0, 0, -1, -1], [0, -1, 0, -1]].mean()))
        tilts = (scan_of(fit.problem).instrument.positions - padding.positions(np.zeros(2))) / padding.window
        leds = (tilts - slope * operator._finer / (2 * np.pi)) / operator._cycles_per_sine
        report.fields["positions"] = leds
        given = np.column_stack([self.nominal @ fit.turn, np.ones(len(leds))])
        report.parts.append(LedArray.words(np.linalg.lstsq(given, leds)[0]))
