"""The door: A, y and the arguments that `solve` and `Objective` share are checked here, once."""

from typing import Any

import numpy as np

from .._backends import select_kernels
from .._base.arrays import Array
from .._base.ranks import Ranks
from .._base.validation import as_array, check_choice, check_count, finite_array
from .._maps import LinearMap, as_map
from .._maps.detector import Detector
from .measurements import Measurements, measured_array


def prepare(
    A: Any,
    y: Any,
    ranks: Ranks,
    *,
    field: str | None,
    intensity: bool,
    mask: Any,
    backend: str,
    threads: int | None,
) -> tuple[LinearMap, Measurements]:
    linear_map = map_for(A, measured_array(y).dtype, ranks, field, backend, threads)
    return linear_map, measurements_for(linear_map, y, mask, intensity)


def map_for(
    A: Any, y_dtype: np.dtype[Any], ranks: Ranks, field: str | None, backend: str, threads: int | None
) -> LinearMap:
    if field is not None:
        check_choice("field", field, ("real", "complex"))
    if threads is not None:
        check_count("threads", threads)
    kernels = select_kernels(backend, None if threads is None else int(threads))
    return as_map(A, kernels, ranks, field, y_dtype)


def measurements_for(linear_map: LinearMap, y: Any, mask: Any, intensity: bool) -> Measurements:
    data = Measurements(y, mask, intensity, linear_map.output_shape, linear_map.input_shape)
    good, signals = linear_map.ranks.collect([data.good_count, data.signals]).T
    if len(set(signals.tolist())) > 1:
        raise ValueError(
            f"the ranks' parts of y hold {signals.tolist()} signals; all must hold the same number"
        )
    if not np.count_nonzero(good):
        raise ValueError("y has no good measurement: every value is NaN or left out by mask")
    return data


def signal_batch(name: str, value: Any, linear_map: LinearMap, signals: int, *, finite: bool = True) -> Array:
    """The user's array, shaped as x or flat, as a batch. One signal's worth stands for all."""
    array = finite_array(name, value) if finite else as_array(value, name)
    shapes = [linear_map.input_shape, (linear_map.n,)]
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}; it must be an array of numbers")
    if array.dtype.kind == "c" and not linear_map.complex_signal and array.imag.any():
        raise ValueError(f'{name} is complex, but the signal is real; pass field="complex" if it is not')
    if array.shape in shapes:
        return np.broadcast_to(array.reshape(1, -1), (signals, linear_map.n))
    if array.shape[:-1] in shapes and array.shape[-1] == signals:
        return array.reshape(-1, signals).T
    wanted = linear_map.input_shape if signals == 1 else (*linear_map.input_shape, signals)
    raise ValueError(f"{name} has shape {array.shape}; it must have the shape of x, {wanted}")


def detector_of(
    linear_map: LinearMap, data: Measurements, gain: Any, background: Any
) -> tuple[Array, Detector | None]:
    """Each signal's level, and the rest of a gain and a background that are shaped as in `Result.model`."""
    exposures, pixels, real = linear_map.m // linear_map.pixels, linear_map.pixels, linear_map.real

    def checked(name: str, value: Any) -> Array:
        array = finite_array(name, value)
        if array.dtype.kind == "c" or (name == "gain" and (array < 0).any()):
            raise ValueError(f"{name} must be real{', and not negative' * (name == 'gain')}")
        return array.astype(float)

    gains = None if gain is None else checked("gain", gain).astype(real).reshape(-1)
    if gains is not None and len(gains) != exposures:
        raise ValueError(f"gain has {len(gains)} values; it needs {exposures}, one for each frame or row")
    offsets, level = checked("background", 0 if background is None else background), np.zeros(data.signals)
    by_exposure = by_pixel = None
    if offsets.size == 1 or (data.many and offsets.shape == level.shape):
        level += offsets.reshape(-1)
    elif pixels > 1 and offsets.shape in (linear_map.output_shape[1:], (1, *linear_map.output_shape[1:])):
        by_pixel = offsets.astype(real).reshape(-1)
    elif offsets.size == len(offsets) == exposures:
        by_exposure = offsets.astype(real).reshape(-1)
    else:
        raise ValueError(
            f"background has shape {offsets.shape}; it must be a number, or hold one for each signal, "
            "for each frame or row, or for each pixel of a frame"
        )
    return level, None if gains is by_exposure is by_pixel else Detector(gains, by_exposure, by_pixel)
