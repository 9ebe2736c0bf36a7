"""Tools around ptychography and Fourier ptychography."""

from ._io.scans import CxiScan, read, read_cxi
from ._studies.leds import led_grid
from ._studies.rings import RingCorrelation, ring_correlation
from ._studies.tiles import Mosaic, solve_in_tiles

__all__ = [
    "CxiScan",
    "Mosaic",
    "RingCorrelation",
    "led_grid",
    "read",
    "read_cxi",
    "ring_correlation",
    "solve_in_tiles",
]
