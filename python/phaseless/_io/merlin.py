"""The Merlin detector's .mib files, in which each frame follows a line of text, and their .hdr file."""

import glob
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal, doubt
from .raw import frame_axis, mapped_frames
from .stored import DEFAULT, Arrays, Index, Stored, check_memory, joined, selected_shape

_FRAME_HEADER = re.compile(rb"MQ1,(\d+),(\d+),(\d+),(\d+),(\d+),([UR]\d\d), *(\w+),")
_COUNTER_DEPTH = re.compile(rb"MQ1A,[^,]*,[^,]*,(\d+)")
_TYPES = {"U01": "u1", "U08": "u1", "U16": ">u2", "U32": ">u4", "U64": ">u8"}
_RAW_BITS = {1: 1, 6: 8, 12: 16, 24: 16}  # counter depth: bits for each value in the file


class _Part(NamedTuple):
    number: int  # of its first frame in the acquisition
    frames: Stored


def mib_arrays(path: Path) -> Arrays:
    frames, notes = _part(path).frames, path.with_suffix(".hdr")
    if notes.is_file() and notes != path:
        _is_whole(frames.shape[0], _settings(notes))
    return {DEFAULT: _as_image_or_stack(frames)}


def hdr_arrays(path: Path) -> Arrays:
    """The acquisition's frames from all its files; as a raster if it has one."""
    files = [path.with_suffix(".mib")]
    if not files[0].is_file():
        alike = path.parent.glob(f"{glob.escape(path.stem)}*.mib")
        files = [file for file in alike if re.fullmatch(r"_?\d+", file.stem.removeprefix(path.stem))]
    if not files:
        raise Refusal(f"it is a Merlin header, whose frames are missing; put {path.stem}.mib beside it")
    parts = sorted(map(_part, files), key=lambda part: part.number)
    number = parts[0].number
    for part in parts:
        if part.number != number or part.frames.shape[1:] != parts[0].frames.shape[1:]:
            raise Refusal(f"its .mib files are not one whole acquisition: they break at frame {number:,}")
        number += part.frames.shape[0]
    frames = joined([part.frames for part in parts]) if parts[1:] else parts[0].frames
    count, settings = frames.shape[0], _settings(path)
    width = settings.get("ScanX") or settings.get("Frames per Trigger", 1)
    if _is_whole(count, settings) and 1 < width < count and count % width == 0:
        return {DEFAULT: _as_raster(frames, width)}
    return {DEFAULT: _as_image_or_stack(frames)}


def _settings(path: Path) -> dict[str, int]:
    found = re.findall(r"(?m)^([\w ]+?)(?: \(Number\))?:\s*(\d+)\s*$", path.read_text("latin1"))
    return {name: int(value) for name, value in found}


def _is_whole(count: int, settings: dict[str, int]) -> bool:
    promised = settings.get("Frames in Acquisition") or count  # 0 stands for "until it is stopped"
    if promised != count:
        doubt(f"it has {count:,} frames, but the .hdr file promises {promised:,}; was it broken off?")
    return promised == count


def _as_image_or_stack(frames: Stored) -> Stored:
    return frames if frame_axis(frames.shape[0]) else frames.with_axes([1, 2])


def _as_raster(frames: Stored, width: int) -> Stored:
    shape = (frames.shape[0] // width, width, *frames.shape[1:])

    def fetch(index: Index) -> NDArray[Any]:
        rows = range(shape[0])[index[0]]
        values = frames.fetch((slice(rows.start * width, rows.stop * width), *index[2:]))
        return values.reshape(len(values) // width, width, *values.shape[1:])[:: rows.step, index[1]]

    return Stored(shape, fetch)


def _part(path: Path) -> _Part:
    with path.open("rb") as file:
        head = file.read(4096)
        if not (header := _FRAME_HEADER.match(head)):
            raise Refusal(f"{path.name} is truncated or damaged: it lacks the header of a Merlin frame")
        number, start, chips, width, height = map(int, header.groups()[:5])
        kind, layout = header[6].decode(), header[7].decode()
        depth = int(found[1]) if (found := _COUNTER_DEPTH.search(head[:start])) else 0
        is_known = depth in _RAW_BITS and (chips == 1 or (chips == 4 and "2x2" in layout and depth < 24))
        if kind not in _TYPES and not (kind == "R64" and is_known):
            raise Refusal(
                f"it is a Merlin file of a kind that is not read ({kind}, {chips} chips as {layout}, counter "
                f"depth {depth or 'unknown'}); record it as binary instead of raw binary"
            )
        bits = _RAW_BITS[depth] if kind == "R64" else 8 * np.dtype(_TYPES[kind]).itemsize
        stride = start + width * height * bits // 8
        count, rest = divmod(path.stat().st_size, stride)
        file.seek(max(count - 1, 0) * stride)
        last = _FRAME_HEADER.match(file.read(100))
    if rest or not last or last.groups()[1:] != header.groups()[1:]:
        raise Refusal(
            f"{path.name} is a truncated or damaged Merlin file: it does not end with a whole frame"
        )
    if (lost := int(last[1]) - number + 1 - count) > 0:
        doubt(f"by their numbers, {lost:,} of its frames were lost, so the later ones are out of place")
    if kind != "R64":
        frames = mapped_frames(path, (count,), (height, width), _TYPES[kind], start=start, stride=stride)
        return _Part(number, frames)
    words = mapped_frames(path, (count,), (height, width * bits // 64), ">u8", start=start, stride=stride)
    shape = (2 * height, width // 2) if chips == 4 else (height, width // 2 if depth == 24 else width)
    return _Part(number, _unscrambled(words, depth, chips, shape))


def _unscrambled(words: Stored, depth: int, chips: int, shape: tuple[int, int]) -> Stored:
    """Raw frames are words of 64 bits, each with its first pixel in the lowest ones."""
    dtype = {12: np.uint16, 24: np.uint32}.get(depth, np.uint8)

    def frame(stored: NDArray[Any]) -> NDArray[Any]:
        values = stored.astype("<u8").view("<u2" if depth > 6 else "u1")
        values = np.unpackbits(values, axis=1, bitorder="little") if depth == 1 else values
        if depth == 24:
            high, low = values.reshape(2, *shape).astype(dtype)
            return high << 12 | low
        if chips == 4:  # The lower two are mounted upside down.
            fourth, third, second, first = np.hsplit(values, 4)
            return np.block([[first, second], [third[::-1, ::-1], fourth[::-1, ::-1]]])
        return values

    def fetch(index: Index) -> NDArray[Any]:
        wanted = selected_shape((words.shape[0], *shape), index)
        check_memory(wanted, dtype)
        stack = np.empty(wanted, dtype)
        for place, stored in enumerate(words.read(index[:1])):
            stack[place] = frame(stored)[index[1:]]
        return stack

    return Stored((words.shape[0], *shape), fetch)
