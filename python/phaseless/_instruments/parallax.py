"""What far-field frames tell before any fit: how far the probe is out of focus, and how the scan is turned.

A probe with the phase pi * defocus * |f|^2 sends the ray of frequency f through the point -defocus * f, so
each frame is a shadow of the object, which a step of the scan moves by step / defocus.

Frames here are amplitudes with the zero frequency in the middle, and hold no NaN.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Rng, ratio, spans
from .._model.neighbours import nearest
from .probes import without_spikes
from .rotations import by_angle, lesser, squared_up

_PAIR_PIXELS = 2**22
_ANGLES = np.radians(np.arange(-88, 92, 4))
_SIGNIFICANT = 5.0  # standard errors; the searches try some thousands of guesses


class Shadow(NamedTuple):
    defocus: Array  # symmetric, 2 x 2, in pixels per unit of frequency
    rotation: Array
    significance: float  # in standard errors

    @property
    def is_clear(self) -> bool:
        return self.significance > _SIGNIFICANT

    @property
    def is_sure(self) -> bool:
        return self.significance > 2 * _SIGNIFICANT


def frequencies(shape: tuple[int, ...]) -> Array:
    """(2, *shape), in cycles per pixel."""
    return np.array(np.meshgrid(*(np.fft.fftshift(np.fft.fftfreq(side)) for side in shape), indexing="ij"))


def beam(pattern: Array) -> tuple[Array, float]:
    """The frequencies about the middle of the beam, and its rms radius, from the mean amplitudes."""
    pattern = without_spikes(pattern.astype(float) ** 2)
    light = np.maximum(pattern - 0.02 * np.quantile(pattern, 0.99), 0)
    f = frequencies(pattern.shape)
    if not light.any():
        return f, 0.25
    f -= (f * light).sum(axis=(1, 2), keepdims=True) / light.sum()
    return f, max(float(np.sqrt((f**2 * light).sum() / light.sum())), 0.5 / max(pattern.shape))


def defocused_probe(pattern: Array, defocus: Array) -> Array:
    """In the middle of its window, with these amplitudes in the far field."""
    f = beam(pattern)[0]
    far = pattern * np.exp(1j * np.pi * np.einsum("iyx,ij,jyx->yx", f, defocus, f))
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(far), norm="ortho"))


def choose_pairs(positions: Array, shape: tuple[int, ...], rng: Rng) -> Array:
    """(pairs, 2) frames: nearest neighbours, and in a fine scan some further apart."""
    count = int(np.clip(_PAIR_PIXELS // np.prod(shape), 64, min(2048, max(64, 4 * len(positions)))))
    first = rng.integers(len(positions), size=count)
    distances, others = (each[:, 1:] for each in nearest(positions, positions[first], 64))
    reach = np.maximum(min(shape) / 8, 1.1 * distances[:, min(3, distances.shape[1] - 1)])
    choice = (rng.random(count) ** 2 * (distances <= reach[:, None]).sum(axis=1)).astype(int)
    return np.unique(np.sort(np.stack([first, others[np.arange(count), choice]], axis=1)), axis=0)


class Parallax:
    def __init__(self, first: Array, second: Array, steps: Array, pattern: Array) -> None:
        """The two frames of each pair, and the step between them."""
        import scipy.fft

        def detail(frames: Array) -> Array:
            shares = ratio(np.tensordot(frames, pattern), np.sum(pattern**2)).astype(frames.dtype)
            return scipy.fft.rfft2(frames - shares[:, None, None] * pattern)

        cross = detail(second) * detail(first).conj()
        cross *= ratio(1, np.sqrt(abs(cross).mean(axis=0)))  # sharpens the peaks, and spares the noise
        maps = scipy.fft.irfft2(cross, pattern.shape)
        self._maps = maps * ratio(1, maps.std(axis=(1, 2), keepdims=True))
        self._steps, self._shape = steps, np.array(pattern.shape)
        self._radius = beam(pattern)[1]

    def _heights(self, matrices: Array) -> Array:
        """(guesses, pairs): each pair's correlation, if step @ matrix is its move in frequency."""
        moves = (self._steps @ matrices * self._shape).astype(np.float32)
        corner = np.floor(moves)
        down, across = np.moveaxis(moves - corner, -1, 0)
        (height, width), pair = self._shape, np.arange(len(self._steps))
        row, column = np.moveaxis(corner.astype(np.intp), -1, 0)
        top, bottom = (
            self._maps[pair, each % height, column % width] * (1 - across)
            + self._maps[pair, each % height, (column + 1) % width] * across
            for each in (row, row + 1)
        )
        return (top + (bottom - top) * down) * (abs(moves) < self._shape / 2).all(axis=-1)

    def _contrast(self, matrices: Array) -> Array:
        """What does not move with the scan correlates alike both ways, and drops out."""
        return self._heights(matrices) - self._heights(-matrices)

    def _coarse(self, rotations: Array) -> Array:
        radii = np.geomspace(0.015, 0.6, 48) * self._shape.max()  # of the probe
        guesses = (rotations[:, None] * (self._radius / radii)[:, None, None]).reshape(-1, 2, 2)
        parts = spans(len(guesses), 2**16 // len(self._steps))
        contrast = np.concatenate([self._contrast(guesses[part]).mean(axis=1) for part in parts])
        best = int(np.argmax(abs(contrast)))
        return guesses[best] * (np.sign(contrast[best]) or 1)

    def _refined(self, matrix: Array) -> Array:
        """Climbs by stretches and rotations, in ever smaller amounts."""
        moves = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]]])
        for size in np.repeat([0.08, 0.04, 0.02, 0.01], 4):
            trials = matrix + size * matrix @ np.concatenate([0 * moves[:1], moves, -moves])
            matrix = trials[np.argmax(self._heights(trials).mean(axis=1))]
        return matrix

    def shadow(self, near: Array | None) -> Shadow:
        """For a scan with about this rotation, or with any."""
        rotations = [by_angle(angle, mirrored) for mirrored in (False, True) for angle in _ANGLES]
        matrix = self._refined(self._coarse(np.array(rotations if near is None else [near])))
        left, _, right = np.linalg.svd(matrix)
        rotation = squared_up(lesser(left @ right), 1.5)
        contrast = self._contrast(matrix[None])[0]
        significance = float(ratio(contrast.mean() * len(contrast) ** 0.5, contrast.std()))
        defocus = np.linalg.solve(matrix, rotation)
        return Shadow((defocus + defocus.T) / 2, rotation, significance)


def rotation_without_curl(deflections: Array, positions: Array) -> Array | None:
    """The beam's deflection is the gradient of the object's phase, whatever the probe, so it has no curl.
    None unless one rotation clearly has least."""
    if len(positions) < 16:
        return None
    near = nearest(positions, positions, 9)[1]
    usual = np.median(deflections[near], axis=1)
    strays = np.linalg.norm(deflections - usual, axis=1, keepdims=True)
    # A hit on the detector throws one frame's far off.
    deflections = np.where(strays > 10 * np.quantile(strays, 0.9), usual, deflections)
    offsets, values = (
        each[near] - each[near].mean(axis=1, keepdims=True) for each in (positions, deflections)
    )
    slopes = np.linalg.pinv(offsets) @ values  # [frame, axis of the scan, axis of the detector]
    rotations = np.array(
        [by_angle(a, mirrored) for mirrored in (False, True) for a in np.radians(np.arange(-89, 91))]
    )
    # The curl is linear in the slopes, so their second moments serve all rotations.
    flat = slopes.reshape(-1, 4)
    weights = (rotations @ np.array([[0, 1], [-1, 0]])).reshape(-1, 4)
    curl = np.einsum("ti,ij,tj->t", weights, flat.T @ flat, weights)
    clear = np.log(ratio(np.median(curl), curl.min(), np.inf)) > 2 * _SIGNIFICANT / len(positions) ** 0.5
    return squared_up(lesser(rotations[np.argmin(curl)]), 4) if clear else None
