"""A result's amplitude and phase as images that other programs open."""

from pathlib import Path
from types import ModuleType

import numpy as np

from .._base.arrays import Array
from .atomic import replacing
from .complaints import required_module


def unwrapper() -> ModuleType:
    try:
        return required_module("skimage.restoration", "unwrapping a phase")
    except ValueError as error:
        raise ImportError(str(error).replace("skimage", "scikit-image")) from None


def unwrapped_phase(x: Array, lit: Array | None) -> Array:
    """Where x is not lit its phase is noise, which must not guide the rest, and stays wrapped."""
    phase = np.nan_to_num(np.angle(x)).astype(float)  # On NaN the unwrapping would never end.
    dark = np.zeros(x.shape, bool) if lit is None or not lit.any() else ~lit
    smooth = unwrapper().unwrap_phase(np.ma.array(phase, mask=dark), rng=0).data
    turns = np.round(np.median(smooth[~dark]) / (2 * np.pi))
    return np.where(dark, phase, smooth - 2 * np.pi * turns).astype(np.float32)


def write_tiff(path: Path, image: Array, pixel: Array | None) -> None:
    """`pixel` is (height, width) in metres. ImageJ reads the unit from its description."""
    import tifffile

    scale: dict[str, object] = {}
    if pixel is not None:
        unit, length = ("nm", 1e-9) if max(pixel) < 1e-7 else ("um", 1e-6)
        scale = {"resolution": (length / pixel[1], length / pixel[0]), "metadata": {"unit": unit}}
    with replacing(path) as file:
        tifffile.imwrite(file, image.astype(np.float32), imagej=True, **scale)  # type: ignore[arg-type]
