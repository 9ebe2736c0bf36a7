"""ptypy's prepared data, .ptyd: frames in numbered chunks."""

import math
import re

import numpy as np

from ..._base.arrays import Array
from .description import Description
from .entries import Entries, described
from .units import ENERGIES, photon_wavelength


def read(file: Entries) -> Description | None:
    if "chunks/data" not in file.arrays:
        return None
    found = (re.fullmatch(r"chunks/(\d+)/data", name) for name in file.arrays)
    chunks = [f"chunks/{number}" for number in sorted(int(match[1]) for match in found if match)]

    def has(part: str) -> bool:
        names = [f"{chunk}/{part}" for chunk in chunks]
        return all(name in file.arrays and math.prod(file.arrays[name].shape) for name in names)

    def positions() -> Array:
        if has("positions"):
            return np.concatenate([file.values(f"{chunk}/positions").reshape(-1, 2) for chunk in chunks])
        return file.pairs(file.first("info/positions_scan", "common/positions_scan"))

    def good() -> Array:
        if has("weights"):
            return np.concatenate([file.stored(f"{chunk}/weights").read() > 0 for chunk in chunks])
        return file.stored("meta/weight2d", "common/weight2d").read() > 0

    def pitch() -> Array:
        sides = file.values("meta/psize").ravel()
        if len(sides) not in (1, 2) or not np.all((sides > 0) & (sides < np.inf)):
            raise ValueError(f"meta/psize in {file.path} must be one or two positive numbers")
        return np.broadcast_to(sides, 2)

    propagation = file.root.get("meta/propagation") or file.root.get("info/propagation")
    return described(
        "ptypy",
        file.stored("chunks/data"),
        positions=positions,
        wavelength=lambda: photon_wavelength(
            file.number("meta/energy", units=ENERGIES, default=ENERGIES["keV"])
        ),
        distance=lambda: file.number("meta/distance"),
        detector_pixel=pitch,
        focus_distance=lambda: math.inf if propagation and "nearfield" in str(propagation[()]) else None,
        good=good,
    )
