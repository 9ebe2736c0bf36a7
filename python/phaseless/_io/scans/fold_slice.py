"""fold_slice's pair of files: frames in NAME_dp.hdf5, and their geometry in NAME_para.hdf5."""

from functools import cache

import numpy as np

from ..._base.arrays import Array
from ..formats import contents
from .description import Description
from .entries import Entries, described


def read(file: Entries) -> Description | None:
    if "dp" not in file.arrays and not {"ppX", "ppY"} <= file.arrays.keys():
        return None

    def holder(name: str, own: str, other: str) -> Entries:
        path = file.path.with_name(other.join(file.path.name.rsplit(own, 1)))
        if name in file.arrays or path == file.path:
            return file
        return Entries(path, contents(path) if path.is_file() else {}, {})

    geometry = holder("ppX", "_dp", "_para")

    @cache
    def positions() -> Array:
        return np.column_stack([geometry.values(name).ravel() for name in ("ppY", "ppX")])

    def unit() -> float:
        """Nothing names it: it is the metre for X-rays, and the angstrom for electrons."""
        return 1e-10 if np.ptp(positions(), axis=0).max() > 0.1 else 1

    return described(
        "fold_slice",
        holder("dp", "_para", "_dp").stored("dp"),
        positions=lambda: positions() * unit(),
        wavelength=lambda: geometry.number("lambda") * unit(),
        pixel_size=lambda: np.full(2, geometry.number("dx") * unit()),
    )
