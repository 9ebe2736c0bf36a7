"""Patterns on a modulator, and pixels that watch them: one in the focus behind a sample, or two dozen in
the speckle behind a diffuser. A pixel's x is what each cell of the modulator sends to it."""

import numpy as np

from . import camera, modulator, samples
from .experiment import Experiment
from .optics import FINE, Faults, Rng, axis, binned
from .truth import Truth

_SIDE, _PATTERNS = 7, 490
_SPECKLE = 0.11  # the highest frequency of the field on the camera
_APART = 4  # pixels between those that are read


def _behind_a_diffuser(rng: Rng, pixels: int) -> np.ndarray:
    """(cells, fine rows, fine columns)"""
    f = np.linspace(-_SPECKLE, _SPECKLE, 9)
    waves = np.exp(2j * np.pi * np.outer(axis(pixels), f))
    return (
        waves
        @ (rng.standard_normal((_SIDE**2, 9, 9, 2)) @ [1, 1j] * (np.hypot(f[:, None], f) <= f[-1]))
        @ waves.T
    )


def _behind_a_sample(rng: Rng, pixels: int) -> np.ndarray:
    cells = binned(np.exp(2 * samples.exponent(rng, _SIDE, 0.3)))
    waves = np.exp(2j * np.pi * np.outer(np.linspace(-0.7, 0.7, _SIDE) * _SPECKLE, axis(pixels)))
    return np.einsum("ij,ir,jc->ijrc", cells, waves, waves).reshape(_SIDE**2, FINE * pixels, -1)


def simulate(rng: Rng, faults: Faults, seed: int) -> Experiment:
    # Crosstalk between 0/1 patterns is exactly a blurred x, which no data can tell.
    many, binary = seed % 2 == 1, seed % 4 >= 2 and not (faults["phase-response"] or faults["crosstalk"])
    pixels, read = (17, np.s_[..., ::_APART, ::_APART]) if many else (3, np.s_[..., 1:2, 1:2])
    medium = _behind_a_diffuser if many else _behind_a_sample
    asked, shown = modulator.patterns(rng, _PATTERNS, _SIDE, binary, faults)
    shown, field = binned(shown).reshape(_PATTERNS, -1).astype(np.complex64), "complex"

    def through(paths: np.ndarray) -> np.ndarray:
        return np.tensordot(shown, paths.astype(np.complex64), 1)

    def another() -> np.ndarray:
        drawn = medium(rng, pixels)
        return drawn / np.sqrt(np.mean(abs(drawn) ** 2))

    paths = [another()]
    if radians := faults["complex-as-real"]:
        lags = radians * rng.standard_normal((_SIDE**2, 1, 1))
        paths, field = [paths[0].real * np.exp(1j * lags)], "real"
    wave = through(paths[0])
    if radians := faults["drifting-x"]:  # the truth is that of halfway through
        turn = radians * np.linspace(-0.5, 0.5, _PATTERNS)[:, None, None]
        wave = np.cos(turn) * wave + np.sin(turn) * through(another())
    light = abs(wave) ** 2
    if share := faults["second-polarisation"]:
        paths.append(another())
        light = (1 - share) * light + share * abs(through(paths[1])) ** 2
    counts = camera.record(rng, light, faults, (300, 10_000))[read].reshape(_PATTERNS, -1)
    signals = np.stack([binned(each)[read].reshape(_SIDE**2, -1).T for each in paths], axis=1)
    if binary:  # real patterns cannot tell x from its conjugate
        signals = np.concatenate([signals, signals.conj()], axis=1)
    return Experiment(
        f"{'many' if many else 'one'}, {'0/1' if binary else 'phase'}",
        counts if many else counts[:, 0],
        {"matrix": asked.reshape(_PATTERNS, -1), "field": field},
        [[Truth(x) for x in right] for right in signals],
    )
