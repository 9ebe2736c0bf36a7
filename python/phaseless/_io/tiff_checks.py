"""Whether a TIFF file has all its pixels. tifffile returns what it can save, with zeros for the rest."""

import html
import math
import re
import struct
from pathlib import Path
from typing import Any

from .complaints import Refusal, doubt


def check_complete(file: Any) -> None:
    _check_chain(file)
    for series in file.series:
        _check_pages(file, series)
    _check_promises(file)


def ome_files(file: Any) -> list[str]:
    """The names of the files that an OME-TIFF says its images are in."""
    return [html.unescape(name) for name in re.findall(r'FileName="([^"]*)"', file.ome_metadata or "")]


def _damaged(reason: str) -> Refusal:
    return Refusal(f"it is a truncated or damaged TIFF file: {reason}")


def _check_chain(file: Any) -> None:
    """Each image points to the next, and the last to 0."""
    if not (count := len(file.pages)):
        raise _damaged("it has no image")
    handle, form = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    pointer = handle.read(form.offsetsize)
    if len(pointer) < form.offsetsize or struct.unpack(form.offsetformat, pointer)[0]:
        raise _damaged(f"it breaks off after image {count:,}")


def _check_pages(file: Any, series: Any) -> None:
    if series.dataoffset is not None:  # in one piece
        if series.dataoffset + series.nbytes > series.keyframe.parent.filehandle.size:
            raise _damaged("its images end beyond its last byte")
        return
    pages = list(series)
    if absent := sum(page is None for page in pages):
        lost = [name for name in ome_files(file) if not Path(file.filehandle.dirname, name).exists()]
        mend = f"; put {lost[0]} beside it" if lost else ", as after an acquisition that was broken off"
        raise Refusal(f"{absent:,} of its {len(pages):,} images are missing{mend}")
    for number, page in enumerate(pages, 1):
        pieces = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if (
            len(pieces) < math.prod(page.keyframe.chunked)
            or max(map(sum, pieces)) > page.parent.filehandle.size
        ):
            raise _damaged(f"part of image {number:,} is missing")
        if not all(map(all, pieces)):
            doubt(
                "parts of its images were never written, and were read as zeros; leave them out with a mask"
            )


def _check_promises(file: Any) -> None:
    """A file that falls short of its description is read by tifffile as if it had none."""
    held = sum(series.size for series in file.series) // max(file.pages.first.size, 1)
    promised = 0
    if file.is_imagej:
        promised = (file.imagej_metadata or {}).get("images", 0)
    elif file.is_shaped and (shape := re.search(r"shape\W+([\d, ]+)", file.pages.first.shaped_description)):
        promised = math.prod(map(int, re.findall(r"\d+", shape[1]))) // max(file.pages.first.size, 1)
    if isinstance(promised, int) and held < promised:
        raise Refusal(
            f"its description promises {promised:,} images, but it holds {held:,}: it is truncated, or was "
            "cut from a stack and needs saving anew"
        )
    planned = (file.micromanager_metadata or {}).get("Summary", {}) if file.is_micromanager else {}
    counts = [planned.get(axis) or 1 for axis in ("Frames", "Slices", "Channels", "Positions")]
    if all(isinstance(count, int) for count in counts) and 1 < held < math.prod(counts):
        doubt(f"it holds {held:,} of the {math.prod(counts):,} images that were planned; is a file missing?")
