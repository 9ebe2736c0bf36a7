"""Writing a file so that it is never seen half written."""

import glob
import os
import secrets
import shutil
import tempfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_destination(path: Path, suffixes: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Refuse now what would fail, or do harm, once the work is done."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")
    if path.exists():
        if not path.is_file():
            raise ValueError(f"cannot write {path}: it exists and is not a file")
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise ValueError(f"cannot write {path}: it is one of the inputs; choose another name")
        if not os.access(path, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: folder {path.parent}: {error.strerror}") from error


def _draft_prefix(target: Path) -> str:
    return f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}"


def drafts_of(path: Path) -> list[Path]:
    """What killed processes have left of their attempts to write it."""
    target = path.resolve()
    return list(target.parent.glob(f"{glob.escape(_draft_prefix(target))}*.part"))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` once it is complete and on the disk."""
    target = path.resolve()
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(4)}.part")
    try:
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write it: {error.strerror or error}", str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
