"""The user's y and mask: checked once, then handed out as clean amplitudes, some signals at a time."""

import math
from functools import reduce
from typing import Any

import numpy as np

from .._base.arrays import Array, first_position, spans
from .._base.validation import check_flag, not_finite, numeric_array, warn
from .._maps import LinearMap
from .._maps.counts import Amplitudes, Counts, is_worth_streaming

_SCAN_ENTRIES = 2**22
_STREAM_FROM = 2**20  # measurements


def measured_array(y: Any) -> Array:
    array = numeric_array("y", y.data if isinstance(y, np.ma.MaskedArray) else y)
    if array.dtype.kind == "c":
        where = first_position(array.imag != 0)
        found = f"y[{', '.join(map(str, where))}] is {array[where]}"
        raise TypeError(f"y is complex: {found}. It must hold magnitudes: pass abs(y)")
    return array


class Measurements:
    """y stays as it is, however large: a copy is only ever made of the signals in work."""

    def __init__(
        self, y: Any, mask: Any, intensity: bool, output_shape: tuple[int, ...], input_shape: tuple[int, ...]
    ) -> None:
        check_flag("intensity", intensity)
        self.intensity = intensity
        values = measured_array(y)
        self._rows = math.prod(output_shape)
        self.many = self._has_many(values.shape, output_shape, input_shape)
        self.signals = values.shape[-1] if self.many else 1
        self._masks = [] if mask is None else [self._broadcast_mask(mask, values.shape)]
        if isinstance(y, np.ma.MaskedArray):
            self._masks.append(~np.ma.getmaskarray(y))
        self._values, self.shape, self.negatives = values, values.shape, 0
        self.good_count = self._scan()

    @property
    def contents(self) -> tuple[Any, ...]:
        """All that tells these data from others."""
        return self._values, self._masks, self.intensity

    def _has_many(self, shape: tuple[int, ...], output: tuple[int, ...], unknowns: tuple[int, ...]) -> bool:
        if shape in (output, (self._rows,)):
            return False
        if shape[:-1] in (output, (self._rows,)):
            return True
        if len(output) > 1 or len(unknowns) > 1:
            raise ValueError(
                f"y has shape {shape}, but A's output has shape {output}; y must have that shape, "
                "with a last axis added for several signals"
            )
        if shape[:1] == unknowns:
            mend = "A may be transposed: pass A.T"
        elif len(shape) == 2 and shape[1] == self._rows:
            mend = "y may be transposed: pass y.T"
        else:
            mend = f"y must have shape ({self._rows},), or ({self._rows}, k) for k signals"
        raise ValueError(
            f"y has shape {shape}, but A has shape {(*output, *unknowns)}, a row for each measurement; {mend}"
        )

    def _broadcast_mask(self, mask: Any, shape: tuple[int, ...]) -> Array:
        array = numeric_array("mask", mask)
        if array.dtype != bool:
            raise TypeError(
                f"mask has dtype {array.dtype}; it must be boolean, with True for good measurements"
            )
        for_all_signals = array[..., None]
        candidates = [array, for_all_signals] if self.many else [array]
        for candidate in reversed(candidates) if array.shape == shape[:-1] else candidates:
            try:
                return np.broadcast_to(candidate, shape)
            except ValueError:
                continue
        raise ValueError(f"mask has shape {array.shape}; it must broadcast against y, of shape {shape}")

    def _scan(self) -> int:
        """Refuses infinity, warns once of each kind of blemish, and counts the good measurements."""
        values = self._values
        good, missing, negative, saturated = np.zeros(4, np.int64)
        for rows in spans(len(values), _SCAN_ENTRIES * len(values) // values.size):
            part = values[rows]
            wanted: Any = np.True_
            for mask in self._masks:
                wanted = wanted & mask[rows]
            good += np.count_nonzero(wanted) if self._masks else part.size
            negative += np.count_nonzero(wanted & (part < 0))
            if part.dtype.kind in "iu":
                saturated += np.count_nonzero(wanted & (part == np.iinfo(part.dtype).max))
            elif not np.isfinite(part).all():
                if (infinite := wanted & np.isinf(part)).any():
                    first, *others = first_position(infinite)
                    raise not_finite("y", part[(first, *others)], (rows.start + first, *others))
                missing += np.count_nonzero(wanted & np.isnan(part))
        for count, text in (
            (missing, "are NaN, and are treated as missing"),
            (
                saturated,
                f"equal the largest {values.dtype}; if they are saturated or gaps, leave them out with mask=",
            ),
        ):
            if count:
                warn(f"{count} of the {values.size} values in y {text}")
        self.negatives = int(negative)
        return int(good - missing)

    def warn_of_clipping(self) -> None:
        if self.negatives:
            text = (
                f"{self.negatives} of the {self._values.size} values in y are negative, and are clipped to 0"
            )
            warn(text)

    def as_stored(self, signals: slice, real: np.dtype[Any]) -> Counts:
        def by_signal(array: Array) -> Array:
            return np.moveaxis(array, -1, 0)[signals] if self.many else array[None]

        values = by_signal(self._values)
        good = reduce(np.logical_and, map(by_signal, self._masks)) if self._masks else None
        return Counts(values, good, self.intensity, np.ones(len(values)), real)

    def can_stream(self, linear_map: LinearMap) -> bool:
        return linear_map.framed and not self.negatives and is_worth_streaming(self._values, linear_map.real)

    def for_solving(self, signals: slice, linear_map: LinearMap) -> Amplitudes:
        """Small data are not worth the care that streaming takes. All ranks stream, or none."""
        if linear_map.ranks.collect(linear_map.m >= _STREAM_FROM and self.can_stream(linear_map)).all():
            return self.as_stored(signals, linear_map.real)
        return self.amplitudes(signals, linear_map.real, signed=True)

    def amplitudes(self, signals: slice, real: np.dtype[Any], signed: bool = False) -> Array:
        """A new (signals, m) array, with NaN for what is missing, in at least the precision `real`. A
        negative value gives 0. If `signed`, an intensity gives a negative root, and amplitudes with none
        above 0 stay, which tells them from darkness."""

        def chosen(array: Array) -> Array:
            return array[..., signals].reshape(self._rows, -1).T if self.many else array.reshape(1, -1)

        single = real == np.float32 and np.can_cast(self._values.dtype, np.float32)
        y = np.array(chosen(self._values), np.float32 if single else np.float64, order="C")
        for mask in self._masks:
            y[~chosen(mask)] = np.nan
        if signed and self.intensity and self.negatives:
            return np.copysign(np.sqrt(np.abs(y)), y)
        clipped = np.greater(y, 0).any(axis=1, keepdims=True) if signed and self.negatives else True
        np.maximum(y, 0, out=y, where=clipped)
        return np.sqrt(y, out=y) if self.intensity else y
