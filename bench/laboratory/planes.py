"""A sample in a wide beam, imaged at several distances. x is the field in the first plane, since no data
tell an error that all distances share."""

import numpy as np
from scipy.ndimage import affine_transform, gaussian_filter

from . import camera, samples
from .experiment import Experiment
from .optics import (
    FINE,
    NORMAL,
    Faults,
    Rng,
    axis,
    band_limited,
    direction,
    edge,
    filtered,
    frequencies,
    middle,
    moved,
    radii,
)
from .truth import Truth

_SIDE, _WIDE, _WAVELENGTH = 40, 80, 0.5
_DISTANCES = np.array([0.0, 10, 24, 42, 64, 90])


def _propagated(field: np.ndarray, distance: float, wavelength: float) -> np.ndarray:
    f, g = frequencies(len(field))
    return filtered(field, np.exp(2j * np.pi * distance * np.sqrt(wavelength**-2 - f**2 - g**2 + 0j)))


def _wander(rng: Rng, far: np.ndarray) -> np.ndarray:
    """With an rms of 1, 0 in the first plane, and no trend. Light that slants or diverges has one too, and
    would be as true an x."""
    steps = rng.standard_normal(len(far)) * (far > 0)
    steps -= far * (far @ steps) / (far @ far)
    return steps / np.sqrt(np.mean(steps**2))


def _on_the_camera(
    rng: Rng, light: np.ndarray, far: float, shift: np.ndarray, zoom: float, faults: Faults
) -> np.ndarray:
    """`far` goes from 0 in the first plane to 1 in the last."""
    if rms := faults["vibration"]:
        swing = rms * rng.uniform(0.5, 1.5) * direction(rng)
        light = np.mean(
            [moved(light, 2**0.5 * np.cos(t) * swing).real for t in np.arange(0.5, 5) * np.pi / 5], 0
        )
    light = gaussian_filter(light, FINE * far * faults["partial-coherence"])  # a source of some size
    if shift.any() or zoom != 1:
        offset = len(light) / 2 * (1 - 1 / zoom) - FINE * shift
        light = affine_transform(light, [1 / zoom] * 2, offset, mode="nearest") / zoom**2
    return np.maximum(middle(light, _SIDE), 0)


def simulate(rng: Rng, faults: Faults, seed: int) -> Experiment:
    count, far = len(_DISTANCES), _DISTANCES / _DISTANCES[-1]
    later = (far > 0)[:, None] * rng.standard_normal((count, 3))
    distances = _DISTANCES + faults["wrong-distances"] * _DISTANCES[-1] * later[:, 0]
    shifts = faults["position-jitter"] * later[:, 1:] + np.outer(far, faults["stage-drift"] * direction(rng))
    wavelength = _WAVELENGTH * (1 + faults["wrong-wavelength"] * rng.choice([-1, 1]))
    extent = edge(abs(axis(_WIDE)) - 12 - faults["wide-sample"], 6)
    extent, times = np.outer(extent, extent), np.linspace(-0.5, 0.5, count)
    change = 1j * faults["drifting-x"] * samples.picture(rng, _WIDE, 1.5)
    walk = np.outer(_wander(rng, far) / 3, faults["beam-drift"] * direction(rng))
    beams = [np.exp(-((radii(_WIDE, centre) / 22) ** 2)) if walk.any() else 1 for centre in walk]
    share, spread = faults["second-polarisation"], faults["bandwidth"]
    light, truths = np.zeros((count, FINE * _WIDE, FINE * _WIDE)), []
    view = np.pad(np.ones((_SIDE, _SIDE), bool), (_WIDE - _SIDE) // 2)
    for power in [1 - share, share] if share else [1]:
        sample = samples.exponent(rng, _WIDE, 1.0)
        fields = [beam * np.exp(extent * (sample + t * change)) for beam, t in zip(beams, times, strict=True)]
        # Shifts that grow with the distance are the same as slanting light.
        for x in np.mean(fields, axis=0), fields[0]:
            truths.append(Truth(band_limited(x), view, (_WIDE - _SIDE) // 2, ramp=bool(shifts.any())))
        for colour, weight in NORMAL if spread else [(0, 1)]:
            for frame, field, distance in zip(light, fields, distances, strict=True):
                frame += (
                    power
                    * weight
                    * abs(_propagated(field, distance, wavelength * (1 + spread * colour))) ** 2
                )
    views = zip(light, far, shifts, 1 + faults["magnification"] * _wander(rng, far), strict=True)
    frames = np.array([_on_the_camera(rng, *each, faults) for each in views])
    nominal = {"distances": _DISTANCES, "wavelength": _WAVELENGTH, "pixel_size": 1.0}
    return Experiment("", camera.record(rng, frames, faults, (1000, 20_000)), nominal, [truths])
