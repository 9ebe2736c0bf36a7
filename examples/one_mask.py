"""Reconstructs a complex image from a single coded diffraction pattern, with and without a prior.

python examples/one_mask.py [one_mask.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import phaseless


def main(picture: str | Path = "one_mask.png") -> list[float]:
    across, down = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2)
    disc, bar = np.hypot(across + 0.2, down + 0.1) < 0.5, (abs(across - 0.3) < 0.5) & (abs(down - 0.45) < 0.2)
    image = (0.8 + 0.1 * across - 0.4 * disc) * np.exp(1j * (0.3 * down + 1.2 * bar - 0.7 * disc))

    # 4096 magnitudes for 8192 real unknowns.
    camera = phaseless.operators.CodedDiffraction(
        1j ** np.random.default_rng(0).integers(4, size=(1, 64, 64))
    )
    y = abs(camera.forward(image))

    errors, columns = [], {"the image": image}
    for title, prior in {"no prior": None, 'prior="tv"': "tv"}.items():
        result = phaseless.solve(camera, y, prior=prior, seed=0)
        errors.append(phaseless.relative_error(result.x, image, axis=None))
        print(f"{title}: {result.status}, with an error of {errors[-1]:.2g}. {result.message}")
        columns[f"{title}, error {errors[-1]:.2g}"] = phaseless.align(result.x, image, axis=None)

    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    grid = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
    for (above, below), (title, values) in zip(grid.T, columns.items(), strict=True):
        above.imshow(abs(values), "gray", vmin=0, vmax=1)
        below.imshow(np.angle(values), "twilight", vmin=-np.pi, vmax=np.pi)
        above.set_title(title, fontsize=10)
    grid[0, 0].set_ylabel("amplitude")
    grid[1, 0].set_ylabel("phase")
    figure.savefig(picture, dpi=90)
    return errors


if __name__ == "__main__":
    main(*sys.argv[1:2])
