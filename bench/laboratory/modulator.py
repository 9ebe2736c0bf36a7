"""What a modulator does to the light, when it is asked for a pattern."""

import numpy as np
from scipy.ndimage import gaussian_filter, shift

from .optics import FINE, Faults, Rng, centred


def _fine(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(FINE, -2).repeat(FINE, -1)


def patterns(rng: Rng, count: int, side: int, binary: bool, faults: Faults) -> tuple[np.ndarray, np.ndarray]:
    """Those asked for, and those shown, on the fine grid."""
    shape = count, side, side
    levels = rng.integers(2, size=shape).astype(float) if binary else rng.integers(256, size=shape) / 256
    drive, lacking = _fine(levels), faults["phase-response"]
    if width := faults["crosstalk"]:
        drive = gaussian_filter(drive, FINE * width, axes=(1, 2))
    shown = drive if binary else np.exp(2j * np.pi * (1 - lacking) * drive ** (1 + lacking))
    flaws = rng.standard_normal((*shape, 2)) @ [0.3, 0.95j]
    shown = shown * _fine(np.exp(faults["mask-errors"] * flaws)) + faults["zero-order"]
    if rms := faults["misregistration"]:
        moves = FINE * rms * centred(rng.standard_normal((count, 2)))
        shown = np.array([shift(*each, order=1, mode="nearest") for each in zip(shown, moves, strict=True)])
    return levels if binary else np.exp(2j * np.pi * levels), shown
