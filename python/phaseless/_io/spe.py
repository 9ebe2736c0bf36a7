"""Princeton Instruments' SPE files, of WinSpec and LightField. imageio reads the header."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .complaints import Refusal, doubt, required_module
from .raw import frame_axis, mapped_frames
from .stored import DEFAULT, Arrays, byte_count

_HEADER_BYTES = 4100
_TYPE_AT, _UNREAD_TYPES = 108, (5, 6)


def spe_arrays(path: Path) -> Arrays:
    """Several regions of the sensor are numbered."""
    imageio, size = required_module("imageio.v3", "an SPE file"), path.stat().st_size
    if size >= _HEADER_BYTES and np.fromfile(path, "<i2", 1, offset=_TYPE_AT)[0] in _UNREAD_TYPES:
        raise Refusal("it is an SPE file of bytes or doubles, which imageio does not read; export it as TIFF")
    with path.open("rb") as file, imageio.imopen(file, "r", plugin="SPE", check_filesize=False) as spe:
        properties, notes = spe.properties(index=...), spe.metadata(char_encoding="latin1", sdt_control=False)
    (count, *shape), dtype = properties.shape, properties.dtype.newbyteorder("<")
    regions, stride = [(int(shape[0]), int(shape[1]))], byte_count(shape, dtype)
    # imageio's own reading would take the time stamps that LightField puts between frames for pixels.
    if "__xml" in notes:
        size -= len(notes["__xml"])
        count, stride, regions = _layout(notes["__xml"])
    elif len(notes["ROIs"]) > 1:
        doubt(f"its {len(notes['ROIs'])} regions of the sensor were read as one image; cut them apart")
    held = (size - _HEADER_BYTES) // max(stride, 1)
    if held < count:
        raise Refusal(f"it is a truncated SPE file: it holds {held:,} of its {count:,} frames")
    if held > count:
        doubt("it is longer than its header says, so frames at its end may have been left out")
    arrays, start = {}, 0
    for number, region in enumerate(regions):
        name = str(number) if regions[1:] else DEFAULT
        arrays[name] = mapped_frames(
            path, frame_axis(int(count)), region, dtype, stride=stride, start=start, offset=_HEADER_BYTES
        )
        start += byte_count(region, dtype)
    return arrays


def _layout(footer: bytes) -> tuple[int, int, list[tuple[int, int]]]:
    """The number of frames, the bytes from each to the next, and the shapes of the regions in one."""
    frame: Any = ElementTree.fromstring(footer).find("{*}DataFormat/{*}DataBlock")
    regions = [(int(region.attrib["height"]), int(region.attrib["width"])) for region in frame]
    return int(frame.attrib["count"]), int(frame.attrib["stride"]), regions
