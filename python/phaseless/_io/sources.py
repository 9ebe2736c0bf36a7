"""From "file:name" to an array: recognise the format by content, and pick the variable."""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from .hdf5 import hdf5_arrays
from .matlab import matlab_arrays
from .npy import npy_arrays, npz_arrays
from .stored import Index, Refusal, Stored
from .text import text_arrays
from .tiff import tiff_arrays

Source = str | os.PathLike[str]
Reader = Callable[[Path], dict[str, Stored]]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code; save the array with numpy.save",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed; unpack it first",
    rb"\x89PNG|\xff\xd8\xff|GIF8": "a PNG, JPEG or GIF picture; save it as TIFF",
    rb"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    rb"%PDF": "a PDF document",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    rb"# Created by Octave": "in Octave's text format; save it with save -v7",
}
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".cxi", ".nxs", ".tif", ".tiff")
_MOST_LISTED = 20


def load(source: Source, *, decimal: str | None = None) -> NDArray[Any]:
    """Read an array as its author saw it, from NumPy, MATLAB, HDF5, CXI, TIFF or text files.

    Args:
        source: A path, or ``"path:name"`` to pick one of several arrays in the file.
        decimal: The decimal mark of a text file, ``"."`` or ``","``. Only ambiguous files need it.

    Returns:
        The array. A large one in a .npy or uncompressed HDF5 file is a read-only memory map.

    Raises:
        ValueError: The file is damaged, foreign or ambiguous, or `source` names no single array in it.
        OSError: The file cannot be opened.
    """
    return find(source, decimal=decimal).read()


def find(source: Source, *, decimal: str | None = None) -> Stored:
    """Like `load`, but the values stay in the file until all or part of them are read."""
    path, name = split_source(source)
    return _choose(path, contents(path, decimal), name)


def split_source(source: Source) -> tuple[Path, str]:
    """The file and the variable's name ("" for none). Either may contain colons itself."""
    text = os.fspath(source) if isinstance(source, os.PathLike) else source
    if not isinstance(text, str):
        raise TypeError(f"source must be a path or a 'file:name' string, not {type(source).__name__}")
    drive = 2 if re.match(r"[A-Za-z]:[\\/]", text) else 0
    colons = [position for position in range(drive, len(text)) if text[position] == ":"]
    cuts = [len(text), *reversed(colons)]
    existing = (cut for cut in cuts if os.path.isfile(os.path.expanduser(text[:cut])))
    cut = next(existing, colons[-1] if colons else len(text))
    return Path(os.path.expanduser(text[:cut])), text[cut + 1 :]


def contents(path: Path, decimal: str | None = None) -> dict[str, Stored]:
    """Every numeric array in the file, by name."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot read {path}: it is a folder, pipe or device; a file is needed")
    with path.open("rb") as file:
        head = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    with _explaining(path, "file"):
        kind, reader = _recognise(head, path.suffix.lower(), decimal)
    with _explaining(path, kind):
        arrays = reader(path)

    def explained(stored: Stored, index: Index) -> NDArray[Any]:
        with _explaining(path, kind):
            return stored.fetch(index)

    guarded = {stored: Stored(stored.shape, partial(explained, stored)) for stored in arrays.values()}
    return {name: guarded[stored] for name, stored in arrays.items()}


def _recognise(head: bytes, suffix: str, decimal: str | None) -> tuple[str, Reader]:
    if not head:
        raise Refusal("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return ".npy file", npy_arrays
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return ".npz file", npz_arrays
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return "TIFF file", tiff_arrays
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS) or head.startswith(b"MATLAB 7.3 MAT"):
        return "HDF5 file", hdf5_arrays
    for signature, what in _FOREIGN.items():
        if re.match(signature, head):
            raise Refusal(f"it is {what}")
    # MATLAB v4 has no signature, and `save -ascii` writes text under the same suffix.
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or (suffix == ".mat" and b"\0" in head[:4]):
        return "MATLAB file", matlab_arrays
    if suffix in _BINARY_SUFFIXES and (suffix != ".mat" or head.startswith(b"MATLAB")):
        raise Refusal(f"it does not begin as a {suffix} file does: it is truncated, damaged or misnamed")
    return "text file", partial(text_arrays, decimal=decimal)


@contextmanager
def _explaining(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise ValueError(f"cannot read {path}: {refusal}") from None
    except MemoryError as error:
        raise ValueError(f"cannot read {path}: it claims more values than memory holds") from error
    except (ImportError, PermissionError, BlockingIOError):
        raise
    except Exception as error:  # The format libraries raise a dozen types on damaged input.
        raise ValueError(f"cannot read {path}: it is a truncated or damaged {kind} ({error})") from error


def _choose(path: Path, arrays: dict[str, Stored], name: str) -> Stored:
    if not arrays:
        raise ValueError(f"{path} holds no array of numbers")
    if name.lstrip("/") in arrays:
        return arrays[name.lstrip("/")]
    if name:
        ending = _parts(name)
        matches = {key: stored for key, stored in arrays.items() if _parts(key)[-len(ending) :] == ending}
    else:
        # Single numbers beside the data are its metadata.
        matches = {key: stored for key, stored in arrays.items() if math.prod(stored.shape) != 1} or arrays
    if len(set(matches.values())) == 1:
        return next(iter(matches.values()))
    if list(arrays) == [""]:
        raise ValueError(f"{path} holds one array, which has no name; leave out ':{name}'")
    listed = matches or arrays
    listing = ", ".join(f"{key} {stored.shape}" for key, stored in list(listed.items())[:_MOST_LISTED])
    if len(listed) > _MOST_LISTED:
        listing += f" and {len(listed) - _MOST_LISTED} more"
    problem = "holds several arrays" if matches else f"has no array of numbers named {name!r}; it holds"
    raise ValueError(f"{path} {problem}: {listing}. Name one, as in {path}:{next(iter(listed))}")


def _parts(name: str) -> list[str]:
    return re.split(r"[/.]", name.lstrip("/"))
