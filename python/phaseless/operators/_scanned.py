"""A window that moves over the signal, or over its spectrum, by whole pixels and fractions of one."""

from functools import cached_property

import numpy as np

from .._backends.optics import Optics
from .._base.arrays import Array, complex_dtype, energy, fft
from ._framed import FramedOperator


class Scanned(FramedOperator):
    """The window stays on whole pixels, and the probe is moved by the rest, through a Fourier ramp."""

    _window_name = "probe"  # in `fit`
    _probe: Array
    _transfer: Array | None = None
    _nominal: Array  # the positions or the LEDs, as the user gave them

    def _place(self, positions: Array) -> None:
        self._corners = np.round(positions).astype(np.int64, order="C")
        shifts = np.ascontiguousarray(positions - self._corners, np.float64)
        self._shifts = shifts if abs(shifts).max() > 1e-9 else None
        self._frames = len(positions)
        self.output_shape = (self._frames, *self._frame_shape)

    @cached_property
    def _probe_spectrum(self) -> Array:
        return fft(self._probe.astype(self._precision or np.complex128), 2, 1)

    def _window_is_unknown(self, automatic: bool) -> bool:
        return False

    def _calibrates(self, names: tuple[str, ...], automatic: bool) -> bool:
        return self._window_is_unknown(automatic) or bool({"probe", "pupil", "positions"} & {*names})

    def _optics(self) -> Optics:
        probe, transfer = self._probe, self._transfer
        if self._shifts is not None:
            probe = self._probe_spectrum
            transfer = None if transfer is None else transfer.astype(complex_dtype(transfer.dtype))
        stacked = None if transfer is None else transfer[None, None]
        optics = self._optics_with(self._frame_shape, self._corners, probe[None, None], stacked)
        return optics._replace(shifts=self._shifts)

    def _gram_is_diagonal(self) -> bool:
        if self._transfer is None:
            return True
        passed = energy(self._transfer)
        return bool(passed.min() > (1 - 8 * np.finfo(passed.dtype).eps) * passed.max())
