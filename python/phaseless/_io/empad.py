"""The EMPAD detector's .raw files. Their shape is in an .xml file, and in their name."""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree

from .complaints import Refusal
from .raw import frame_axis, mapped_frames
from .stored import DEFAULT, Arrays

_FRAME = (128, 128)
_STRIDE = 130 * 128 * 4  # Two rows of metadata follow each frame.
_SHAPE_IN_NAME = re.compile(r"_x(\d+)(?:_y(\d+))?$")


def xml_arrays(path: Path) -> Arrays:
    root = ElementTree.parse(path).getroot()
    if root.findtext("sensor/type") == "EMPAD2":
        raise Refusal("it is from an EMPAD2; have its maker's software calibrate the frames and export them")
    if (entry := root.find("raw_file[@filename]")) is None:
        raise Refusal("it is an XML file, but not an EMPAD detector's; save its numbers as CSV")
    # The folder in the name is that of the microscope's computer.
    raw = path.with_name(PureWindowsPath(entry.attrib["filename"]).name)
    if not raw.is_file():
        raise Refusal(f"its frames are kept in {raw.name}, which is missing; put that file beside this one")
    return _frames(raw, _scans_in_xml(root) + _scans_in_name(raw))


def raw_arrays(path: Path) -> Arrays:
    if not (scans := _scans_in_name(path)):
        raise Refusal(
            "it is a raw file, which does not tell its shape or type; read it with numpy.fromfile and save "
            "it as .npy. For an EMPAD detector, give the .xml file, or a name such as scan_x64_y64.raw"
        )
    return _frames(path, scans)


def _scans_in_xml(root: Any) -> list[tuple[int, ...]]:
    """The likeliest first. Some files were recorded with the settings that they give for searching."""
    counts = [(root.findtext(tag),) for tag in ("count", "scan_parameters/series_count")]
    rasters = [
        tuple(root.findtext(f"{tag}{axis}") for axis in "yx")
        for tag in (
            "pix_",
            "scan_parameters[@mode='acquire']/scan_resolution_",
            "scan_parameters[@mode='search']/scan_resolution_",
        )
    ]
    is_series = root.findtext("type") == "series" or counts[1][0]
    return [tuple(map(int, scan)) for scan in (counts if is_series else rasters) if all(scan)]


def _scans_in_name(path: Path) -> list[tuple[int, ...]]:
    match = _SHAPE_IN_NAME.search(path.stem)
    return [tuple(int(side) for side in match.groups()[::-1] if side)] if match else []


def _frames(path: Path, scans: list[tuple[int, ...]]) -> Arrays:
    if not scans:
        raise Refusal("it is an EMPAD detector's file, but does not give the number of frames")
    size = path.stat().st_size
    scan = next((each for each in scans if math.prod(each) * _STRIDE == size), None)
    if scan is None:
        raise Refusal(
            f"{path.name} has {size:,} bytes, but {' x '.join(map(str, scans[0]))} frames of an EMPAD "
            f"take {math.prod(scans[0]) * _STRIDE:,}: it is truncated, or from another detector"
        )
    scan = scan if scan[1:] else frame_axis(scan[0])
    return {DEFAULT: mapped_frames(path, scan, _FRAME, "<f4", stride=_STRIDE)}
