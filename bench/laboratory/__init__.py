"""Five simulated instruments and their ordinary faults. Nothing here comes from phaseless, so the two share
no mistake and no convenience: fields lie on a grid finer than the camera's, and pixels have an area."""

from collections import defaultdict
from zlib import crc32

import numpy as np

from . import masks, matrices, microscopes, planes, scans
from .experiment import Experiment
from .kinds import KINDS

INSTRUMENTS = {
    "matrices": matrices,
    "masks": masks,
    "planes": planes,
    "scans": scans,
    "microscopes": microscopes,
}
CONTROL = "none"


def strength_of(kind: str, instrument: str, seed: int) -> float:
    """From 0 (mild) to 1 (severe). Steps of the golden ratio spread any few seeds over that range."""
    return 0.0 if kind == CONTROL else (crc32(f"{kind} {instrument}".encode()) / 2**32 + seed * 0.618034) % 1


def simulate(kind: str, instrument: str, seed: int, size: float | None = None) -> Experiment:
    """`size` is in the fault's own unit, and by default follows from the seed. At 0 there is no fault."""
    faults = defaultdict(float)
    if kind != CONTROL:
        if instrument not in KINDS[kind].instruments:
            raise ValueError(f"{instrument} have no {kind}; choose from {KINDS[kind].instruments}")
        faults[kind] = KINDS[kind].size(strength_of(kind, instrument, seed)) if size is None else size
    rng = np.random.default_rng([seed, crc32(f"{kind} {instrument}".encode())])
    return INSTRUMENTS[instrument].simulate(rng, faults, seed)
