"""Finds a microscope's pupil field from a through-focus stack of one bead, and draws it.

    python examples/pupil.py STACK.tif [pupil.png]

The optics are those of the stack in the fixtures of David Hoffman's pyotf (Apache-2.0). Only the even
planes are fitted; the odd ones test the result.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import phaseless
from phaseless.operators import CodedDiffraction

CROP = 64
SPACING, WAVELENGTH, PIXEL, APERTURE = 0.3, 0.52, 0.13, 0.85  # lengths in micrometres


def main(stack_file: str | Path, picture: str | Path = "pupil.png") -> np.ndarray:
    stack = phaseless.load(stack_file).astype(float)
    focus, row, column = np.unravel_index(stack.argmax(), stack.shape)
    crop = stack[:, row - CROP // 2 : row + CROP // 2, column - CROP // 2 : column + CROP // 2]
    images = np.maximum(crop - np.median(stack), 0)

    distances = SPACING * (np.arange(len(stack)) - focus)
    microscope = CodedDiffraction.defocus((CROP, CROP), distances, WAVELENGTH, PIXEL, APERTURE, centered=True)
    even_planes = CodedDiffraction(microscope.masks[::2], centered=True)
    result = phaseless.solve(even_planes, images[::2], intensity=True, seed=0)

    predicted = result.predict(microscope, new=True)
    scores = np.array(
        [np.corrcoef(predicted[k].ravel(), images[k].ravel())[0, 1] for k in range(1, len(stack), 2)]
    )
    print(result.message)
    print(f"Held-out correlation: median {np.median(scores):.3f}, minimum {scores.min():.3f}")

    pupil = np.fft.fftshift(phaseless.align(result.x, np.ones_like(result.x), axis=None))[16:49, 16:49]
    pupil[pupil == 0] = np.nan
    figure = Figure(figsize=(7, 3), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"xticks": [], "yticks": []})
    figure.colorbar(left.imshow(abs(pupil), vmin=0), label="amplitude")
    figure.colorbar(right.imshow(np.angle(pupil), "twilight", vmin=-np.pi, vmax=np.pi), label="phase (rad)")
    figure.savefig(picture, dpi=90)
    return scores


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
