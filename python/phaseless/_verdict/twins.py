"""The images that A may mistake for x, made without a pass over it."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, energy, fft, phase
from .._maps import LinearMap
from .._maps.framed import FramedMap
from .._model.problem import Problem

_POINTS = 2**15  # that a wavefront is fitted to


def plain_twins(problem: Problem, z: Array) -> Iterator[Array]:
    """Those of a symmetry of A: the conjugate of x, and its conjugate mirror image."""
    linear_map = problem.map
    images = z.reshape(-1, *linear_map.input_shape).conj()
    axes = tuple(range(1, images.ndim))
    mirrored = np.flip(images, axes)
    yield from [mirrored, np.roll(mirrored, 1, axes)] + [images] * linear_map.complex_signal
    if _sees_all_at_once(linear_map):
        assert isinstance(linear_map, FramedMap)
        if symmetry := problem.geometry.once("symmetry", lambda: _symmetry(linear_map)):
            centre, factor = symmetry
            yield linear_map.as_signal(linear_map.leave(_reflected(linear_map.enter(z), centre) * factor))


def beam_twins(problem: Problem, z: Array) -> Iterator[Array]:
    """Images show where a beam goes and how it spreads, but not which way its light circles. These keep the
    first and reverse the second, about the beam's own centre. They are only as exact as that is known."""
    linear_map = problem.map
    if linear_map.complex_signal and _may_show_a_beam(linear_map):
        for twins in zip(*map(_reversed, z.reshape(-1, *linear_map.input_shape)), strict=True):
            yield linear_map.seen(linear_map.as_signal(np.reshape(twins, z.shape)))


def wound_twins(problem: Problem, z: Array) -> Iterator[Array]:
    """What was left out as a dead spot of the camera may be the core of a vortex that x lacks."""
    linear_map, shape = problem.map, problem.map.input_shape
    images = linear_map.complex_signal and len(shape) == 2 and linear_map.centered is None
    if problem.outliers is None or problem.signals > 1 or not (images and _sees_all_at_once(linear_map)):
        return
    dark = problem.outliers & (problem.measured[:, :] < 1)
    count = linear_map.ranks.sum(dark.reshape(-1, *shape).sum(axis=0))
    dead = count > linear_map.total_exposures / 2
    count *= np.maximum(dead.mean(axis=0), dead.mean(axis=1, keepdims=True)) < 0.3  # a gap is no spot
    if count.max() > linear_map.total_exposures / 2:
        places = np.tensordot([1j, 1], np.indices(shape), 1)
        around = count * (abs(places - places.flat[count.argmax()]) < 2)
        vortex = phase(places - np.average(places, weights=around)).ravel()
        yield from (linear_map.seen(linear_map.as_signal(z * each)) for each in (vortex, vortex.conj()))


def _may_show_a_beam(linear_map: LinearMap) -> bool:
    if not isinstance(linear_map, FramedMap):
        return linear_map.framed  # the user's own optics
    # The defocus of a small pupil changes too fast from pixel to pixel to count as local.
    return _sees_all_at_once(linear_map) and (
        linear_map.local or float(np.mean(linear_map.coverage > 0)) < np.pi / 4
    )


def _sees_all_at_once(linear_map: LinearMap) -> bool:
    """As masks and planes do, and scans do not."""
    if not isinstance(linear_map, FramedMap) or linear_map.self_calibrating:
        return False
    optics = linear_map.optics
    whole = optics.window_shape == optics.signal_shape and optics.shifts is None
    return bool(linear_map.ranks.collect(whole and optics.factors is not None).all())


def remedy(linear_map: LinearMap) -> str:
    if not isinstance(linear_map, FramedMap):
        return "Add measurements that lack it, such as random patterns."
    if linear_map.operator._frame_shape != linear_map.operator.input_shape:
        return "Add frames from another window or probe, one that has no symmetry."
    if not linear_map.local:
        return "Add a mask that lacks it, such as one of random phases."
    return (
        "Add an image from a clearly different distance. For a round beam no distance helps: add one through "
        "a cylindrical lens."
    )


def _reflected(images: Array, centre: tuple[int, ...]) -> Array:
    """conj(image[centre - index]), over the last axes."""
    axes = tuple(range(-len(centre), 0))
    return np.roll(np.flip(images, axes), np.add(centre, 1), axes).conj()


def _symmetry(linear_map: FramedMap) -> tuple[tuple[int, ...], Array] | tuple[()]:
    """If the first and the last mask differ by a factor that is about its own reflection: the centre of
    that, and what undoes the phase that they have in common."""
    factors, ranks = linear_map.optics.factors, linear_map.ranks
    assert factors is not None
    first, last = (
        ranks.sum(factors[k, 0].astype(linear_map.measured_dtype) * (ranks.rank == k % ranks.size))
        for k in (0, -1)
    )
    between = last * first.conj()
    # Single precision finds a peak as well, in half the time.
    unit = (between / (np.linalg.norm(between) or 1)).astype(np.complex64)
    match = abs(fft(fft(unit, unit.ndim, 1) ** 2, unit.ndim, 1, inverse=True))
    if match.max() * match.size**0.5 < thresholds.SYMMETRIC_MASKS:
        return ()
    centre = tuple(map(int, np.unravel_index(match.argmax(), match.shape)))
    one, other = (each.conj() * _reflected(each, centre) for each in (first, last))
    return centre, phase(one + other * phase(np.vdot(other, one)))


def _reversed(x: Array) -> Iterator[Array]:
    from scipy.ndimage import fourier_shift

    axes, shape, light = tuple(range(x.ndim)), np.array(x.shape), energy(x)
    # On a circle, since a pupil lies in the corners.
    profiles = (light.sum(axes[:axis] + axes[axis + 1 :]) for axis in axes)
    turns = [np.angle(each @ np.exp(2j * np.pi * np.arange(len(each)) / len(each))) for each in profiles]
    offset = np.multiply(turns, shape) / (2 * np.pi) - (shape - 1) / 2
    whole = np.round(offset).astype(int)
    x = np.roll(x, -whole, axes)
    wavefront = _wavefront(x)
    flat = x * wavefront.conj()
    for flipped, conjugate in ((), True), (axes, True), *(((axis,), False) for axis in axes if x.ndim > 1):
        twin = np.flip(flat, flipped)
        if flipped:
            moves = 2 * (offset - whole) * np.isin(axes, flipped)
            twin = fft(fourier_shift(fft(twin.copy(), x.ndim, 1), moves), x.ndim, 1, inverse=True)
        yield np.roll((twin.conj() if conjugate else twin) * wavefront, whole, axes)


def _wavefront(x: Array) -> Array:
    """exp(i p), for the quadratic p whose slopes best match those of the phase where there is light."""
    places = np.indices(x.shape, sparse=True)
    pairs = list(combinations_with_replacement(range(x.ndim + 1), 2))[:-1]

    def terms(at: list[Array]) -> list[Array]:
        factors: list[Any] = [*(each / side - 0.5 for each, side in zip(at, x.shape, strict=True)), 1]
        return [factors[i] * factors[j] for i, j in pairs]

    step = int(np.ceil((x.size / _POINTS) ** (1 / x.ndim)))
    here = np.mgrid[tuple(slice(0, max(side - 1, 1), step) for side in x.shape)].reshape(x.ndim, -1)
    normal, pull = np.zeros((len(pairs), len(pairs))), np.zeros(len(pairs))
    for move in np.eye(x.ndim, dtype=int)[np.array(x.shape) > 1]:
        there = here + move[:, None]
        turn, slopes = x[*there] * x[*here].conj(), np.subtract(terms(list(there)), terms(list(here)))
        normal += slopes * abs(turn) @ slopes.T
        pull += slopes @ (abs(turn) * np.angle(turn))
    weights = np.linalg.lstsq(normal, pull, rcond=1e-6)[0]
    angles = sum(weight * term for weight, term in zip(weights, terms(list(places)), strict=True))
    return np.exp(1j * angles).astype(x.dtype)
