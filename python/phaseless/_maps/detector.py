"""Gains and backgrounds that differ between measurements, and what a pass can tell about them.

Measurements form a table of exposures by pixels. An exposure is a frame, or one row of a matrix.
"""

from dataclasses import dataclass, field

import numpy as np

from .._backends.protocol import TALLIES
from .._base.arrays import Array


@dataclass(frozen=True)
class Tallies:
    """Totals over this rank's measurements and all signals, which a pass adds to. The rows are BY_GAIN,
    BY_BACKGROUND and SQUARES."""

    by_exposure: Array
    by_pixel: Array
    by_part: dict[str, Array] = field(default_factory=dict)  # gradients by the parts of A, over all ranks

    @classmethod
    def zeros(cls, exposures: int, pixels: int) -> "Tallies":
        return cls(np.zeros((TALLIES, exposures)), np.zeros((TALLIES, pixels)))

    def add(self, exposures: slice | Array, each: Array) -> None:
        """`each` has a column for every measurement of these exposures."""
        table = each.reshape(TALLIES, -1, self.by_pixel.shape[1])
        self.by_exposure[:, exposures] += table.sum(axis=2)
        self.by_pixel[...] += table.sum(axis=1)


@dataclass(frozen=True)
class Detector:
    """intensity = gain[exposure] * |u|^2 + by_exposure[exposure] + by_pixel[pixel], for all signals alike.

    The arrays are contiguous, in the map's precision, and cover this rank's exposures.
    """

    gain: Array | None = None
    by_exposure: Array | None = None
    by_pixel: Array | None = None
    tallies: Tallies | None = None

    def expanded(
        self, exposures: slice | Array, count: int, pixels: int
    ) -> tuple[Array | None, Array | None]:
        """The gain and the background of each of the `count` measurements of these exposures."""
        gain = None if self.gain is None else self.gain[exposures].repeat(pixels)
        background = None if self.by_exposure is None else self.by_exposure[exposures].repeat(pixels)
        if self.by_pixel is not None:
            pattern = np.tile(self.by_pixel, count // pixels)
            background = pattern if background is None else background + pattern
        return gain, background
