"""Fourier ptychography's own part: the search for the defocus, and the answer in the user's terms."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import product
from typing import Self

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, Rng, fft, phase, ratio
from .._base.machine import require_memory
from .._maps.counts import Counts
from .._maps.scan import Instrument, ScanMap
from .._model.parameters import GAIN, BackgroundPattern, Parameter
from .._model.problem import Problem
from ..methods._base import Runner
from ..operators._fourier_ptychography import pupil_coordinates
from . import bright_field, gauge, rotations
from .padding import Padding, wraps_around
from .parts import LedArray, Pupil, Wavefront, scan_of, with_instrument
from .scan import ScanSetup, Start
from .scan_frames import pixel_totals
from .setup import Earlier, Report
from .sweep import ranked

_DEFOCI = (0, 1.5, -1.5, 3, -3, 5, -5, 7, -7, 9, -9, 12, -12, 16, -16)  # radians at the pupil's edge
_TRIAL_FRAMES = 20
_LEAST_TILE = 56  # pixels of a pilot's side
_FAR = 0.07  # of the aperture
_RIM = 0.15  # within this share of the aperture from its edge, a frame may be bright or dark


class MicroscopeSetup(ScanSetup):
    baseline, background = "a flat image", BackgroundPattern(by_frame=True, whole=True)
    neighbour = "the nearest LED's frame"
    advice = (
        "Check that leds holds the sines (row, column) in the order of the frames, and check the wavelength, "
        "the numerical aperture, and that pixel_size is at the sample."
    )
    sweep_step, frames_move_singly = 0.5, False
    patience = 25  # the few held-out frames swing while the LEDs settle
    large, pilot_patience, filling_steps = 2**19, 8, (1,)

    def _parts(self) -> list[Parameter]:
        moving: list[Parameter] = [LedArray(), *[Wavefront()] * (not self.constrained)]
        return [Pupil()] * ("pupil" in self.names) + moving * ("positions" in self.names)

    def _lay_out(self) -> None:
        self._aperture, self._guesses = self.operator._cutoff / self.operator._cycles_per_sine, [self.nominal]
        self._radii = np.hypot(*self.nominal.T) / self._aperture
        self._take(self._frames()[:, :].reshape(self.given.output_shape))

    def _take(self, frames: Array, held: Array | None = None) -> None:
        operator, given = self.operator, self.given
        # Where all of A is given, the fit keeps to it, and A is periodic.
        periodic = not self.names & {"pupil", "positions"} or wraps_around(frames, given.ranks)
        self._padding = padding = Padding(operator, bool(periodic))
        self.view, self.field_of_view, shape = padding.view, padding.field_of_view, padding.signal_shape
        need = (60 * np.prod(shape) + 2 * given.output_shape[0] * padding.disc.size) * self._real.itemsize
        require_memory(int(need), "frames of this size, unless they are solved in tiles,")
        pupil = padding.disc if operator._pupil is None else padding.padded_pupil(operator._pupil)
        size = float(np.sum(abs(pupil)) / padding.disc.sum()) or 1
        self.factor = operator._finer / (1 if "pupil" in self.names else size)
        blank = Instrument(
            shape, (pupil[None] / size).astype(self.dtype), self.nominal, self.nominal, None, damping=0.1
        )
        y = Counts(padding.frames(frames)[None], None, False, np.ones(1), self._real)
        scale = np.sqrt(padding.disc.size / max(np.mean(self._radii < 1), 1 / len(self._radii)))
        self._open(blank.at(padding.positions(self.nominal)), y, float(scale))
        if held is None:
            light = ratio(self.energies, self.counts) - self._screening.floor / self.unit**2
            if "positions" in self.names:
                found = bright_field.placed(self.nominal / self._aperture, light, self.usable)
                self._guesses = [self.nominal] if found is None else [found * self._aperture, self.nominal]
                self._radii = np.hypot(*self._guesses[0].T) / self._aperture
            self._choose_held()
        self._survey()

    def _choose_held(self) -> None:
        """One in the bright field if it can spare one, and the rest in the dark field, short of its rim."""
        radii = self._radii[self.usable]
        bright = self.usable[(radii < 1 - _RIM) & (radii > radii.min())]
        middle = max(np.quantile(radii, 0.6), radii.min(where=radii > 1 + _RIM, initial=np.inf))
        dark = self.usable[(radii > 1 + _RIM) & (radii <= middle)]
        count = min(max(len(radii) // 12, 1), 12)
        inner = self.reserve(bright, max(len(bright) // 12, 1) if len(bright) >= 4 else 0)
        outer = self.reserve(dark, max(count - len(inner), 1) + (count < 8) * (1 + (len(radii) >= 24)))
        if len(inner) + len(outer) < 2:
            inner, outer = inner[:0], np.sort(self.usable[np.argsort(radii)[len(radii) // 2 :][:2]])
        self.held, outer = np.union1d(inner, outer), outer[np.argsort(self._radii[outer], kind="stable")]
        self.judges = np.union1d(inner[1::3], outer[:: 3 if len(outer) > 4 else 2][: len(self.held) // 2])

    def _survey(self) -> None:
        """The mean bright-field image, and a first gain and background for each frame."""
        scan = scan_of(self.whole)
        brightness = ratio(self.energies, self.counts)
        bright = self.fitted[self._radii[self.fitted] <= max(1 - _RIM, self._radii[self.fitted].min())]
        floors, totals = np.zeros(scan.total_exposures), np.zeros((2, *self.operator._frame_shape))
        for frames, padded in self.slabs():
            y = padded[:, self.view[0], self.view[1]]
            for frame, amplitudes in zip(frames, y, strict=True):
                floors[frame] = np.nanquantile(amplitudes, 0.1) ** 2 if self.counts[frame] else 0
            totals += pixel_totals(y[np.isin(frames, bright)])
        floors, totals = scan.ranks.sum_each([floors, totals])
        self._bright_field = np.where(totals[1] > 0, ratio(*totals), totals[0].sum() / totals[1].sum())
        typical, floor = np.median(brightness[bright]), self._screening.floor / self.unit**2
        dark = (self._radii > 1 + _RIM) & (brightness - floor < 0.2 * (typical - floor))
        least = np.median(floors[self.usable][dark[self.usable]]) if dark[self.usable].any() else 0
        level = 0.9 * np.where(dark & (self.counts > 0), floors, least) + 1e-3 * brightness[self.usable].min()
        gain = np.ones(scan.total_exposures)
        gain[bright] = np.clip(brightness[bright] / typical, 0.2, 5)
        self.whole = self._assuming(self.whole, self.background, by_exposure=level)
        if gain[bright].std() > thresholds.FLICKER or "gain" in self.names:
            self.whole = self._assuming(self.whole, GAIN, gain=gain)

    def baselines(self, amplitudes: Array) -> Array:
        return np.ones_like(amplitudes)

    def noise(self, amplitudes: Array, expected: Array, predicted: Array, counts: bool) -> Array:
        """Beyond twice the cutoff of the lens, finely sampled frames hold nothing but their noise."""
        beyond = np.fft.ifftshift(
            np.hypot(*pupil_coordinates(amplitudes.shape[1:], self.operator._cutoff)) > 2
        )
        if beyond.mean() < 0.1:
            return np.zeros_like(amplitudes)
        power = abs(fft(amplitudes - expected, 2, 1)[:, beyond]) ** 2
        return np.ones_like(amplitudes) * power.mean(axis=1)[:, None, None]

    # From coarse to fine

    def _smaller(self) -> Self | None:
        """A tile in the middle shows the same pupil, LEDs and gains."""
        shape = tuple(min(side, max(side // 4, _LEAST_TILE)) for side in self.operator._frame_shape)
        unknown = "pupil" in self.names and self.operator._pupil is None
        if not unknown or 2 * np.prod(shape) > np.prod(self.operator._frame_shape):
            return None
        pilot = self._as_pilot()
        pilot.operator = operator = copy(self.operator)
        operator._frame_shape = shape
        rows, columns = (
            slice((each.start + each.stop - side) // 2, (each.start + each.stop + side) // 2)
            for each, side in zip(self.view, shape, strict=True)
        )
        frames = self._cut(rows, columns)[:, :].reshape(-1, *shape)
        frames[self._radii > max(1.1 * self._radii[self.held].max(), 2)] = np.nan  # they tell little of these
        pilot._take(frames, self.held)
        return pilot

    def _enlarged(self, pilot: Self, problem: Problem, z: Array, final: bool) -> Start:
        small, padding = scan_of(problem).instrument, pilot._padding
        pupil = gauge.fix_pupil(small.probe[0], padding.disc, padding.squared_radii, small.shape)[0]
        rotation = rotations.NONE if small.rotation is None else small.rotation
        z, leds = self._signal(self._bright_field), pilot._leds(small)
        # A tile tells the LEDs' directions only roughly.
        far = np.hypot(*(leds - self.nominal @ rotation).T).max() > 2 * _FAR * self._aperture
        return self._start(self._padding.padded_pupil(pupil), z, rotation, leds if far else None)

    def _leds(self, instrument: Instrument) -> Array:
        tilts = (instrument.positions - self._padding.positions(np.zeros(2))) / self._padding.window
        return tilts / self.operator._cycles_per_sine

    # Starts

    def _signal(self, image: Array) -> Array:
        """For the field in the camera's plane, in the fit's units."""
        return self.project((self._padding.signal(image) / self.whole.geometry.scale).astype(self.dtype))

    def _start(self, pupil: Array, z: Array, rotation: Array, leds: Array | None = None) -> Start:
        instrument = replace(
            scan_of(self.whole).instrument,
            probe=pupil[None].astype(self.dtype),
            rotation=rotations.unless_none(rotation),
        )
        positions = self._padding.positions(self.nominal @ rotation if leds is None else leds)
        return Start(with_instrument(self.whole, instrument.at(positions)), z)

    def starts(self, runner: Runner) -> Iterator[Start]:
        z, pupil = self._signal(self._bright_field), scan_of(self.whole).instrument.probe[0]
        defoci = _DEFOCI if self.operator._pupil is None and "pupil" in self.names else [0]
        pupils = [pupil * np.exp(1j * defocus * self._padding.squared_radii) for defocus in defoci]
        inner = self.fitted[np.argsort(self._radii[self.fitted], kind="stable")]
        inner = inner[: max(np.count_nonzero(self._radii[inner] < 1.7), 9)]
        frames = inner[np.unique(np.linspace(0, len(inner) - 1, _TRIAL_FRAMES).round().astype(int))]
        tried = rotations.by_quarters(2) if "positions" in self.names else [rotations.NONE]
        starts = [
            self._start(pupil, z, rotation, leds @ rotation)
            for leds, rotation, pupil in product(self._guesses, tried, pupils)
        ]
        yield from ranked(runner.out_of_sight(), self, starts, frames)

    def resumed(self, runner: Runner, earlier: Earlier) -> Start:
        model, operator = earlier.model, self.operator
        leds = self.nominal if model.positions is None else model.positions
        if earlier.x.shape != operator.input_shape or leds.shape != self.nominal.shape:
            raise ValueError(
                f"init has x of shape {earlier.x.shape} and {len(leds)} LEDs, but the scan has "
                f"{operator.input_shape} and {len(self.nominal)}"
            )
        image = earlier.x * (1 if model.illumination is None else model.illumination)
        if model.pupil is None or "pupil" not in self.names:
            pupil = scan_of(next(self.starts(runner)).problem).instrument.probe[0]
        else:
            pupil = self._padding.padded_pupil(model.pupil)
        z = self._signal(image * (operator._finer / self.factor / self.unit))
        start = self._start(pupil, z, rotations.between(self.nominal, leds), leds)
        return Start(self._with_detector_of(start.problem, model), z)

    def afresh(self, start: Start, reached: Problem) -> Start | None:
        """LEDs that have moved far leave behind what they wrongly put into the spectrum."""
        before, now = (scan_of(each).instrument for each in (start.problem, reached))
        moves = (now.positions - before.positions) / self._padding.window
        if np.hypot(*(moves - moves.mean(axis=0)).T).max() < _FAR * self.operator._cutoff * (
            3 if self.pilot else 1
        ):
            return None
        instrument = replace(now.at(now.positions), wavefront=None)
        return Start(with_instrument(self.whole, instrument), self._signal(self._bright_field))

    # Fitting

    def batches(self, frames: Array, rng: Rng) -> list[Array]:
        """From the middle outwards, so that each frame finds a part of its spectrum known."""
        return list(frames[np.argsort(self._radii[frames], kind="stable"), None])

    # The answer

    def _fix_gauge(self, scan: ScanMap, report: Report) -> None:
        """x has a mean phase of 0."""
        padding, instrument, x = self._padding, scan.instrument, report.x[0]
        if "pupil" in self.names:
            spectrum = report.fields["_scan"].z
            pupil, factor, defocus = gauge.fix_pupil(
                instrument.probe[0], padding.disc, padding.squared_radii, scan.input_shape
            )
            if self.constrained:
                pupil = instrument.probe[0]
            else:
                x = scan.leave(spectrum * factor).reshape(scan.input_shape)[self.field_of_view] * (
                    self.factor * self.unit
                )
            report.fields["pupil"] = padding.unpadded_pupil(pupil).astype(self.dtype)
            report.parts.append(f"a pupil with {float(defocus):.1f} radians of defocus at its edge")
        if "positions" in self.names:
            x = self._flattened(x, instrument, report)
        report.x = (x if self.constrained else x / phase(x.mean()))[None].astype(report.x.dtype)
        if scale := self._implausible_scale(instrument):
            report.notes.append(
                f"The LED array had to be scaled by {scale:.2f}, far more than a ruler errs: check "
                "its pitch and height, the wavelength, and that pixel_size is at the sample."
            )
        if instrument.rotation is not None:
            given = self.operator._pupil  # a known aberration settles the sign
            known = "pupil" not in self.names and given is not None and np.imag(given).any()
            report.notes.append(rotations.finding("LEDs", instrument.rotation, not known))

    def _affine(self, leds: Array, instrument: Instrument) -> Array:
        """The matrix and the offset that lead to these LEDs from the user's."""
        given = self.nominal if instrument.rotation is None else self.nominal @ instrument.rotation
        moved = np.linalg.lstsq(np.column_stack([given, np.ones(len(leds))]), leds - given)[0]
        return moved + np.eye(3, 2)

    def _implausible_scale(self, instrument: Instrument) -> float | None:
        scales = np.linalg.svd(self._affine(self._leds(instrument), instrument)[:2], compute_uv=False)
        return max(
            scales[abs(np.log(scales)) > thresholds.MOST_LED_SCALE],
            key=lambda s: abs(np.log(s)),
            default=None,
        )

    def is_strained(self, problem: Problem) -> bool:
        return self._implausible_scale(scan_of(problem).instrument) is not None

    def _flattened(self, x: Array, instrument: Instrument, report: Report) -> Array:
        """A ramp of phase is an offset of the LEDs, and a quadratic one the curvature of their light."""
        operator = self.operator
        x, slope, quadratic = (x, np.zeros(2), None) if self.constrained else gauge.flattened(x)
        if quadratic is not None:
            report.fields["illumination"] = np.exp(1j * quadratic).astype(self.dtype)
            depth = quadratic[[0, 0, -1, -1], [0, -1, 0, -1]].mean()
            report.parts.append(
                f"light that is curved by {depth:.2g} radians at the corners, which x is rid of"
            )
        tilt = slope * operator._finer / (2 * np.pi * operator._cycles_per_sine)
        leds = report.fields["positions"] = self._leds(instrument) - tilt
        (a, b), (c, d), offset = self._affine(leds, instrument)
        report.parts.append(
            f"the LED array (scaled by {np.sqrt(abs(a * d - b * c)):.3f}, turned by "
            f"{np.degrees(np.arctan2(b - c, a + d)):.1f} degrees, offset by {np.hypot(*offset):.2g})"
        )
        return x
