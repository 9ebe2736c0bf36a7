"""One far-field pattern, for steps that touch x only in a box around its support.

The core transforms planes. So a volume is held as the planes of its transform along the first axis, each of
which has a frame of the pattern to itself, and that axis is transformed back only inside the box.
"""

from typing import Any

import numpy as np

from .._backends.frames import compiled_pass, has_fast_transform
from .._backends.frames_scipy import scipy_pass
from .._backends.optics import Camera, Operands, Optics, Schedule
from .._backends.protocol import MISFIT, Kind, Pointwise
from .._base.arrays import Array, Box
from .base import LinearMap


def _along_first(matrix: Array, values: Array) -> Array:
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class FarField:
    """In single precision, with unitary transforms. `y` has its zero frequency at index 0."""

    def __init__(self, linear_map: LinearMap, y: Array) -> None:
        self._map, self._plane, self._corner = linear_map, y.shape[-2:], np.zeros((1, 2), np.int64)
        compiled = linear_map.kernels.name == "native" and has_fast_transform(self._plane)
        self._pass = compiled_pass if compiled else scipy_pass
        self._schedule, loss = Schedule.at_once(self._corner[:, 0]), Pointwise.of(Kind.AMPLITUDE)
        frames = np.ascontiguousarray(y, np.float32).reshape(-1, 1, *self._plane)
        self._camera = Camera(loss.kind, loss.for_signals(len(frames)), frames)
        depth = len(frames)
        waves = np.outer(np.arange(depth), np.arange(depth)) % depth
        self._waves = (np.exp(-2j * np.pi * waves / depth) / depth**0.5).astype(np.complex64)

    def holding(self, x: Array, box: Box, window: tuple[int, ...]) -> Array:
        """Planes of the window's shape, with x in the box."""
        planes = np.zeros((len(self._waves), *window[-2:]), np.complex64)
        self.write(planes, box, x)
        return planes

    def read(self, planes: Array, box: Box) -> Array:
        """x in the box. NumPy is three times as fast on this copy as on a view."""
        part = planes[:, box[-2], box[-1]]
        return part[0].copy() if len(box) == 2 else _along_first(self._waves[:, box[0]].conj().T, part)

    def write(self, planes: Array, box: Box, x: Array, old: Any = 0) -> None:
        """Replaces what the box holds, which is `old`."""
        part = planes[:, box[-2], box[-1]]
        if len(box) == 2:
            part[0] = x
        else:
            part += _along_first(self._waves[:, box[0]], x - old)

    def _squares(self, planes: Array, target: Array | None, share: float) -> float:
        window = planes.shape[1:]
        optics = Optics(window, window, self._plane, self._corner)
        operands = Operands(planes, target=target, scale=-share)
        sums = self._pass(self._map.kernels, optics, self._schedule, operands, self._camera)
        self._map.passes += 0.5 if target is None else 1
        return sum(sums[:, MISFIT].tolist())

    def squares(self, planes: Array) -> float:
        """Of the residuals. Planes smaller than the pattern stand for a window of x, wherever that lies."""
        return self._squares(planes, None, 0)

    def pull(self, planes: Array, share: float) -> float:
        """Takes that share of the step to the measured magnitudes, in place. Returns the squares before."""
        return self._squares(planes, planes, share)
