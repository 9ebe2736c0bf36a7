"""Tools around ptychography and Fourier ptychography."""

from ._io.scans import CxiScan, read, read_cxi
from ._tools.leds import led_grid
from ._tools.rings import RingCorrelation, ring_correlation
from ._tools.tiles import Mosaic, solve_in_tiles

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
