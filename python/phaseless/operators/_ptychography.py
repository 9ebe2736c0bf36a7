"""A probe scanned over the object."""

from collections.abc import Sequence
from copy import copy
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.ranks import Ranks
from .._base.validation import check_count, check_shape, finite_array
from ._framed import centering, factors, precision_of
from ._scanned import Scanned


def coordinates(name: str, values: ArrayLike) -> Array:
    array = finite_array(name, values)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"{name} has shape {array.shape}; it must have shape (count, 2)")
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; it must hold real (row, column) pairs")
    return array.astype(np.float64)


def plane_shape(name: str, shape: Sequence[int] | int) -> tuple[int, ...]:
    checked = check_shape(name, shape)
    if len(checked) != 2 or min(checked) < 4:
        raise ValueError(f"{name} is {checked}; it must be a frame's (height, width), each at least 4")
    return checked


def canvas(positions: Array, frame_shape: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    """The origin and the shape of an object that holds all windows, with room to refine their positions."""
    margin = 2 + np.array(frame_shape) // 32
    origin = np.floor(positions.min(axis=0)) - margin
    extent = np.ceil(positions.max(axis=0) - origin) + margin + frame_shape
    return origin, tuple(int(side) for side in extent)


class Ptychography(Scanned):
    """`forward(x)[k] = fft2(probe * window)`: a scan with a known probe. For an unknown one, see `blind`.

    Args:
        probe: The complex illumination, shaped like a frame.
        positions: The corner (row, column) of each window in x. A fraction of a pixel moves the probe, by
            Fourier interpolation.
        shape: Of x.
        transfer: Puts the detector in the near field, `ifft2(transfer * fft2(probe * window))`.
        centered: Whether each frame is shifted as by `fftshift`, so that its zero frequency lies in the
            middle.

    Example:
        >>> scan = phaseless.operators.Ptychography(np.ones((8, 8)), [(0, 0), (0, 4), (4, 2)], (12, 12))
        >>> scan.forward(np.ones((12, 12))).shape
        (3, 8, 8)
    """

    _modes: int | None = 1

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
        self._nominal = coordinates("positions", positions)
        self._check_inside(self._nominal)
        self._place(self._nominal)
        self._set_detector(transfer, centered, "probe")
        self._precision = precision_of(*(a for a in (self._probe, self._transfer) if a is not None))

    @staticmethod
    def blind(
        frame_shape: Sequence[int],
        positions: ArrayLike,
        *,
        centered: bool = False,
        transfer: ArrayLike | None = None,
        modes: int | None = None,
    ) -> "Ptychography":
        """For `solve` to find the probe beside the object.

        Args:
            frame_shape: (height, width) of a frame.
            positions: (row, column) in the object's pixels, from any origin.
            centered: Whether the frames have their zero frequency in the middle.
            transfer: The transfer function to a detector in the near field.
            modes: How many incoherent modes the probe has; by default up to three, as the data show.

        Returns:
            The operator. The object's shape follows from the positions.

        Example:
            >>> positions = [(row, column) for row in range(0, 20, 4) for column in range(0, 20, 4)]
            >>> phaseless.operators.Ptychography.blind((24, 24), positions, centered=True).output_shape
            (25, 24, 24)
        """
        return BlindPtychography(frame_shape, positions, centered, transfer, modes)

    def _set_detector(self, transfer: ArrayLike | None, centered: bool, like: str) -> None:
        self._transfer = None if transfer is None else finite_array("transfer", transfer)
        if self._transfer is not None and self._transfer.shape != self._frame_shape:
            raise ValueError(
                f"transfer has shape {self._transfer.shape}; it must match {like}, {self._frame_shape}"
            )
        if centering(centered) and transfer is not None:
            raise ValueError(
                "centered is True, but with transfer the frames are images, which have no zero frequency; "
                "leave centered out"
            )
        self._centered = bool(centered) if transfer is None else None

    def _check_inside(self, positions: Array) -> None:
        (height, width), corners = self._frame_shape, np.round(positions)
        outside = ((corners < 0) | (corners > np.subtract(self.input_shape, self._frame_shape))).any(axis=1)
        if outside.any():
            k = int(np.argmax(outside))
            raise ValueError(
                f"positions[{k}] is [{positions[k, 0]:g}, {positions[k, 1]:g}]; a {height} x {width} window "
                f"there leaves the object, of shape {self.input_shape}"
            )


class BlindPtychography(Ptychography):
    """It has the geometry of a scan, but is no linear map until `solve` has found the probe."""

    def __init__(
        self,
        frame_shape: Sequence[int],
        positions: ArrayLike,
        centered: bool,
        transfer: ArrayLike | None,
        modes: int | None,
    ) -> None:
        self._frame_shape = plane_shape("frame_shape", frame_shape)
        self._nominal = coordinates("positions", positions)
        if abs(self._nominal).max() > 2**40:
            raise ValueError("positions holds values beyond 1e12; it must be in the object's pixels")
        if modes is not None:
            check_count("modes", modes)
        self._modes = modes
        self._set_detector(transfer, centered, "frame_shape")
        self._precision = np.dtype(np.complex64)  # no scan is known to more digits
        self._cover(self._nominal)

    def _cover(self, positions: Array) -> None:
        origin, self.input_shape = canvas(positions, self._frame_shape)
        self._place(self._nominal - origin)

    def _shared_by(self, ranks: Ranks) -> Self:
        shared = copy(self)
        shared._cover(ranks.join(self._nominal.T).T)
        return shared

    def _window_is_unknown(self, automatic: bool) -> bool:
        return True

    def _optics(self) -> NoReturn:
        raise ValueError(
            "the probe of Ptychography.blind is unknown, so A cannot be applied; pass A to solve, with "
            "method='auto', and then use result.predict(A)"
        )
