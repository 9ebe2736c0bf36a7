"""What one far-field pattern leaves open: the place of x, its global phase, and x or its mirror image."""

import numpy as np

from .arrays import Array, fft, phase, ratio
from .filters import filled


def wave(shape: tuple[int, ...], cycles: Array) -> Array:
    """With so many cycles along each side. Its phase jumps in the middle, as frequencies do."""
    total = np.ones((), np.complex64)
    for side, each in zip(shape, cycles, strict=True):
        total = np.multiply.outer(total, np.exp(2j * np.pi * each * np.fft.fftfreq(side)).astype(total.dtype))
    return total


def peak(spectrum: Array) -> tuple[Array, complex]:
    """Where the modulus of the inverse transform is largest, to a fraction of a pixel, and its value."""
    shape = np.array(spectrum.shape)
    sizes = abs(fft(spectrum, spectrum.ndim, 1, inverse=True, overwrite=False))
    at = (np.array(np.unravel_index(sizes.argmax(), sizes.shape)) + shape // 2) % shape - shape // 2
    for step in (0.25, 0.04):
        offsets, values = step * np.arange(-3, 4), spectrum
        for side, middle in zip(spectrum.shape, at, strict=True):
            waves = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(side), middle + offsets))
            values = np.tensordot(values, waves.astype(values.dtype), (0, 0))
        best = np.unravel_index(abs(values).argmax(), values.shape)
        at = at + offsets[list(best)]
    return at, complex(values[best])


def aligned(x: Array, reference: Array) -> tuple[Array, float]:
    """x at the shift, the global phase and the mirror image that suit the reference, and their distance:
    the sine of the angle between them."""
    own, other = (fft(each, each.ndim, 1, overwrite=False) for each in (x, reference))
    spectrum, shift, overlap = max(
        ((each, *peak(other * each.conj())) for each in (own, own.conj())), key=lambda found: abs(found[2])
    )
    spectrum = spectrum * wave(x.shape, -shift) * complex(phase(np.asarray(overlap)))
    cosine = ratio(abs(overlap), np.asarray(np.linalg.norm(own) * np.linalg.norm(other)))
    return fft(spectrum, x.ndim, 1, inverse=True), float(np.sqrt(max(1 - cosine**2, 0)))


def centroid(light: Array) -> Array:
    """Of a periodic array, in pixels from index 0."""
    axes = range(light.ndim)
    profiles = (light.sum(axis=tuple(k for k in axes if k != axis)) for axis in axes)
    return np.array([-np.angle(np.fft.fft(each)[1]) * len(each) / (2 * np.pi) for each in profiles])


def centred(x: Array) -> Array:
    """Rolled so that what is not 0 lies in the middle."""
    shifts = np.array(x.shape) // 2 - centroid(x != 0).round().astype(int)
    return np.roll(x, tuple(shifts), tuple(range(x.ndim)))


def centre_of_symmetry(y: Array) -> Array:
    """Of magnitudes, with NaN where missing, in pixels from index 0."""
    if (missing := np.isnan(y)).any():  # a beamstop has a symmetry of its own, which must not count
        y = filled(y, missing)
    doubled, shape = peak(fft(y.astype(np.complex64), y.ndim, 1) ** 2)[0], np.array(y.shape)
    for _ in range(4 * missing.any()):
        y[missing] = y[tuple((np.round(doubled - np.argwhere(missing)).astype(int) % shape).T)]
        doubled = peak(fft(y.astype(np.complex64), y.ndim, 1) ** 2)[0]
    # Half a frame further on, the symmetry is the same and the light is not.
    return doubled / 2 + np.round((centroid(y**2) - doubled / 2) / (shape / 2)) * shape / 2
