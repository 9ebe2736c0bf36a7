"""The data of a scan leave some things open, such as a ramp of phase. These functions fix that gauge."""

import numpy as np

from .._base.arrays import Array, energy, phase
from . import probes
from .phases import fit_phase, plane_terms


def _ramp(slope: Array, shape: tuple[int, ...]) -> Array:
    return np.exp(1j * np.tensordot(slope, plane_terms(shape), 1))


def fix_object_and_probe(x: Array, probe: Array, lit: Array, far_field: bool) -> tuple[Array, Array, Array]:
    """Where it is lit, x has an rms of 1, no phase ramp and a mean phase of 0. The modes are orthogonal,
    and in the far field their light lies in the middle of the window, to the nearest pixel."""
    slope = fit_phase(x, plane_terms(x.shape), lit.astype(float))
    x, probe = x * _ramp(-slope, x.shape), probe * _ramp(slope, probe.shape[1:])
    size = (np.sqrt(energy(x[lit]).mean()) or 1) * phase(x[lit].mean())
    x, probe = x / size, probes.orthogonal(probe * size)
    if far_field:
        move = -probes.offset(probe)
        x, probe, lit = (np.roll(each, move, (-2, -1)) for each in (x, probe, lit))
    return x, probe, lit


def fix_pupil(
    pupil: Array, disc: Array, squared_radii: Array, shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """The pupil has a mean modulus of 1, no tilt, and a phase of 0 in its middle. Also gives the factor that
    makes up for that in the object's spectrum, of this shape, and the defocus."""
    found = fit_phase(pupil, np.array([*plane_terms(disc.shape), squared_radii]), disc * (disc == 1))
    tilt, size = found[:2], float(np.sum(abs(pupil)) / disc.sum())
    pupil = pupil * _ramp(-tilt, disc.shape)
    pupil /= size * phase(pupil[disc.shape[0] // 2, disc.shape[1] // 2])
    return pupil, size * _ramp(tilt, shape), found[2]


def flattened(x: Array) -> tuple[Array, Array, Array | None]:
    """x without its ramp of phase, or its quadratic phase if that stands out. Also gives the slope of the
    ramp in radians per pixel, and that phase."""
    from scipy.ndimage import gaussian_filter

    step = max(min(x.shape) // 64, 1)
    coarse = gaussian_filter(x, step)[::step, ::step]
    u, v = plane_terms(x.shape)
    terms = np.array([u, v, u * u, v * v, u * v])
    few, even = terms[:, ::step, ::step], np.ones(coarse.shape)
    found = fit_phase(coarse, few, even)
    rest = gaussian_filter(coarse * np.exp(-1j * np.tensordot(found, few, 1)), min(coarse.shape) / 16)
    quadratic = np.tensordot(found[2:], terms[2:], 1)
    stands_out = found[2] + found[3] > 0 and quadratic.std() > 1.5 * np.angle(rest * rest.mean().conj()).std()
    if not stands_out:
        found[:2], found[2:] = fit_phase(coarse, few[:2], even), 0
    return x * np.exp(-1j * np.tensordot(found, terms, 1)), found[:2], quadratic if stands_out else None
