"""The pass over frames: compiled where the core can take them, and else on SciPy's FFT."""

from typing import Any

import numpy as np

from .._base.arrays import Array
from . import core
from .frames_scipy import scipy_pass
from .optics import Camera, Operands, Optics, Schedule


def has_fast_transform(shape: tuple[int, ...]) -> bool:
    """Whether frames have two sides, neither of length 1 nor with a prime factor above 5."""
    return len(shape) == 2 and all(1 < side <= 2**24 and 30**24 % side == 0 for side in shape)


def is_readable(array: Array) -> bool:
    """Whether the core can read a real array where it lies."""
    return array.dtype.char not in "eg" and array.dtype.isnative and array.flags.aligned


def as_factor(array: Array, dtype: np.dtype[Any]) -> Array:
    """Factors or a transfer function for signals of this complex dtype; copied only if they must be."""
    if array.dtype.kind != "c":
        return array if is_readable(array) else array.astype(np.finfo(dtype).dtype)
    in_rows = array.dtype == dtype and array.flags.aligned and array.strides[-1] == array.itemsize
    return array if in_rows else np.array(array, dtype, order="C")


def pass_over_frames(
    kernels: Any, optics: Optics, schedule: Schedule, operands: Operands, camera: Camera | None = None
) -> Array:
    """Returns each signal's sums if there is a camera."""
    compiled = kernels.name == "native" and has_fast_transform(optics.frame_shape)
    if not compiled or (camera and not is_readable(camera.y)):
        return scipy_pass(kernels, optics, schedule, operands, camera)
    return compiled_pass(kernels, optics, schedule, operands, camera)


def compiled_pass(
    kernels: Any, optics: Optics, schedule: Schedule, operands: Operands, camera: Camera | None = None
) -> Array:
    signals = operands.target if operands.source is None else operands.source
    assert core is not None
    assert signals is not None
    single = signals.dtype == np.complex64
    return core.pass_over_frames(
        kernels.instruction_set, kernels.threads, single, len(signals), optics, schedule, operands, camera
    )
