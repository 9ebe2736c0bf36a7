"""A pupil as a few numbers, and the images of a bead that they predict.

Each frame has its own row of coefficients: those of the phase, those of the logarithm of the modulus, the
variance of a Gaussian blur, and the background. What is fitted enters these rows linearly, so a plane's
distance, shift or gain costs no transform of its own.
"""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._backends.frames import pass_over_frames
from .._backends.optics import Operands, Optics, Schedule
from .._base.arrays import Array, energy, spans
from .._base.filters import blurred, half_curvature
from ..operators._aperture import Aperture
from .problem import Problem

_MODULUS = [
    0,
    1,
    2,
    3,
    4,
    5,
    10,
]  # of the polynomials: up to the second degree, and the round one of the fourth
_SLAB = 2**18  # derivatives at a time
BLUR, LEVEL = -2, -1


class Modes:
    """The rows of coefficients, and the groups of directions in which they may move."""

    def __init__(self, aperture: Aperture, masks: Array, terms: int, measured: Array) -> None:
        self.aperture, self.frames = aperture, len(masks)
        basis, focus = aperture.polynomials(max(terms, _MODULUS[-1] + 1)), None
        if aperture.axial is not None:  # at a high aperture, defocus is more than any few polynomials
            focus = np.zeros(len(basis) + 1)
            focus[:terms] = np.linalg.lstsq(basis[:terms].T, aperture.axial)[0]
            rest = aperture.axial - focus[:-1] @ basis
            focus[0], focus[-1] = 0, rest.std()
            basis = np.vstack([basis, rest / (rest.std() or 1)])
        self.basis, self.terms, self.focus = basis, terms, focus
        self.boxes, self.masks = aperture.cropped(aperture.image(basis)), aperture.cropped(masks)
        self.flux = len(basis)  # the place of the modulus's constant term
        self.width = self.flux + len(_MODULUS) + 2
        unit = np.eye(self.width)
        # The planes' own departures have a mean of 0, so that they leave the pupil as it is.
        departures = np.linalg.svd(np.ones((1, len(measured))))[2][1:] @ np.eye(self.frames)[measured]

        def shared(rows: Array) -> Array:
            return np.repeat(rows[:, None], self.frames, axis=1)

        def by_frame(rows: Array) -> Array:
            return np.einsum("ak,bw->abkw", departures, rows).reshape(-1, self.frames, self.width)

        self.groups = {
            "pupil": shared(unit[[*range(1, terms), self.flux]]),
            "background": shared(unit[[LEVEL]]),
            "gain": by_frame(unit[[self.flux]]),
            "apodisation": shared(unit[[self.flux + 3]]),
            "modulus": shared(unit[self.flux + np.array([1, 2, 4, 5, 6])]),
            "blur": shared(unit[[BLUR]]),
            "shifts": by_frame(unit[1:3]),
        }
        if focus is not None:
            self.groups["focus"] = shared(unit[[self.flux - 1]])
            self.groups["distances"] = by_frame(focus[None] @ unit[: self.flux] / np.linalg.norm(focus))

    def directions(self, names: tuple[str, ...]) -> Array:
        """(count, frames, width), each with a mean square of 1 over the frames or less."""
        return np.concatenate([self.groups[name] for name in names])

    def pupils(self, rows: Array, basis: Array) -> Array:
        flat = basis.reshape(len(basis), -1)
        logarithm = np.minimum(rows[:, self.flux : BLUR] @ flat[_MODULUS], 20) + 1j * (
            rows[:, : self.flux] @ flat
        )
        return np.exp(logarithm).reshape(len(rows), *basis.shape[1:])


class Fitted(NamedTuple):
    """Sums over the measurements."""

    deviance: float
    residual: float  # of the amplitudes, relative
    gradient: Array  # of half the deviance, by each frame's row
    curvature: Array  # Fisher's, for each frame


@dataclass(frozen=True, kw_only=True)
class Wavefront(Problem):
    """An iterate is all frames' rows, flat. The noise's variance goes as `offset` plus the intensity."""

    modes: Modes
    counts: Array  # (frames, height, width): intensities, and 0 where they are missing
    present: Array
    chosen: Array  # the frames that count
    offset: float
    floor: float  # the least variance
    haze: float = 0.0  # data and prediction are compared after a blur of so many pixels
    exact: bool = False  # in the precision of the data, and else in single

    @classmethod
    def of(cls, problem: Problem, modes: Modes) -> "Wavefront":
        y = problem.measured[:, :][0].astype(float).reshape(problem.map.output_shape)
        if problem.outliers is not None:
            y[problem.outliers.reshape(y.shape)] = np.nan
        own = {each.name: getattr(problem, each.name) for each in fields(Problem)}
        counts, frames = np.nan_to_num(y * abs(y)), np.arange(len(y))
        return cls(**own, modes=modes, counts=counts, present=~np.isnan(y), chosen=frames, offset=0, floor=1)

    def rows(self, z: Array) -> Array:
        return z.reshape(self.modes.frames, self.modes.width)

    def signals_in(self, z: Array) -> Array:
        pupil = self.modes.pupils(self.rows(z).mean(axis=0, keepdims=True), self.modes.basis)
        return (self.modes.aperture.image(pupil) / self.geometry.scale).reshape(1, -1).astype(self.map.dtype)

    @cached_property
    def _real(self) -> Any:
        return self.map.real if self.exact else np.dtype(np.float32)

    def _images(self, rows: Array, frames: Array, slopes: bool) -> Array:
        """(1, frames, height, width): the intensities. With `slopes`, those by each coefficient follow."""
        modes, shape, dtype = self.modes, self.counts.shape[1:], np.result_type(self._real, np.complex64)
        factors = (modes.pupils(rows[frames], modes.boxes) * modes.masks[frames]).astype(dtype)[:, None]
        sources = modes.boxes[: None if slopes else 1].astype(dtype)
        box, corners = sources.shape[1:], np.zeros((len(frames), 2), np.int64)
        optics = Optics(box, box, shape, corners, factors, centered=bool(self.map.centered))
        u = np.empty((len(sources), len(frames), *shape), dtype)
        pass_over_frames(
            self.map.kernels, optics, Schedule.from_the_top(corners), Operands(sources, fields=u)
        )
        self.map.passes += len(sources) * len(frames) / modes.frames / 2
        images = np.empty((1 + slopes * modes.width, *u.shape[1:]), self._real)
        images[0] = light = energy(u[0])
        variance = float(rows[0, BLUR])
        if slopes:
            u *= 2 * u[0].conj()
            np.negative(u.imag, out=images[1 : 1 + modes.flux])
            images[1 + modes.flux : BLUR] = u.real[_MODULUS]
            down, across = (half_curvature(side).astype(self._real) for side in shape)
            images[BLUR], images[LEVEL] = down @ light + light @ across, 1
        if variance:
            images = blurred(images, variance)
        images[0] += rows[0, LEVEL]
        return images

    def predicted(self, z: Array) -> Array:
        return self._images(self.rows(z), np.arange(self.modes.frames), False)[0]

    def _hazy(self, images: Array, frames: Array) -> Array:
        if not self.complete:
            images = images * self.present[frames]
        if not self.haze:
            return images
        down, across = (_binning(side, self.haze).astype(images.dtype) for side in images.shape[-2:])
        return down @ (images.reshape(-1, across.shape[1]) @ across.T).reshape(*images.shape[:-1], -1)

    @cached_property
    def _target(self) -> tuple[Array, Array]:
        """The data, and the share of each that is present."""
        frames = np.arange(self.modes.frames)
        return self._hazy(self.counts, frames), self._hazy(np.ones(self.counts.shape), frames)

    def fitted(self, z: Array, slopes: bool = True) -> Fitted:
        rows, width = self.rows(z), self.modes.width
        gradient, curvature = np.zeros(rows.shape), np.zeros((len(rows), width, width))
        deviance = misfit = total = 0.0
        for span in spans(len(self.chosen), _SLAB // (width * self.counts[0].size)):
            frames = self.chosen[span]
            images = self._hazy(self._images(rows, frames, slopes), frames)
            counts, share = (each[frames] for each in self._target)
            # Poisson's deviance of the shifted counts, continued as a parabola where too little is expected.
            expected, seen = images[0] + self.offset * share, counts + self.offset * share
            variance, gap = np.maximum(expected, self.floor), expected - seen
            at, start = variance - seen, np.maximum(seen, self.floor)
            terms = 2 * (variance - start - seen * np.log(variance / start))
            deviance += np.sum(terms + (gap**2 - at**2 + (start - seen) ** 2) / self.floor)
            misfit += np.sum((np.sqrt(images[0].clip(0)) - np.sqrt(counts.clip(0))) ** 2)
            total += counts.clip(0).sum()
            if slopes:
                root = variance**-0.5
                images *= root.astype(self._real)
                images[0] = gap * root
                columns = images.reshape(1 + width, len(frames), -1).swapaxes(0, 1)
                products = columns @ columns.swapaxes(1, 2)
                gradient[frames], curvature[frames] = products[:, 0, 1:], products[:, 1:, 1:]
        return Fitted(float(deviance), float(np.sqrt(misfit / (total or 1))), gradient, curvature)


@lru_cache(16)
def _binning(side: int, width: float) -> Array:
    """Gaussian means of this width, about one and a half of it apart."""
    middles = np.linspace(0, side, min(max(round(side / (1.5 * width)), 4), side), endpoint=False)
    apart = (middles[:, None] - np.arange(side) + side / 2) % side - side / 2
    weights = np.exp(-0.5 * (apart / width) ** 2) * (abs(apart) < 5 * width)
    return weights / weights.sum(axis=1, keepdims=True)
