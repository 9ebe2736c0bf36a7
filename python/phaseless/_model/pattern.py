"""One far-field pattern and a support: how well x inside it fits, and what it cannot fit."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base import thresholds
from .._base.alignment import wave
from .._base.arrays import Array, Box, Rng, energy, fft, random_signs, ratio, shape_of
from .._base.filters import blurred
from .._maps.base import LinearMap
from .._maps.far_field import FarField

BLUR_STEP, _MOST_BLUR = 0.04, 15  # of its variance, in square pixels of the pattern; in such steps
_DARK = 0.01  # of the mean intensity
_ENVELOPE = 3.0  # pixels of the pattern, over which its speckles are averaged


def _within(box: Box, window: Box) -> Box:
    """The box in planes that hold only the window's rows and columns."""
    moved = zip(box[-2:], window[-2:], strict=True)
    return (*box[:-2], *(slice(at.start - edge.start, at.stop - edge.start) for at, edge in moved))


class Support(NamedTuple):
    shape: tuple[int, ...]  # of the field
    box: Box
    inside: Array  # boolean, in the box

    @classmethod
    def around(cls, whole: Array) -> "Support":
        axes = range(whole.ndim)
        places = (np.flatnonzero(whole.any(axis=tuple(k for k in axes if k != axis))) for axis in axes)
        box = tuple(slice(int(at[0]), int(at[-1]) + 1) for at in places)
        return cls(whole.shape, box, whole[box].copy())

    @classmethod
    def brightest(
        cls, shape: tuple[int, ...], x: Array, area: float, blur: float, box: Box = ()
    ) -> "Support":
        """Of x, which fills the box, or else the field."""
        from scipy.ndimage import gaussian_filter

        # The root keeps a bright part from spreading over a faint one.
        level, whole = gaussian_filter(np.sqrt(abs(x)), blur, truncate=2.5), np.zeros(shape, bool)
        rank = max(level.size - max(int(area), 1), 0)
        least = np.partition(level, rank, axis=None)[rank]
        whole[box] = level >= least if least or not level.any() else level > 0
        return cls.around(whole)

    @property
    def surroundings(self) -> Box:
        """The room that it may grow into."""
        margin = max(min(self.shape) // (4 * len(self.shape)), 4)
        ends = zip(self.box, self.shape, strict=True)
        return tuple(slice(max(at.start - margin, 0), min(at.stop + margin, side)) for at, side in ends)

    @property
    def area(self) -> int:
        return int(np.count_nonzero(self.inside))

    def whole(self, x: Array) -> Array:
        everywhere = np.zeros(self.shape, x.dtype)
        everywhere[self.box] = x * self.inside
        return everywhere


class Estimate(NamedTuple):
    support: Support
    x: Array  # in the support's box
    residual: float
    blur: int  # in steps of its variance
    unconfined: Array  # in its surroundings: x with the measured magnitudes, which shows where it errs

    @property
    def whole(self) -> Array:
        return self.support.whole(self.x)

    def next_support(self, area: float, blur: float) -> Support:
        return Support.brightest(self.support.shape, self.unconfined, area, blur, self.support.surroundings)


class Pattern:
    """`y` has its zero frequency at index 0, and NaN where missing. Its `centre` may lie beside that.

    Partial coherence and the detector blur the speckles, and a support that is too large fits that with
    ghosts of x. So the pattern is sharpened as far as that helps x to fit. It raises the noise, which is
    why a wrong x gains nothing by it.
    """

    def __init__(
        self, linear_map: LinearMap, y: Array, centre: Array, nonnegative: bool, blurs: bool
    ) -> None:
        self._most_blur = _MOST_BLUR * blurs
        self.y, self.shape, self.centre = y, y.shape, centre
        self.measurements, self._light = int(np.sum(~np.isnan(y))), y**2
        self.power = float(np.nansum(self._light, dtype=float))
        self._map, self._real, self._nonnegative = linear_map, not linear_map.complex_signal, nonnegative
        self._fields: dict[int, FarField] = {}

    @cached_property
    def _curvature(self) -> Array:
        """What a step of blur adds to each frame. Beside a gap it is unknown."""
        light = self._light
        bends = (np.nan_to_num(np.roll(light, 1, k) + np.roll(light, -1, k) - 2 * light) for k in (-2, -1))
        return np.add(*bends) * (BLUR_STEP / 2)

    def field(self, blur: int) -> FarField:
        if blur not in self._fields:
            self._fields = {near: each for near, each in self._fields.items() if abs(near - blur) < 4}
            y = np.sqrt(np.maximum(self._light - blur * self._curvature, 0))
            self._fields[blur] = FarField(self._map, y)
        return self._fields[blur]

    @cached_property
    def ramp(self) -> Array:
        """What an even phase looks like, as the pattern is off its centre."""
        return np.fft.fftshift(wave(self.shape, self.centre * (not self._real)))

    def projection(
        self, support: Support, positive: bool = False, gain: float = 1
    ) -> Callable[[Array], Array]:
        """In place, for x in the support's box, which it also multiplies by the gain."""
        inside = support.inside * np.complex64(gain)
        if not (positive or self._real):
            return lambda x: np.multiply(x, inside, out=x)
        ramp, least = self.ramp[support.box], 0 if positive or self._nonnegative else -np.inf
        back, inside = ramp.conj(), inside * ramp

        def project(x: Array) -> Array:
            x *= back
            np.maximum(parts := x.view(np.float32), least, out=parts)
            x.imag = 0
            return np.multiply(x, inside, out=x)

        return project

    def settled(self, x: Array, support: Support, steps: int, blur: int, turn: int = 0) -> Estimate:
        """By error reduction, which needs no transform of the empty rows. The blur changes by `turn` if that
        fits better."""
        field, project, x = self.field(blur), self.projection(support), x.astype(np.complex64, "C")
        for step in range(steps):
            box = support.box if step < steps - 1 else support.surroundings
            planes = field.holding(project(x), _within(support.box, box), shape_of(box))
            if step == 1 and turn and 0 <= blur + turn <= self._most_blur:
                other = self.field(blur + turn).squares(planes)
                blur += turn * (other < (squares := field.pull(planes, 1)))
                field = self.field(blur)
            else:
                squares = field.pull(planes, 1)
            last, x = x, field.read(planes, _within(box, box))
        return Estimate(support, last, math.sqrt(squares / self.power), blur, x)

    def _residuals(self, x: Array, blur: int) -> Array:
        light = energy(fft(x, x.ndim, 1, overwrite=False))
        return np.sqrt(blurred(light, blur * BLUR_STEP).clip(0) if blur else light) - self.y

    def misfit(self, x: Array, blur: int) -> float:
        """Of the whole x, against the pattern as it was measured."""
        return math.sqrt(np.nansum(self._residuals(x, blur) ** 2, dtype=float) / self.power)

    @cached_property
    def _weights(self) -> Array:
        """They turn a difference of intensities into about one of amplitudes. Being smooth, they hardly
        move it in the autocorrelation."""
        from scipy.ndimage import gaussian_filter

        present = ~np.isnan(self.y)
        light, share = (
            gaussian_filter(each, _ENVELOPE, mode="wrap", truncate=3)
            for each in (np.nan_to_num(self._light), present.astype(np.float32))
        )
        return present / (2 * np.sqrt(ratio(light, share) + _DARK * self.power / self.measurements))

    @cached_property
    def _corners(self) -> Array:
        """Of the autocorrelation, which hold only noise."""
        lags = np.meshgrid(*map(np.fft.fftfreq, self.shape), indexing="ij", sparse=True)
        return np.asarray(sum(each**2 for each in lags)) > 0.5**2

    def _unreached(self, x: Array) -> float:
        """The part of the residual that lies in speckles too fine for anything with x's support. Noise does
        not count, and most errors of the model are as coarse as the speckles that they spoil."""
        import scipy.fft

        errors = (energy(fft(x, x.ndim, 1, overwrite=False)) - np.nan_to_num(self._light)) * self._weights
        lags = energy(scipy.fft.fftn(errors, norm="ortho"))
        pairs = scipy.fft.irfftn(energy(scipy.fft.rfftn((x != 0).astype(np.float32))), x.shape)
        excess = np.sum(lags - lags[self._corners].mean(), where=pairs < 0.5, dtype=float)
        return math.sqrt(max(excess, 0) / self.power)

    def unexplained(self, x: Array, residual: float) -> float:
        """The residual, or several times that if it is mostly unreached. A small, bright spot can fit the
        envelope of the pattern of a large object with a curved phase, but not its speckles."""
        excess = min(self._unreached(x), residual) - thresholds.USUALLY_UNREACHED * residual
        return math.hypot(residual, thresholds.UNREACHED_WEIGHT * max(excess, 0))

    def resampled(self, x: Array, blur: int, rng: Rng) -> "Pattern":
        """With more noise, of its own: the residuals of x, with random signs."""
        y = np.maximum(self.y + self._residuals(x, blur) * random_signs(rng, self.shape), 0)
        return Pattern(self._map, y, self.centre, self._nonnegative, self._most_blur > 0)
