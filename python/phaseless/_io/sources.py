"""From "file:name" to an array."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from . import frame_files
from .choosing import choose
from .colour import CHANNELS
from .complaints import Refusal, explaining
from .formats import contents
from .stored import Stored, stacked
from .tiff import linked_files

Name = str | os.PathLike[str]
Source = Name | Sequence[Name]


def load(source: Source | Iterator[Name], *, decimal: str | None = None) -> NDArray[Any]:
    """Read an array as its author saw it, from NumPy, MATLAB, HDF5, image, detector or text files.

    Args:
        source: A path, or ``"path:name"`` to pick one of several arrays or a colour channel. A folder, a
            pattern such as ``"run/img_*.png"`` or a list of paths gives a stack with a frame from each file.
        decimal: The decimal mark of a text file, ``"."`` or ``","``. Only ambiguous files need it.

    Returns:
        The array. A large one is a read-only memory map, where its file holds the values as they are.

    Raises:
        ValueError: The file is damaged, incomplete, foreign or ambiguous, or `source` names no single array.
        OSError: The file cannot be opened.

    Example:
        >>> np.savez("run.npz", patterns=np.ones((6, 2)), counts=np.ones(6))
        >>> phaseless.load("run.npz:patterns").shape
        (6, 2)
    """
    # Path.glob gives its files in no particular order.
    listed = sorted(source, key=os.fspath) if isinstance(source, Iterator) else source
    return find(listed, decimal=decimal).read()


def find(source: Source, *, decimal: str | None = None, channel: str | None = None) -> Stored:
    """Like `load`, but the values stay in the file until all or part of them are read.

    `channel` is taken from colour images whose source names none.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    members, is_series = _members(source)

    def member(position: int) -> Stored:
        path, name = members[position]
        arrays = contents(path, decimal, name)
        return choose(path, arrays, name or (channel if channel and set(CHANNELS) <= arrays.keys() else ""))

    if not is_series:
        return member(0)
    paths, place = [path for path, _ in members], label(source)
    with explaining(place, "series of files"):
        if {path.name for path in paths} <= linked_files(paths[0]):
            return member(0)  # One stack in several files, each of which leads to all of it.
        frame_files.check_numbering(paths)
        if isinstance(source, list | tuple):
            frame_files.check_listed_order([split_source(each)[0] for each in source], paths)
        stack = stacked([path.name for path in paths], member)

    def fetch(index: tuple[slice, ...]) -> NDArray[Any]:
        with explaining(place, "series of files"):
            return stack.fetch(index)

    return Stored(stack.shape, fetch)


def files_of(source: Source) -> list[Path]:
    return [path for path, _ in _members(source)[0]]


def split_source(source: Name) -> tuple[Path, str]:
    """The file, folder or pattern, and the array's name ("" for none). Either may contain colons itself."""
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    if not isinstance(text, str):
        raise TypeError(f"source must be a path or a 'file:name' string, not {type(source).__name__}")
    drive = 2 if re.match(r"[A-Za-z]:[\\/]", text) else 0
    colons = [position for position in range(drive, len(text)) if text[position] == ":"]
    cuts = [len(text), *reversed(colons)]
    places = {cut: os.path.expanduser(text[:cut]) for cut in cuts}
    existing = (cut for test in (os.path.exists, frame_files.matching) for cut in cuts if test(places[cut]))
    cut = next(existing, colons[-1] if colons else len(text))
    if not places[cut]:
        raise ValueError(f"the source {text!r} names no file")
    return Path(places[cut]), text[cut + 1 :]


def _members(source: Source) -> tuple[list[tuple[Path, str]], bool]:
    """Each file with the name of its array, in order, and whether they are the frames of a stack."""
    if isinstance(source, list | tuple):
        if not source:
            raise ValueError("the list of files is empty")
        members = [split_source(each) for each in source]
        return [members[place] for place in frame_files.listed_order([path for path, _ in members])], True
    path, name = split_source(source)  # type: ignore[arg-type]
    if not path.is_dir() and (path.exists() or not glob.has_magic(str(path))):
        return [(path, name)], False
    with explaining(path, "folder"):
        paths = frame_files.in_folder(path) if path.is_dir() else frame_files.matching(str(path))
        if not paths:
            raise Refusal(
                "the folder has no files of data" if path.is_dir() else "no file matches the pattern"
            )
    # A pattern may be no more than a short way to write the name of one file.
    return [(each, name) for each in paths], path.is_dir() or len(paths) > 1


def label(source: Source) -> str:
    return f"{source[0]} and {len(source) - 1} more" if isinstance(source, list | tuple) else str(source)
