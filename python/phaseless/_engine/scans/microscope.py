"""Fourier ptychography's own part: padded frames, the search for the defocus, and the freedoms of the answer.

A frame's edges are not periodic, so the fit has a margin of unmeasured pixels all round. Its signal is the
centred spectrum of the padded image.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, phase, ratio
from ..._base.machine import require_memory
from ..._maps import LinearMap
from ..._maps.counts import Amplitudes
from ..._maps.scan import Instrument
from ..._model.instrument import Brightness, Haze, LedArray, Pupil, Wavefront, scan_of, with_instrument
from ..._model.parameters import Parameter
from ..._model.problem import Problem
from ...operators._fourier_ptychography import (
    FourierPtychography,
    ideal_pupil,
    pupil_coordinates,
    spectral_positions,
)
from ...operators._framed import fft
from ..driver import Driver
from . import parallax
from .descents import ranked
from .phases import fit_phase, plane_terms
from .setup import Earlier, Report, Setup, Start

_DEFOCI = (0, 1.5, -1.5, 3, -3, 5, -5, 7, -7, 9, -9, 12, -12, 16, -16)  # radians at the pupil's edge
_TURNS = [np.round(parallax.turn_by(k * np.pi / 2, mirrored)) for mirrored in (False, True) for k in (0, 1)]
_TRIAL_FRAMES = 20
_FAR = 0.07  # of the aperture
_RIM = 0.15  # within this share of the aperture from its edge, a frame may be bright or dark


def resampled(pupil: Array, shape: tuple[int, ...]) -> Array:
    """A centred pupil on the frequencies of frames of another size."""
    from scipy.ndimage import map_coordinates

    sides = np.array(pupil.shape)[:, None, None]
    return map_coordinates(
        pupil.astype(complex), pupil_coordinates(shape, 1) * sides + sides // 2, order=2, mode="nearest"
    )


class MicroscopeSetup(Setup):
    unknown, baseline = "pupil", "a flat image"
    advice = (
        "Check that leds holds the sines (row, column) in the order of the frames, and check the wavelength, "
        "the numerical aperture, and that pixel_size is at the sample."
    )
    sweep_step, has_haze = 0.5, True
    patience = 25  # the few held-out frames swing while the LEDs settle

    def __init__(
        self,
        operator: FourierPtychography,
        given: LinearMap,
        y: Amplitudes,
        names: frozenset[str],
        tol: float,
    ) -> None:
        from scipy.fft import next_fast_len

        self._operator, self.names = operator, names
        self.nominal = given.ranks.join(operator._nominal.T).T
        frame_shape, finer = operator._frame_shape, operator._finer
        self._window = tuple(int(next_fast_len(side + max(side // 4, 24), real=True)) for side in frame_shape)
        if not names & {"pupil", "positions"}:  # all of A is given, and A is periodic
            self._window = frame_shape
        self._margins = [
            ((whole - side) // 2, (whole - side + 1) // 2)
            for whole, side in zip(self._window, frame_shape, strict=True)
        ]
        rows, columns = (
            slice(margin, margin + side) for (margin, _), side in zip(self._margins, frame_shape, strict=True)
        )
        self.view = rows, columns
        self._radii = np.hypot(*self.nominal.T) * operator._cycles_per_sine / operator._cutoff
        self._disc = ideal_pupil(self._window, operator._cutoff)
        shape = tuple(finer * side for side in self._window)
        need = (60 * np.prod(shape) + 2 * given.output_shape[0] * self._disc.size) * given.real.itemsize
        require_memory(int(need), "frames of this size, unless they are solved in tiles,")
        padded = np.pad(y[:, :].reshape(given.output_shape), [(0, 0), *self._margins], constant_values=np.nan)
        blank = Instrument(
            shape, self._disc[None].astype(np.complex64), self.nominal, self.nominal, None, damping=0.1
        )
        self._open(given, blank.at(self._positions(self.nominal)), padded.reshape(1, -1), tol)
        self.held = self._choose_held()
        self._survey()

    def _positions(self, leds: Array) -> Array:
        return spectral_positions(leds * self._operator._cycles_per_sine, self._window, self._operator._finer)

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
            part = y[np.isin(frames, bright)]
            totals += np.fmax(part, 0).sum(axis=0), np.count_nonzero(~np.isnan(part), axis=0)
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

    def _spectrum(self, image: Array) -> Array:
        """Of an image of the field of view at any fineness, continued into the margin."""
        finer, shape = len(image) // self._operator._frame_shape[0], self.problem.map.input_shape
        padded = np.pad(image, finer * np.array(self._margins), mode="edge").astype(np.complex64)
        spectrum = np.fft.fftshift(fft(padded, 2, 1)) / finer
        edges = [
            (whole // 2 - side // 2, whole - side - (whole // 2 - side // 2))
            for whole, side in zip(shape, spectrum.shape, strict=True)
        ]
        return np.pad(spectrum * (self._disc if finer == 1 else 1), edges).astype(np.complex64).reshape(1, -1)

    def _start(self, pupil: Array, z: Array, turn: Array, leds: Array | None = None) -> Start:
        instrument = replace(scan_of(self.problem).instrument, probe=pupil[None].astype(np.complex64))
        positions = self._positions(self.nominal @ turn if leds is None else leds)
        return Start(with_instrument(self.problem, instrument.at(positions)), z, turn)

    def _padded(self, pupil: Array) -> Array:
        """Interpolation would blur the edge, so it is given only what multiplies the disc."""
        from scipy.ndimage import distance_transform_edt

        if pupil.shape == self._window:
            return pupil
        disc = ideal_pupil(pupil.shape, self._operator._cutoff)
        nearest = distance_transform_edt(disc < 1, return_distances=False, return_indices=True)
        return self._disc * resampled(pupil[tuple(nearest)], self._window)

    def starts(self, runner: Driver) -> Iterator[Start]:
        z, known = self._spectrum(self._bright_field), self._operator._pupil
        squares = np.sum(pupil_coordinates(self._window, self._operator._cutoff) ** 2, axis=0)
        if known is not None or "pupil" not in self.names:
            pupil = self._disc if known is None else self._padded(known)
            pupils = [pupil / (np.sum(abs(pupil)) / self._disc.sum() or 1)]
        else:
            pupils = [self._disc * np.exp(1j * defocus * squares) for defocus in _DEFOCI]
        turns = _TURNS if "positions" in self.names else _TURNS[:1]
        inner = self.fitted[np.argsort(self._radii[self.fitted], kind="stable")]
        inner = inner[: max(np.count_nonzero(self._radii[inner] < 1.7), 9)]
        frames = inner[np.unique(np.linspace(0, len(inner) - 1, _TRIAL_FRAMES).round().astype(int))]
        yield from ranked(
            runner.out_of_sight(),
            self,
            [self._start(pupil, z, turn) for turn in turns for pupil in pupils],
            frames,
        )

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
            else self._padded(known)
        )
        start = self._start(pupil, self._spectrum(image), parallax.turn_between(self.nominal, leds), leds)
        return start._replace(problem=self.with_detector_of(start.problem, model, "by_exposure"))

    def afresh(self, start: Start, reached: Problem) -> Start | None:
        """LEDs that have moved far leave behind what they wrongly put into the spectrum."""
        before, now = (scan_of(each).instrument for each in (start.problem, reached))
        moves = (now.positions - before.positions) / self._window
        if np.hypot(*(moves - moves.mean(axis=0)).T).max() < _FAR * self._operator._cutoff:
            return None
        instrument = replace(now.at(now.positions), wavefront=None)
        return Start(
            with_instrument(self.problem, instrument), self._spectrum(self._bright_field), start.turn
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

    def _whole_image(self, spectrum: Array, problem: Problem) -> Array:
        finer = self._operator._finer
        image = fft(np.fft.ifftshift(spectrum.reshape(problem.map.input_shape)), 2, 1, inverse=True)
        return image[tuple(slice(finer * each.start, finer * each.stop) for each in self.view)] * (
            finer * problem.unit.item()
        )

    def image(self, problem: Problem, z: Array) -> Array:
        return self._whole_image(scan_of(problem)._enter(z), problem)

    def report(self, fit: Start) -> Report:
        """The pupil has a mean modulus of 1 and no tilt, and x has no phase ramp and a mean phase of 0."""
        operator, scan = self._operator, scan_of(fit.problem)
        spectrum, pupil = scan._enter(fit.z)[0], scan.instrument.probe[0]
        report = Report(spectrum)
        if "pupil" in self.names:
            u, v = terms = plane_terms(self._window)
            squares = np.sum(pupil_coordinates(self._window, operator._cutoff) ** 2, axis=0)
            *tilt, defocus = fit_phase(pupil, np.array([u, v, squares]), self._disc * (self._disc == 1))
            size = float(np.sum(abs(pupil)) / self._disc.sum())
            pupil = pupil * np.exp(-1j * np.tensordot(tilt, terms, 1))
            pupil /= size * phase(pupil[self._window[0] // 2, self._window[1] // 2])
            spectrum = spectrum * size * np.exp(1j * np.tensordot(tilt, plane_terms(spectrum.shape), 1))
            shape = operator._frame_shape
            report.fields["pupil"] = np.where(
                ideal_pupil(shape, operator._cutoff) > 0, resampled(pupil, shape), 0
            ).astype(np.complex64)
            report.parts.append(Pupil.words(defocus))
        else:
            known = self._padded(operator._probe * operator._finer)
            spectrum = spectrum * np.linalg.norm(pupil) / (np.linalg.norm(known) or 1)
        report.x = self._whole_image(spectrum, fit.problem)
        if "positions" in self.names:
            self._flatten(fit, report)
        report.x = (report.x / phase(report.x.mean())).astype(np.complex64)
        if not np.array_equal(fit.turn, np.eye(2)):
            report.notes.append(
                f"The LEDs did not lie along the camera's axes, and were {parallax.describe_turn(fit.turn)}."
            )
        return report

    def _flatten(self, fit: Start, report: Report) -> None:
        """A ramp of phase is an offset of the LEDs. A bowl is their light's curvature, if it stands out."""
        from scipy.ndimage import gaussian_filter

        operator, x = self._operator, report.x
        step = max(min(x.shape) // 64, 1)
        coarse = gaussian_filter(x, step)[::step, ::step]
        u, v = plane_terms(x.shape)
        terms = np.array([u, v, u * u, v * v, u * v])
        few, even = terms[:, ::step, ::step], np.ones(coarse.shape)
        found = fit_phase(coarse, few, even)
        rest = gaussian_filter(coarse * np.exp(-1j * np.tensordot(found, few, 1)), min(coarse.shape) / 16)
        bowl = np.tensordot(found[2:], terms[2:], 1)
        if found[2] + found[3] > 0 and bowl.std() > 1.5 * np.angle(rest * rest.mean().conj()).std():
            report.fields["illumination"] = np.exp(1j * bowl).astype(np.complex64)
            report.parts.append(Wavefront.words(bowl[[0, 0, -1, -1], [0, -1, 0, -1]].mean()))
        else:
            found[:2], found[2:] = fit_phase(coarse, few[:2], even), 0
        report.x = x * np.exp(-1j * np.tensordot(found, terms, 1))
        tilts = (scan_of(fit.problem).instrument.positions - self._positions(np.zeros(2))) / self._window
        leds = (tilts - found[:2] * operator._finer / (2 * np.pi)) / operator._cycles_per_sine
        report.fields["positions"] = leds
        given = np.column_stack([self.nominal @ fit.turn, np.ones(len(leds))])
        report.parts.append(LedArray.words(np.linalg.lstsq(given, leds)[0]))
