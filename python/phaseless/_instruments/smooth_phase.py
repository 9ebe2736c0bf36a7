"""The smooth part of the phase in front of several planes, in two dimensions.

The planes show so little of it that a descent in x, whose steps are straight and short, tears it into
vortices. It is found as a phase instead: first from the blurred frames, and then in step with x.
"""

from copy import copy
from typing import Self

import numpy as np
from scipy.fft import dctn, irfft2, rfft2

from .._base.arrays import Array, energy, ratio
from .._base.statistics import chance_limit
from .._maps.planes import turns
from .._model.parameters import Information, Parameter, Pass
from .._model.problem import Problem
from ..methods._starts import scaled_to_data
from ..operators._propagation import frequencies
from .stage import lit_frames, planes_of, ramp, with_planes

# Whatever the phase, a frame's contrast at a spatial frequency is linear in it while the two waves that make
# the fringe stay within about a pixel of each other. These are the pixels of the steps from coarse to fine.
_REACHES = (0.3, 0.5, 1.0)
_FINEST, _ENVELOPE = 0.1, 0.05  # cycles per pixel: of the start's phase, and of its first modulus
_SLOWEST = 4  # half-waves across the frame
_DARK_CORE = 0.3  # of the light around it
_CAUTION = 10  # times the noise of a mode, that the phase must have in its strongest ones for a full step


def _half(a: Array) -> Array:
    """The part of a spectrum that a real image needs."""
    return a[..., : a.shape[-1] // 2 + 1]


def _squared_frequencies(shape: tuple[int, ...]) -> Array:
    return _half(np.asarray(sum(f**2 for f in frequencies(shape))))


def low_passed(image: Array, band: float) -> Array:
    """To about this many cycles per pixel."""
    kept = np.exp(-_squared_frequencies(image.shape) / band**2)
    return np.asarray(irfft2(rfft2(image) * kept, image.shape))


def _floor(problem: Problem, noise: float, spectrum: Array) -> float:
    """A contrast below which a mode would get more noise than a phase with this spectrum has in it."""
    strongest = np.partition(energy(spectrum).ravel(), -4)[-4:].mean() / problem.map.n**2
    return float(_CAUTION * noise**2 / problem.good[0] / max(strongest, 1e-8)) + 1e-12


def _optics(problem: Problem) -> tuple[Array, Array, Array]:
    """Each plane's distance; and for a unit of that, each wave's lag and its walk in pixels."""
    planes = planes_of(problem)
    assert planes.space is not None
    walk = np.sqrt(_half(planes.space.squared_sines(planes.input_shape))) / planes.space.pixel_size
    return planes.space.distances + planes.distances[:, 0], _half(planes.lag), walk


def coarse_start(problem: Problem, noise: float, angles: Array | None = None) -> Array:
    """A few Newton steps on the logarithm of x, by the contrast transfer function, from ever finer detail of
    the frames. `noise` is a bound of that of the amplitudes, and `angles` a phase to begin with."""
    planes, frames = planes_of(problem), lit_frames(problem)
    (distances, lag, walk), shape, ranks = _optics(problem), planes.input_shape, planes.ranks
    nearest = np.argmin(np.where(problem.exposure_totals()[1] > 0, abs(distances), np.inf))
    first = ranks.sum(sum((light for k, light in frames if k == nearest), np.zeros(shape)))
    good = ~np.isnan(first)
    envelope = (low_passed(np.where(good, first, 0), _ENVELOPE) + 1e-3) / (
        low_passed(1.0 * good, _ENVELOPE) + 1e-3
    )
    envelope = np.maximum(envelope, 1e-4)
    brightness, fine = np.sum(envelope**3) / np.sum(envelope**2), _squared_frequencies(shape) / _FINEST**2
    x, phase = np.sqrt(envelope).astype(planes.dtype), np.zeros(lag.shape, complex)
    if angles is not None:
        x *= turns(angles, planes.dtype)
    for reach in _REACHES:
        fields = planes.forward(x.reshape(1, -1)).reshape(planes.output_shape)
        matrix, sides = np.zeros((3, *lag.shape)), np.zeros((2, *lag.shape), complex)
        for k, light in frames:
            predicted, good = energy(fields[k - planes.exposures.start]), ~np.isnan(light)
            gap = rfft2(np.where(good, light - predicted / predicted.mean(where=good), 0)) / brightness
            weight = np.exp(-((distances[k] * walk / reach) ** 2) - fine)
            turn = 2 * turns(-distances[k] * lag, np.dtype(np.complex64))
            c, s = turn.real, turn.imag  # the contrast of the log modulus, and of the phase
            matrix += weight * np.stack([c * c, c * s, s * s + 0.003 * (distances[k] * walk) ** 2])
            sides += weight * np.stack([c * gap, s * gap])
        (cc, cs, ss), (by_modulus, by_phase) = ranks.sum_each([matrix, sides])
        # The last term holds back what the weights have left out.
        cc, ss = cc + 0.1, ss + 0.01 * np.minimum(distances.var() * lag**2, 1) + 1e-12
        side, firmness, floor = by_phase - cs / cc * by_modulus, ss - cs**2 / cc, 0.0
        for _ in range(6):
            step = side / (firmness + floor)
            floor = 2 * len(distances) * _floor(problem, noise, phase + step)
        growth = irfft2((by_modulus - cs * step) / cc, shape).clip(-0.5, 0.5) / 2
        x, phase = x * np.exp(growth + 1j * irfft2(step, shape)).astype(planes.dtype), phase + step
    return scaled_to_data(problem, x.reshape(-1))


def carrier_of(problem: Problem, z: Array) -> Array:
    """The phase of the plane wave that is nearest to the mean direction of z, and periodic."""
    x = z.reshape(problem.map.input_shape)
    slopes = np.angle([np.vdot(x, np.roll(x, -1, axis)) for axis in (0, 1)])
    return ramp(np.round(slopes * x.shape / (2 * np.pi)) / x.shape, x.shape)


def angles_about_core(problem: Problem) -> Array | None:
    """Of each pixel about a spot that is dark in all planes, and has light all round; None without one."""
    from scipy.ndimage import gaussian_filter

    shape, ranks, frames = problem.map.input_shape, problem.map.ranks, lit_frames(problem)
    total = sum((np.nan_to_num(light, nan=1) for _, light in frames), np.zeros(shape))
    light = gaussian_filter(ranks.sum(total), 1)
    # The dimmest of the four peaks that lie straight up, down, left and right.
    walls = [np.maximum.accumulate(light, axis) for axis in (0, 1)]
    walls += [np.flip(np.maximum.accumulate(np.flip(light, axis), axis), axis) for axis in (0, 1)]
    wall = np.min(walls, axis=0)
    depth = np.where(light < _DARK_CORE * wall, wall - light, 0)
    if depth.max() < _DARK_CORE * light.max():
        return None
    weights, places = np.maximum(depth - 0.8 * depth.max(), 0), np.indices(shape)
    down, across = (each - np.average(each, weights=weights) for each in places)
    return np.asarray(np.arctan2(down, across))


class SmoothPhase(Parameter):
    """It multiplies z during a descent. Its values are whitened by the contrast of each spatial frequency."""

    name = "phase"

    def __init__(self, problem: Problem) -> None:
        distances, lag, walk = _optics(problem)
        total, count = np.zeros(lag.shape), 0
        for k, light in lit_frames(problem):
            # A slope of the phase makes contrast of its own, and also moves the contrast that is there.
            steps = np.diff(np.sqrt(light)) ** 2
            rough = np.nansum(steps) / max(np.count_nonzero(~np.isnan(steps)), 1)
            total += 2 * np.sin(distances[k] * lag) ** 2 + 2 * rough * (distances[k] * walk) ** 2
            count += 1
        self._contrast = problem.map.ranks.sum(total) / problem.map.ranks.sum(count)

    def anchored(self, problem: Problem, z: Array) -> Self:
        part, light = copy(self), energy(z * problem.geometry.scale)
        part._size = (
            ratio(np.sum(light**2), light.sum()) * problem.good[0] / planes_of(problem).well_lit().sum()
        )
        floor = _floor(problem, problem.residual(z)[0], _phase_spectrum(z.reshape(problem.map.input_shape)))
        part._filter = np.sqrt(np.maximum(1 / (self._contrast + floor) - 1, 0))
        part._filter[0, 0] = 0
        return part

    def _filtered(self, problem: Problem, values: Array) -> Array:
        shape = problem.map.input_shape
        return np.reshape(irfft2(rfft2(values.reshape(shape)) * self._filter, shape), (1, -1))

    def read(self, problem: Problem) -> Array:
        return np.zeros((1, problem.map.n))

    def write(self, problem: Problem, values: Array) -> Problem:
        return with_planes(problem, wavefront=turns(self._filtered(problem, values), problem.map.dtype))

    def gradient(self, problem: Problem, found: Pass) -> Array:
        by_phase = (found.z.conj() * found.tallies.by_part["signal"]).imag * problem.geometry.scale
        return self._filtered(problem, by_phase)

    def curvature(self, problem: Problem, information: Information) -> Array:
        return np.full((1, problem.map.n), information.of_signals * self._size)

    def settle(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        wavefront = planes_of(problem).wavefront
        return with_planes(problem, wavefront=None), z if wavefront is None else z * wavefront

    def error(self, problem: Problem, z: Array, noise: float) -> float:
        """What noise leaves open of the phase, if no mode of it is stronger than those that were found. The
        modulus can make up for all contrast but that which differs from plane to plane."""
        (distances, lag, _), shape = _optics(problem), problem.map.input_shape
        lit = distances[problem.exposure_totals()[1] > 0]
        contrast = sum(np.sin(each * lag) ** 2 for each in lit - lit.mean()) / len(lit)
        floor = _floor(problem, noise, _phase_spectrum(z.reshape(shape))) / _CAUTION
        variances = noise**2 / problem.good[0] / (np.minimum(contrast, self._contrast / 2) + floor)
        variances[(lag == 0) | (abs(lag) * lit.std() > 1)] = 0
        return float(np.sqrt(2 * variances.sum() - variances[:, 0].sum()))

    def error_from_pattern(self, problem: Problem, z: Array) -> tuple[float, float]:
        """The same for an error of the model, which is as strong in each slow mode as the residual is there
        beyond its noise. The modes are cosines: such an error does not heed periodic edges. Also gives the
        size of the phase in these modes."""
        planes, distances = planes_of(problem), _optics(problem)[0]
        x, lit = z.reshape(planes.input_shape)[planes.view], distances[problem.exposure_totals()[1] > 0]
        down, across, powers = *np.ix_(*map(np.arange, x.shape)), np.zeros(x.shape)
        for rows, predicted in problem.predictions(z):
            r = np.nan_to_num(planes.as_frames(problem.data[:, rows] - predicted)[0][:, *planes.view])
            powers += np.sum(dctn(r, axes=(1, 2), norm="ortho") ** 2, axis=0)
        powers = planes.ranks.sum(powers) / len(lit)
        noise, slowest = np.median(powers), powers[(np.hypot(down, across) <= _SLOWEST) & (down + across > 0)]
        # One mode has few residuals, so the slowest ones together speak for it too.
        together, alone = (
            each - noise * chance_limit(count) / count
            for each, count in ((slowest.mean(), slowest.size * len(lit)), (powers, len(lit)))
        )
        excess = np.maximum(alone, max(together, 0))
        assert planes.space is not None
        squares = (down / x.shape[0]) ** 2 + (across / x.shape[1]) ** 2
        lag = np.pi * planes.space.wavelength / (2 * planes.space.pixel_size) ** 2 * squares
        contrast = sum(np.sin(each * lag) ** 2 for each in lit - lit.mean()) * np.sum(energy(x))
        found, slow = _phase_cosines(x) ** 2, (lag > 0) & (lag * lit.std() < 0.5)
        contrast *= problem.geometry.scale**2
        variances = ratio(found * excess, found * contrast + excess)
        return float(np.sqrt(variances[slow].sum())), float(np.sqrt(found[slow].sum()))

    def needs_patience(self, problem: Problem, z: Array, noise: float) -> bool:
        """Whether the phase is far larger than its error, and yet that is larger than the noise."""
        spectrum = _phase_spectrum(z.reshape(problem.map.input_shape))
        return noise < self.error(problem, z, noise) < float(np.linalg.norm(spectrum)) / problem.map.n / 3

    _size: float  # the squared change of all waves for a unit of each value
    _filter: Array


def _phase_spectrum(x: Array) -> Array:
    """Of the unwrapped phase, by least squares from its slopes."""
    slopes = [np.angle(np.roll(x, -1, axis) * x.conj()) for axis in (0, 1)]
    curvature = sum(each - np.roll(each, 1, axis) for axis, each in enumerate(slopes))
    return np.asarray(rfft2(curvature) * ratio(1, 4 * np.pi**2 * _squared_frequencies(x.shape)))


def _phase_cosines(x: Array) -> Array:
    """The same without periodic edges: the root mean square that each cosine adds to the phase."""
    slopes = np.angle(x[1:] * x[:-1].conj()), np.angle(x[:, 1:] * x[:, :-1].conj())
    curvature = sum(np.diff(each, axis=axis, prepend=0, append=0) for axis, each in enumerate(slopes))
    down, across = (2 - 2 * np.cos(np.pi * np.arange(side) / side) for side in x.shape)
    return np.asarray(dctn(curvature, norm="ortho") * ratio(1, np.add.outer(down, across)) / x.size**0.5)
