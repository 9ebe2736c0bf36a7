"""Where a microscope's LEDs must be, for the bright frames to be those within the aperture.

No descent takes an LED across the aperture's edge, so one on the wrong side spoils every start.
"""

import numpy as np

from .._base.arrays import Array

_EDGE = 0.03  # of the aperture; so close to its edge, a frame may be either
_MOVES = np.indices((31, 31)).reshape(2, -1).T / 30 - 0.5  # about the middle of the bright frames
_SCALES = 1.04 ** np.arange(-15, 16)


def placed(leds: Array, light: Array, frames: Array) -> Array | None:
    """The LEDs, in units of the aperture, moved as the light of these frames asks, and scaled if need be.
    None if they may stay, or if nothing of the kind would help."""
    full = np.sort(light[frames])[-2]
    frames = frames[np.argsort(np.hypot(*leds[frames].T), kind="stable")[:150]]
    bright, dark = light[frames] > 0.5 * full, light[frames] < 0.2 * full

    def misplaced(scale: float, moves: Array, edge: float) -> Array:
        radii = abs((scale * leds[frames] + moves[:, None]) @ [1, 1j])
        return np.sum(bright & (radii > 1 + edge) | dark & (radii < 1 - edge), axis=1)

    if (before := misplaced(1, np.zeros((1, 2)), _EDGE)[0]) < 2 or not bright.any():
        return None
    moves = _MOVES - np.multiply.outer(_SCALES, leds[frames[bright]].mean(axis=0))[:, None]
    counts = np.array([misplaced(scale, each, 0) for scale, each in zip(_SCALES, moves, strict=True)])
    best = np.flatnonzero(counts.min(axis=1) == counts.min())
    chosen = len(_SCALES) // 2 if 1 in _SCALES[best] else best[len(best) // 2]
    scale, move = _SCALES[chosen], moves[chosen, counts[chosen] == counts.min()].mean(axis=0)
    return scale * leds + move if 4 * misplaced(scale, move[None], _EDGE)[0] < before else None
