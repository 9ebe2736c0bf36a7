"""What a pass over frames is told. The core takes two dimensions, and SciPy any number.

The core reads the members of these tuples in order. Signals are complex and contiguous, one to a row.
Arrays given with four axes may have any real dtype and strides, and length 1 where they broadcast.
"""

from operator import add
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array


class Optics(NamedTuple):
    """Mode j of frame k is the unitary FFT of factors[k, j] times the window of the signal at corners[k],
    padded with zeros to the frame's shape."""

    signal_shape: tuple[int, ...]
    window_shape: tuple[int, ...]
    frame_shape: tuple[int, ...]
    corners: Array  # (frames, 2), int64
    factors: Array | None = None  # (frames, modes, *window), also complex
    transfer: Array | None = None  # (1, 1, *frame), also complex: it multiplies the FFT, and another follows
    inverse: bool = False  # the last FFT is the inverse one
    centered: bool = False  # and is shifted as by fftshift
    # (frames, 2), double. With these the factors are unitary spectra, complex and shared, and frame k sees
    # their inverse FFT moved by shifts[k]. In the near field the frame is moved back.
    shifts: Array | None = None

    @property
    def modes(self) -> int:
        return 1 if self.factors is None else self.factors.shape[1]

    def of_frames(self, chosen: slice | Array) -> "Optics":
        factors = self.factors if self.factors is None or len(self.factors) == 1 else self.factors[chosen]
        shifts = None if self.shifts is None else self.shifts[chosen]
        return self._replace(corners=self.corners[chosen], factors=factors, shifts=shifts)

    def windows(self) -> list[tuple[slice, ...]]:
        shape = self.window_shape
        return [tuple(map(slice, at, map(add, at, shape))) for at in self.corners.tolist()]


class Schedule(NamedTuple):
    """Block b is order[bounds[b]:bounds[b + 1]]. Its frames all see the same sources. Threads need least
    memory if frames that follow each other lie in the same rows of the signal."""

    order: Array
    bounds: Array

    @classmethod
    def at_once(cls, order: Array) -> "Schedule":
        return cls(order, np.array([0, len(order)], np.int64))

    @classmethod
    def from_the_top(cls, corners: Array, frames: Array | None = None) -> "Schedule":
        """These frames, or all, at once, in the order that needs least memory."""
        chosen = np.arange(len(corners)) if frames is None else frames
        return cls.at_once(chosen[np.argsort(corners[chosen, 0], kind="stable")].astype(np.int64))


class Operands(NamedTuple):
    """With a camera: target += scale * boost * A^H psi(A source), block by block, which is a sweep if they
    are one array. The tangents follow by the derivative. Without a target, only the sums are found.

    Without a camera: fields = A source, or target += scale * boost * A^H fields.
    """

    source: Array | None = None
    tangent: Array | None = None
    target: Array | None = None
    tangent_target: Array | None = None
    fields: Array | None = None  # (signals, frames, modes, *frame)
    factor_gradient: Array | None = None  # shaped like the factors; gets `scale` times the gradient by them
    scale: float = 1.0
    boost: Array | None = None  # real, for each unknown
    real_signal: bool = False  # the targets get only real parts
    shift_gradient: Array | None = None  # shaped like the shifts; only beside `factor_gradient`


class Camera(NamedTuple):
    """The predicted intensity is gain * (the sum over modes of |u|^2) + both backgrounds + level."""

    loss: int
    parameters: Array
    y: Array  # (signals, frames, *frame)
    good: Array | None = None  # like y
    units: Array | None = None  # double, by signal. Given these, y is clipped at 0 and multiplied by them
    intensities: bool = False  # and in between its root is taken
    weights: Array | None = None  # (1, frames, *frame)
    gain: Array | None = None
    frame_background: Array | None = None
    pixel_background: Array | None = None  # (1, 1, *frame)
    frame_tallies: Array | None = None  # both double, and added to
    pixel_tallies: Array | None = None
