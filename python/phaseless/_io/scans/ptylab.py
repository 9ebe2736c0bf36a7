"""PtyLab's files, of scans and of microscopes with LEDs."""

import numpy as np

from ..._base.arrays import Array
from .description import Description
from .entries import Entries, described


def read(file: Entries) -> Description | None:
    if "ptychogram" not in file.arrays:
        return None
    frames, wavelength = file.stored("ptychogram"), lambda: file.number("wavelength")
    if "zled" in file.arrays:
        return described(
            "PtyLab",
            frames,
            wavelength=wavelength,
            pixel_size=lambda: np.full(2, file.number("dxd") / file.number("magnification", units={})),
            aperture=lambda: file.number("NA", units={}),
            height=lambda: file.number("zled"),
            leds=lambda: _leds(_encoder(file), file.number("zled")),
        )
    return described(
        "PtyLab",
        frames,
        positions=lambda: _encoder(file),
        wavelength=wavelength,
        distance=lambda: file.number("zo"),
        detector_pixel=lambda: np.full(2, file.number("dxd")),
    )


def _encoder(file: Entries) -> Array:
    """`orientation` asks to transpose the frames (4), and then to reverse their rows (2) and their
    columns (1). They stay as they are, and the positions are taken the other way."""
    code = int(file.values("orientation").flat[0]) if "orientation" in file.arrays else 0
    if code not in range(8):
        raise ValueError(f"orientation in {file.path} is {code}; it must be from 0 to 7")
    positions = file.pairs("encoder") * [-1 if code & 2 else 1, -1 if code & 1 else 1]
    return positions[:, ::-1] if code & 4 else positions


def _leds(places: Array, height: float) -> Array:
    """In PtyLab a frame sees the spectrum on the side opposite to its encoder."""
    return -places / np.hypot(np.hypot(*places.T), height)[:, None]
