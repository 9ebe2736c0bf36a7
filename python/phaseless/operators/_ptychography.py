"""A known probe scanned over the object."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._backends.frames import Optics
from .._base.arrays import Array
from .._base.validation import check_shape, finite_array
from ._framed import FramedOperator, centering, energy, factors, fft, precision_of


class Ptychography(FramedOperator):
    """forward(x)[k] = fft2(probe * window), with the window's corner at positions[k] = (row, column).

    With `centered` each frame is shifted as by fftshift, so that its zero frequency lies in the middle.
    With `transfer` the detector is in the near field: ifft2(transfer * fft2(probe * window)).
    """

    def __init__(
        self,
        probe: ArrayLike,
        positions: ArrayLike,
        shape: Sequence[int],
        transfer: ArrayLike | None = None,
        *,
        centered: bool = False,
    ) -> None:
        self._probe = factors("probe", probe, (2,), "(height, width)")
        self._frame_shape = self._probe.shape
        self.input_shape = check_shape("shape", shape)
        if len(self.input_shape) != 2:
            raise ValueError(f"shape is {self.input_shape}; it must be the object's (height, width)")
        self._corners = self._check_corners(finite_array("positions", positions))
        self._frames = len(self._corners)
        self.output_shape = (self._frames, *self._frame_shape)
        self._transfer = None if transfer is None else finite_array("transfer", transfer)
        if self._transfer is not None and self._transfer.shape != self._frame_shape:
            raise ValueError(
                f"transfer has shape {self._transfer.shape}; it must match probe, {self._frame_shape}"
            )
        if centering(centered) and transfer is not None:
            raise ValueError(
                "centered is True, but with transfer the frames are images, which have no zero frequency; "
                "leave centered out"
            )
        self._centered = bool(centered) if transfer is None else None
        self._precision = precision_of(*(a for a in (self._probe, self._transfer) if a is not None))

    def _check_corners(self, corners: Array) -> Array:
        if corners.ndim != 2 or corners.shape[1] != 2:
            raise ValueError(f"positions has shape {corners.shape}; it must have shape (count, 2)")
        if corners.dtype.kind == "c" or (corners != np.round(corners)).any():
            raise ValueError("positions holds fractions; it must hold whole numbers of pixels")
        height, width = self._frame_shape
        outside = ((corners < 0) | (corners > np.subtract(self.input_shape, self._frame_shape))).any(axis=1)
        if outside.any():
            k = int(np.argmax(outside))
            raise ValueError(
                f"positions[{k}] is {corners[k].tolist()}; a {height} x {width} window there leaves the "
                f"object, of shape {self.input_shape}"
            )
        return corners.astype(np.int64, order="C")

    def _windows(self, frames: slice) -> list[tuple[slice, slice]]:
        height, width = self._frame_shape
        return [(slice(r, r + height), slice(c, c + width)) for r, c in self._corners[frames].tolist()]

    def _forward(self, x: Array, frames: slice, workers: int) -> Array:
        waves = np.stack([x[:, rows, columns] for rows, columns in self._windows(frames)], axis=1)
        waves *= self._probe
        if self._transfer is not None:
            waves = fft(waves, 2, workers)
            waves *= self._transfer
        return self._to_detector(waves, workers)

    def _adjoint(self, u: Array, frames: slice, workers: int, total: Array | None = None) -> Array:
        waves = self._from_detector(u, workers)
        if self._transfer is not None:
            waves *= self._transfer.conj()
            waves = fft(waves, 2, workers, inverse=True)
        waves *= self._probe.conj()
        if total is None:
            total = np.zeros((len(u), *self.input_shape), u.dtype)
        for k, (rows, columns) in enumerate(self._windows(frames)):
            total[:, rows, columns] += waves[:, k]
        return total

    def _optics(self) -> Optics:
        transfer = None if self._transfer is None else self._transfer[None, None]
        return self._optics_with(self._frame_shape, self._corners, self._probe[None, None], transfer)

    def _coverage(self, frames: slice) -> Array:
        light = energy(self._probe) * (1 if self._transfer is None else energy(self._transfer).max())
        total = np.zeros(self.input_shape, light.dtype)
        for window in self._windows(frames):
            total[window] += light
        return total

    def _gram_is_diagonal(self) -> bool:
        if self._transfer is None:
            return True
        passed = energy(self._transfer)
        return bool(passed.min() > (1 - 8 * np.finfo(passed.dtype).eps) * passed.max())

    def _start(self) -> Array:
        return np.ones(self.input_shape)
