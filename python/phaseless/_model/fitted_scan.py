"""What a result keeps of a scan in order to predict its frames. Released pickles name this module."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backends import select_kernels
from .._base.arrays import Array, fft, shape_of
from .._base.ranks import Ranks
from .._maps.base import Setting
from .._maps.scan import Instrument, ScanMap
from ..operators._scanned import Scanned
from .neighbours import interpolated


@dataclass(frozen=True, eq=False)
class FittedScan:
    """As it was fitted: before its gauge was fixed, and with any margin that x lacks."""

    instrument: Instrument
    z: Array  # the object, or its centred spectrum
    nominal: Array  # the positions or LEDs of all frames, as they were given
    view: tuple[slice, slice]  # the measured part of a frame
    unit: float  # of intensity

    def light(
        self, A: Any, ranks: Ranks, new: bool, read_out: Callable[[Array], Array]
    ) -> tuple[Array, ScanMap]:
        """This rank's frames before gain and background, and the map that made them."""
        shape = shape_of(self.view)
        if not isinstance(A, Scanned) or A.output_shape[1:] != shape:
            raise ValueError(
                f"A is {A!r}; it must be a scan like the one that was solved, with frames of {shape}"
            )
        instrument, nominal = self.instrument, ranks.join(A._nominal.T).T
        if new:
            instrument = instrument.at(interpolated(self.nominal, instrument.positions, nominal))
            if (off := abs(instrument.positions - instrument.corners).max(axis=1) > min(shape) / 8).any():
                raise ValueError(f"frame {np.argmax(off)} of A lies outside what was scanned")
        elif not np.array_equal(nominal, self.nominal):
            raise ValueError("A has other frames than the scan that was solved; pass new=True for those")
        signal = self.z.reshape(1, *instrument.shape)
        if instrument.wavefront is not None:  # in a pickle from version 0.1
            signal = fft(fft(signal, 2, 1, inverse=True, overwrite=False) * instrument.wavefront, 2, 1)
        scan = ScanMap(
            A, replace(instrument, wavefront=None), Setting(select_kernels(), ranks, "complex", True)
        )
        return read_out(scan.intensities(signal, scan.visited) * self.unit)[:, *self.view], scan
