"""Ptychography in the far field, with a defocused probe that the user may know."""

import numpy as np

from . import camera, samples
from .experiment import Experiment
from .optics import FINE, Faults, Rng, axis, band_limited, centred, direction, edge, far_field, fresnel, ring
from .truth import Truth

_SIDE, _WINDOW, _WIDE, _GRID, _STEP = 32, 40, 80, 8, 3.0
_FIRST = 12  # the place in the canvas of the user's position 0
_APERTURE, _DEFOCUS = 0.22, 3.8  # radians at its edge, which make the probe 11 pixels wide
_F = np.arange(-16, 17) / 56  # the plane waves that make up the probe


def _probe(lens: np.ndarray, shift: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`lens` holds radians of defocus, two astigmatisms and coma."""
    u, v = np.meshgrid(_F / _APERTURE, _F / _APERTURE, indexing="ij")
    squares = u**2 + v**2
    phase = np.tensordot(lens, [squares, u**2 - v**2, 2 * u * v, u * (squares - 2 / 3)], 1)
    down, across = (np.exp(2j * np.pi * np.outer(places - each, _F)) for each in shift)
    return down @ (edge(squares**0.5 - 1, 0.4) * np.exp(1j * phase)) @ across.T


def _window(position: np.ndarray) -> tuple[tuple[slice, ...], np.ndarray]:
    """In the fine canvas, and the probe's offset from its middle."""
    corner = np.round(position).astype(int) + _FIRST - (_WINDOW - _SIDE) // 2
    return tuple(slice(FINE * c, FINE * (c + _WINDOW)) for c in corner), position - np.round(position)


def simulate(rng: Rng, faults: Faults, seed: int) -> Experiment:
    blind, count, places = seed % 2 == 0, _GRID**2, axis(_WINDOW)
    told = _STEP * (np.indices((_GRID, _GRID)).reshape(2, -1).T + rng.uniform(0, 0.6, (count, 2)))
    drift = np.outer(np.linspace(0, 1, count) ** 2, faults["stage-drift"] * direction(rng))
    stretch = faults["magnification"] * rng.choice([-1, 1]) * told
    positions = told + centred(drift + stretch + faults["position-jitter"] * rng.standard_normal((count, 2)))
    lens = np.array([_DEFOCUS * rng.choice([-1, 1]), *rng.normal(0, 0.4, 3)])
    lenses = lens + faults["varying-probe"] * centred(rng.standard_normal((count, 4)))
    lenses[:, 0] += faults["defocus"] * rng.choice([-1, 1])
    aims = faults["pointing"] * centred(rng.standard_normal((count, 2)))
    blurs = ring(faults["partial-coherence"])
    if rms := faults["vibration"]:
        swing = 2**0.5 * rms * direction(rng)
        blurs = [(np.cos(t) * swing, 0.25) for t in np.arange(0.5, 4) * np.pi / 4]
    # A finer sample would scatter light past the camera, which is a fault of its own.
    front, back = (np.exp(samples.exponent(rng, _WIDE, 1.2) / 2**0.5) for _ in range(2))
    x, depth = front * back, faults["thick-sample"]
    light, dose = np.zeros((count, FINE * _SIDE, FINE * _SIDE)), np.zeros(x.shape)
    for frame, position, now, aim in zip(light, positions, lenses, aims, strict=True):
        window, offset = _window(position)
        for blur, weight in blurs:
            probe = _probe(now, offset + blur, places)
            dose[window] += weight * abs(probe) ** 2
            wave = probe * x[window]
            if depth:  # two slices, and the truth is their product
                wave = fresnel(fresnel(probe, -depth / 2) * front[window], depth) * back[window]
            frame += weight * far_field(wave, places, *(axis(_SIDE) - aim[:, None]) / _SIDE)
    dose = dose[FINE // 2 :: FINE, FINE // 2 :: FINE]
    lit = dose > 0.2 * np.median(dose[dose > 0.01 * dose.max()])
    nominal = {"positions": told}
    if not blind:
        nominal["probe"] = _probe(lens, np.zeros(2), np.arange(_SIDE) - _SIDE // 2)
    return Experiment(
        "blind" if blind else "known probe",
        camera.record(rng, light, faults, (100, 3000)),
        nominal,
        [[Truth(band_limited(x), lit, _FIRST, ramp=blind, shift=blind)]],
    )
