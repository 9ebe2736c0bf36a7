"""Scans whose files hold their geometry: a reader for each maker's layout, over one `Description`."""

import math
import os
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.validation import check_number
from .. import corrections
from ..choosing import choose
from ..formats import contents
from ..sources import Name, split_source
from ..stored import Stored
from . import cxi, fold_slice, nexus, ptylab, ptypy, py4dstem
from .description import Description
from .entries import Entries
from .stacks import as_stack

MAKERS = "CXI, NXptycho, PtyLab, ptypy, py4DSTEM or fold_slice"
_READERS = (cxi.read, ptylab.read, ptypy.read, py4dstem.read, fold_slice.read, nexus.read)


@dataclass(frozen=True)
class CxiScan:
    """What `read` returns.

    Attributes:
        positions: (row, column) of the probe, in the object's pixels.
        pixel_size: (height, width) of such a pixel, in metres.
        mask: True for good pixels, from the file's mask and from pixels that always hold a gap code. None if
            there is neither.
        transfer: For `Ptychography.blind` in the near field. Else None, and the frames are `centered`.

    Example:
        >>> scan = phaseless.scans.read("scan.cxi")
        >>> A = phaseless.operators.Ptychography.blind(scan.frames.shape[1:], scan.positions, centered=True)
        >>> A.output_shape == scan.frames.shape
        True
    """

    positions: Array
    pixel_size: tuple[float, float]
    mask: Array | None
    _stored: Stored
    transfer: Array | None = field(default=None, kw_only=True)

    @property
    def frames(self) -> Array:
        """Intensities, less the file's dark frame and over its flat field. They are read anew at each use.
        Large ones that need no correction and are not compressed are a memory map."""
        return self._stored.read()


def read(
    path: str | os.PathLike[str], *, wavelength: float | None = None, focus_distance: float | None = None
) -> CxiScan:
    """A ptychographic scan from a file of CXI, NXptycho, PtyLab, ptypy, py4DSTEM or fold_slice.

    Args:
        path: The file.
        wavelength: In metres, where the file has none, or a wrong one.
        focus_distance: For the near field, in metres from the beam's focus to the sample; inf for a plane
            wave.

    Returns:
        A `CxiScan`.

    Raises:
        ValueError: The file lacks a part of the geometry, which the message names.

    Example:
        >>> scan = phaseless.scans.read("scan.cxi")
        >>> scan.frames.shape, scan.positions.shape
        ((4, 16, 16), (4, 2))
    """
    split_source(path)[0].open("rb").close()
    if (scan := describe(path)) is None:
        raise ValueError(f"{path} is not an HDF5 file in the layout of {MAKERS}; phaseless.load reads arrays")
    if wavelength is not None:
        check_number("wavelength", wavelength)
        scan.wavelength = wavelength
    if focus_distance is not None:
        if not abs(focus_distance) > 0:
            raise ValueError(f"focus_distance is {focus_distance}; it must be a length other than 0, or inf")
        scan.focus_distance = focus_distance
    positions = scan.need("positions")
    scan = stacked(scan, len(positions), f"the geometry in {path}")
    pixel, good = scan.object_pixel(), corrections.gaps(scan.frames)[1]
    frames, responds = corrections.corrected(scan.frames, scan.get("dark"), flat_field(scan))
    good = corrections.both(corrections.both(scan.get("good"), good), responds)
    transfer = scan.transfer(frames.shape[1:], pixel)
    height, width = map(float, abs(pixel))
    return CxiScan(positions / pixel, (height, width), good, frames, transfer=transfer)


def read_cxi(path: str | os.PathLike[str]) -> CxiScan:
    """`read`, by its first name.

    Args:
        path: The file.

    Returns:
        A `CxiScan`.

    Example:
        >>> phaseless.scans.read_cxi("scan.cxi").frames.shape
        (4, 16, 16)
    """
    return read(path)


def describe(source: Name) -> Description | None:
    """None unless the file has one of the layouts. What it says holds for its own frames only, so
    FILE:NAME must name those.
    """
    import h5py

    path, name = split_source(source)
    if not path.is_file() or not h5py.is_hdf5(path):
        return None
    arrays = contents(path, wanted=name)
    named = choose(path, arrays, name) if name else None
    with h5py.File(path, "r") as root:
        try:
            scan = next(filter(None, (reader(Entries(path, arrays, root)) for reader in _READERS)), None)
        except ValueError:
            if named is None:
                raise
            return None
    return scan if scan is None or named is None or named == (scan.entry or scan.frames) else None


def stacked(scan: Description, count: int, what: str) -> Description:
    """With frames of shape (count, height, width), and a mask and images that suit them."""
    own, scan = scan.frames.shape, replace(scan, frames=as_stack(scan.frames, count, what))
    shape = scan.frames.shape[1:]
    for name, words in ("good", "mask"), ("dark", "dark frame"), ("white", "white frame"):
        image = getattr(scan, name)
        if image is None or not math.prod(image.shape):
            setattr(scan, name, None)
        elif image.shape[-2:] != shape or (name == "good" and image.size not in map(math.prod, (own, shape))):
            scan.faults[name] = f"the frames have shape {own}, but the file's {words} has {image.shape}"
            setattr(scan, name, None)
        elif name == "good":
            scan.good = image.reshape(shape if image.size == math.prod(shape) else (-1, *shape))
        elif len(image.shape) == 4:
            setattr(scan, name, as_stack(image, math.prod(image.shape[:2]), what))
    return scan


def flat_field(scan: Description) -> Stored | None:
    """CXI's white frame is any image without the object: even light, or the beam itself. Only the first
    shows the pixels' gains; a division by the second would ruin the frames."""
    if scan.get("white") is None:
        return None
    light = corrections.relative_response(*(corrections.mean_frame(each) for each in (scan.white, scan.dark)))
    good = scan.good if scan.good is not None and scan.good.ndim == 2 else True
    light = np.where(good, np.nan_to_num(light), np.nan)
    if scan.focus_distance is None and np.nansum(light[light > 3 * np.nanmedian(light)]) < 0.05 * np.nansum(
        light
    ):
        return scan.white
    warnings.warn(
        "the file's data_white seems to show the beam itself, which the probe accounts for, so the frames "
        "are not divided by it; if it is a flat field, give it as --flat FILE:data_white",
        stacklevel=3,
    )
    return None
