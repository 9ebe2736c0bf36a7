"""One file per frame: which files belong to the stack, and in what order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from .complaints import Refusal, doubt
from .formats import ARRAY_SUFFIXES, DETECTOR_SUFFIXES, IMAGE_SUFFIXES, contents
from .tiff import linked_files

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
_WHOLE = re.compile(r"([-+]?)(\d+)")
_DECIMAL = re.compile(r"([-+]?)(\d+(?:\.\d+)?)")


def matching(pattern: str) -> list[Path]:
    if not glob.has_magic(pattern):
        return []
    # Brackets are more often part of a folder's name than of a pattern.
    names = glob.glob(pattern.replace("[", "[[]")) or glob.glob(pattern)
    return _sorted([Path(name) for name in names if not os.path.isdir(name)])


def in_folder(folder: Path) -> list[Path]:
    """The frames, without the notes and thumbnails beside them. Other data beside them is refused."""
    files = [path for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir()]
    detected, *kinds = [
        [path for path in files if path.suffix.lower() in suffixes]
        for suffixes in ((*DETECTOR_SUFFIXES, ".raw"), IMAGE_SUFFIXES, ARRAY_SUFFIXES, _TEXT_SUFFIXES)
    ]
    # One preview beside a series of arrays is not the stack.
    frames = max(kinds, key=lambda kind: min(len(kind), 2))
    # Beside a detector's files, text is their log; but images and arrays may have been made from them.
    if len(detected) > len(frames) or (frames is kinds[-1] and len(detected) >= min(len(frames), 2)):
        frames = detected
    elif len(detected) > 1:
        doubt(
            f"its {frames[0].suffix} files were read; for the others, use the pattern *{detected[0].suffix}"
        )
    if files and not frames:
        largest = max(files, key=lambda path: path.stat().st_size)
        contents(largest)  # If its format is foreign, this names it.
        raise Refusal(f"its files are not named as frames are; use a pattern, such as *{largest.suffix}")
    frames = _sorted(frames)
    if frames and {path.name for path in frames} <= linked_files(frames[0]):
        return frames
    series = Counter(series_of(path) for path in frames).most_common()
    if len(series) > 1 and (series[0][1] > 1 or len({path.suffix.lower() for path in frames}) > 1):
        listing = ", ".join(f"{pattern} ({count})" for pattern, count in series[:8])
        raise Refusal(
            f"the folder holds several series of files: {listing}; pick one with a pattern in quotes, "
            f"such as '{folder / series[0][0]}'"
        )
    return frames


def series_of(path: Path) -> str:
    """The pattern that the file shares with the others of its series."""
    return re.sub(r"(?:[-+]?\d+(?:\.\d+)?)+", "*", path.stem) + path.suffix.lower()


def listed_order(paths: Sequence[Path]) -> list[int]:
    """A numbered series goes by its numbers, since a shell lists 10 before 2. Other files stay as listed."""
    if len({series_of(path) for path in paths}) > 1 and not _as_a_shell_lists(paths):
        return list(range(len(paths)))
    return sorted(range(len(paths)), key=_keys(paths).__getitem__)


def check_listed_order(listed: Sequence[Path], taken: Sequence[Path]) -> None:
    if listed != taken and not _as_a_shell_lists(listed):
        doubt("the files were taken in the order of their numbers, not as listed")


def check_numbering(paths: Sequence[Path]) -> None:
    """A lost file would shift every later frame against its row of A."""
    series = Counter(map(series_of, paths))
    if len(series) > 1 and max(series.values()) > 1:
        odd = min(paths, key=lambda path: series[series_of(path)])
        doubt(f"{odd.name} is not named like the other files, yet it was taken as a frame; is it one?")
        return
    numbers = [key[1:-1:2] for key in _keys(paths)]
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(varying) != 1 or len(series) > 1:
        return
    steps = [round(float(after) - float(before), 9) for before, after in pairwise(varying[0])]
    usual = min(steps)
    if 2 * steps.count(usual) >= len(steps) and max(steps) > usual:
        gap = next(place for place, step in enumerate(steps) if step > usual)
        doubt(
            f"the numbering jumps from {paths[gap].name} to {paths[gap + 1].name}; if a frame is missing, "
            "restore its file, or leave its row out of A"
        )


def _as_a_shell_lists(paths: Sequence[Path]) -> bool:
    """Alphabetical; in most locales without regard to case and punctuation."""
    names = [str(path) for path in paths]
    folded = [re.sub(r"[\W_]", "", name).casefold() for name in names]
    return names == sorted(names) or folded == sorted(folded)


def _sorted(paths: list[Path]) -> list[Path]:
    return [path for _, path in sorted(zip(_keys(paths), paths, strict=True))]


def _keys(paths: Sequence[Path]) -> list[tuple[str | float, ...]]:
    """Text and numbers in turn: 2 comes before 10, -1 before 0, and 0.25 before 0.5."""
    keys = _split(paths, _DECIMAL)
    # 1.1 and 1.10 are counters, not one number twice.
    return keys if len(set(keys)) == len(set(paths)) else _split(paths, _WHOLE)


def _split(paths: Sequence[Path], number: re.Pattern[str]) -> list[tuple[str | float, ...]]:
    pieces = [number.split(str(path).casefold()) for path in paths]
    # A dash that every name has in the same place only separates.
    signed = {place for each in pieces for place in range(1, len(each), 3) if each[place] != "-"}
    keys = []
    for each in pieces:
        key: list[str | float] = [each[0]]
        for place in range(1, len(each), 3):
            digits = each[place] * (place in signed) + each[place + 1]
            key += [float(digits) if "." in digits else int(digits), each[place + 2]]
        keys.append(tuple(key))
    return keys
