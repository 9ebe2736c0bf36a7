"""py4DSTEM's data cubes, in EMD files: each axis has a vector of its coordinates, with a unit."""

import re

import numpy as np

from ..._base.arrays import Array
from .description import Description, Unknown, raster, turned
from .entries import Entries, described
from .units import ANGLES, LENGTHS, Units, in_si

_FREQUENCIES = {form.format(name): 1 / each for name, each in LENGTHS.items() for form in ("{}^-1", "1/{}")}


def read(file: Entries) -> Description | None:
    cubes = [name for name, each in file.arrays.items() if name.endswith("/data") and len(each.shape) == 4]
    if not (groups := [name[:-5] for name in cubes if f"{name[:-5]}/dim1" in file.arrays]):
        return None
    frames, group = file.main(), groups[0]
    first = int(f"{group}/dim0" not in file.arrays)  # Older files count from 1.

    def steps(axis: int, units: Units) -> Array:
        """Along this axis and the next."""
        names = [f"{group}/dim{first + axis + k}" for k in (0, 1)]
        found = [re.sub(r"[\[\]_]", "", file.attribute(name, "units")) for name in names]  # EMD has [n_m].
        if None in (scales := [in_si(unit, units) for unit in found]):
            raise Unknown(f"{file.path} is not calibrated: {names[0]} is in {found[0] or 'pixels'}")
        return (
            np.array([np.diff(file.stored(name).read().astype(float))[:1].sum() for name in names]) * scales
        )

    def positions() -> Array:
        """The calibration tells how to take the detector's axes to the scan's, which is undone here."""
        calibration = f"{group.partition('/')[0]}/metadatabundle/calibration"
        degrees, flip = (
            file.values(name, units={}).item() if name in file.arrays else 0
            for name in (f"{calibration}/QR_rotation_degrees", f"{calibration}/QR_flip")
        )
        places = turned(raster(frames.shape[:2], steps(0, LENGTHS)), -np.radians(degrees))
        return places[:, ::-1] if flip else places

    return described(
        "py4DSTEM",
        frames,
        positions=positions,
        pixel_size=lambda: 1 / (abs(steps(2, _FREQUENCIES)) * frames.shape[2:]),
        detector_angle=lambda: abs(steps(2, ANGLES)),
    )
