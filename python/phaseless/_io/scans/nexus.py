"""A detector's own NeXus file, such as an Eiger's master file. It knows no positions."""

import numpy as np

from .description import Description
from .entries import Entries, described

_DETECTOR = "entry/instrument/detector"
_FAULTS = 0xFFFF  # The higher bits of a mask describe pixels that are fit for use.


def read(file: Entries) -> Description | None:
    if not any(name.startswith(f"{_DETECTOR}/") for name in file.arrays):
        return None
    masks = f"{_DETECTOR}/pixel_mask", f"{_DETECTOR}/detectorSpecific/pixel_mask"
    wavelengths = (f"entry/{part}/beam/incident_wavelength" for part in ("instrument", "sample"))
    return described(
        "NeXus",
        file.main(),
        wavelength=lambda: file.number(*wavelengths, default=1e-10),
        distance=lambda: file.number(f"{_DETECTOR}/distance", f"{_DETECTOR}/detector_distance"),
        detector_pixel=lambda: file.pitch(_DETECTOR),
        good=lambda: file.stored(*masks).read().astype(np.int64) & _FAULTS == 0,
    )
