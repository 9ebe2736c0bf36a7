"""Fourier ptychography: the middle of a wide sample, under a grid of LEDs."""

import numpy as np
from scipy.fft import fft2, fftfreq, ifft2

from . import camera, samples
from .experiment import Experiment
from .optics import FINE, Faults, Rng, axis, band_limited, direction, edge, frequencies, fresnel, middle, ring
from .truth import Truth

_SIDE, _WIDE, _GRID, _PITCH = 32, 72, 7, 0.048
_WAVELENGTH, _APERTURE = 0.5, 0.1
_FINER = 2  # points to a pixel, which hold all that the LEDs reach


def _image(wave: np.ndarray, pupils: list[tuple[np.ndarray, np.ndarray | float]]) -> np.ndarray:
    """Each pupil comes with its share of each place in the view."""
    spectrum = fft2(wave.astype(np.complex64))
    return abs(sum(share * middle(ifft2(spectrum * pupil), _SIDE) for pupil, share in pupils)) ** 2


def _pupils(rng: Rng, faults: Faults) -> list[tuple[np.ndarray, np.ndarray | float]]:
    u, v = (f * _WAVELENGTH / _APERTURE for f in frequencies(FINE * _WIDE))
    defocus = rng.uniform(-0.5, 0.5) + faults["defocus"] * rng.choice([-1, 1])
    pupil = (edge(np.hypot(u, v) - 1, 0.15) * np.exp(1j * defocus * (u**2 + v**2))).astype(np.complex64)
    if not (cut := faults["vignetting"]):
        return [(pupil, 1.0)]
    # A second stop, away from the pupil's plane, cuts into it for places off the axis.
    shares = {k: np.maximum(1 - abs(axis(_SIDE) / (_SIDE / 2) - k), 0) for k in (-1, 0, 1)}
    return [
        (pupil * edge(np.hypot(u - cut * i, v - cut * j) - 1.08, 0.15), np.outer(shares[i], shares[j]))
        for i in shares
        for j in shares
    ]


def simulate(rng: Rng, faults: Faults, seed: int) -> Experiment:
    count, places = _GRID**2, axis(_WIDE)
    told = _PITCH * (np.indices((_GRID, _GRID)).reshape(2, -1).T - _GRID // 2)
    turn = faults["led-rotation"] * rng.choice([-1, 1])
    leds = told @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    leds += faults["led-offset"] * direction(rng)
    powers = np.exp(faults["led-brightness"] * rng.standard_normal(count))
    powers *= 1 + faults["dark-field-exposure"] * (np.hypot(*told.T) > _APERTURE)
    front, back = (np.exp(samples.exponent(rng, _WIDE, 0.7) / 2**0.5) for _ in range(2))
    change = 1j * faults["drifting-x"] * samples.picture(rng, _WIDE, 1.5)
    x, depth, pupils = front * back, faults["thick-sample"], _pupils(rng, faults)
    stop = edge(abs(places) - _WIDE / 2 + 7, 14)  # so that a slanting wave has no seam
    light = np.zeros((count, FINE * _SIDE, FINE * _SIDE))
    for frame, led, power, time in zip(light, leds, powers, np.linspace(-0.5, 0.5, count), strict=True):
        for point, weight in ring(faults["partial-coherence"] / 100):
            beam = np.outer(*(stop * np.exp(-2j * np.pi * s / _WAVELENGTH * places) for s in led + point))
            wave = beam * x * (np.exp(time * change) if faults["drifting-x"] else 1)
            if depth:  # two slices about the focus, and the truth is their product
                wave = fresnel(fresnel(fresnel(beam, -depth / 2) * front, depth) * back, -depth / 2)
            frame += power * weight * _image(wave, pupils)
    sines, corner = _WAVELENGTH * fftfreq(_FINER * _WIDE, 1 / _FINER), _FINER * (_WIDE - _SIDE) // 2
    band = np.any([np.hypot(sines[:, None] - a, sines - b) < _APERTURE for a, b in leds], axis=0)
    view = np.pad(np.ones((_FINER * _SIDE,) * 2, bool), corner)
    # A tilt of the unknown pupil shifts x, as an offset of all LEDs gives it a ramp.
    truth = Truth(band_limited(x, _FINER), view, corner, band, ramp=True, shift=True)
    nominal = {"leds": told, "wavelength": _WAVELENGTH, "pixel_size": 1.0, "numerical_aperture": _APERTURE}
    return Experiment("", camera.record(rng, light, faults, (1000, 20_000)), nominal, [[truth]])
