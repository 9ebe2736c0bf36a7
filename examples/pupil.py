"""Finds a microscope's aberrations from a through-focus stack of one bead, and draws them.

    python examples/pupil.py STACK.tif [pupil.png]

The optics are those of the stack in the fixtures of David Hoffman's pyotf (Apache-2.0). Only the even
planes are fitted; the odd ones test the result.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import phaseless
from phaseless import plots
from phaseless.operators import CodedDiffraction

CROP = 64
SPACING, WAVELENGTH, PIXEL, APERTURE = 0.3, 0.52, 0.13, 0.85  # lengths in micrometres


def main(stack_file: str | Path, picture: str | Path = "pupil.png") -> np.ndarray:
    stack = phaseless.load(stack_file)
    focus, row, column = np.unravel_index(stack.argmax(), stack.shape)
    images = stack[:, row - CROP // 2 : row + CROP // 2, column - CROP // 2 : column + CROP // 2]
    distances = SPACING * (np.arange(len(stack)) - focus)
    even, odd = (
        CodedDiffraction.defocus((CROP, CROP), distances[k::2], WAVELENGTH, PIXEL, APERTURE, centered=True)
        for k in (0, 1)
    )
    result = phaseless.solve(even, images[::2], intensity=True, prior=phaseless.priors.Zernike(15), seed=0)

    pairs = zip(result.predict(odd, new=True), images[1::2], strict=True)
    scores = np.array([np.corrcoef(one.ravel(), other.ravel())[0, 1] for one, other in pairs])
    print(result.message)
    print(f"Held-out correlation: median {np.median(scores):.3f}, minimum {scores.min():.3f}")
    print("Zernike's terms 4 to 15, in radians rms:", phaseless.zernikes(result.x, even)[3:].round(2))
    plots.pupil(result, even, figure=Figure(figsize=(11, 3.2), layout="constrained")).savefig(picture, dpi=80)
    return scores


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
