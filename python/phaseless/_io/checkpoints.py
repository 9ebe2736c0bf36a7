"""The checkpoint file: nested plain data as an .npz without pickle. Each solve of a job has its own."""

import json
import os
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base.validation import warn
from .atomic import drafts_of, replacing

VERSION = 1
_PARTS = r"(\.(tile|rank|rings|half)-\d+)*"
_FLAGS = np.array([False, True, None])  # stored as 0, 1 and -1


@dataclass
class _Job:
    unfinished: bool = False  # a solve has been cut short
    warned: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    outlives: bool = False  # its solve, which is a part of a job that removes it
    of_command: bool = False  # nobody has asked for it, so it must not get in the way
    seed: int | None = None  # the command's, which also decides what is held out
    is_part: bool = False
    job: _Job = field(default_factory=_Job)

    @classmethod
    def of(cls, given: Any) -> "Checkpoint":
        if not isinstance(given, Checkpoint | str | os.PathLike):
            raise TypeError(f"checkpoint is of type {type(given).__name__}; it must be the path of a file")
        return given if isinstance(given, Checkpoint) else cls(Path(given).absolute())

    def part(self, kind: str, number: int) -> "Checkpoint":
        """The first takes the path itself."""
        path = self.path.with_name(f"{self.path.name}.{kind}-{number}") if number else self.path
        return replace(self, path=path, outlives=True, is_part=True)

    def files(self) -> list[Path]:
        """Those of all parts that have been saved."""
        pattern = re.escape(self.path.name) + _PARTS
        try:
            return sorted(each for each in self.path.parent.iterdir() if re.fullmatch(pattern, each.name))
        except OSError:  # a folder may be writable and yet not listed
            return [self.path] * os.path.exists(self.path)

    def read(self, entry: str) -> Any:
        """The "header" or the "state"; None if there is no file."""
        if not os.path.exists(self.path):
            return None
        try:
            if not self.path.is_file():
                raise ValueError("no file")
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                if (version := int(arrays["checkpoint_version"])) <= VERSION:
                    return _decoded(json.loads(arrays[entry].item()), arrays)
        except (ValueError, TypeError, LookupError, EOFError, RuntimeError, zipfile.BadZipFile):
            raise ValueError(
                f"{self.path} is not a checkpoint, or is damaged; move it away or choose another name"
            ) from None
        raise ValueError(
            f"{self.path} is a checkpoint of format {version}, but this phaseless reads format {VERSION}; "
            "upgrade phaseless"
        )

    def write(self, header: dict[str, Any], state: dict[str, Any]) -> None:
        arrays: dict[str, Any] = {"checkpoint_version": VERSION}
        for name, tree in ("header", header), ("state", state):
            arrays[name] = json.dumps(_encoded(tree, name, arrays))
        try:
            for draft in drafts_of(self.path):
                draft.unlink(missing_ok=True)
            with replacing(self.path) as file:
                np.savez(file, **arrays)
        except OSError as error:  # No checkpoint is worth the solve, and the last one is still whole.
            self._warn_once("write", f"the checkpoint {self.path} is not up to date: {error.strerror}")

    def reject(self, difference: str) -> None:
        found = f"the checkpoint {self.path} belongs to a solve with {difference}"
        if not self.of_command:
            raise ValueError(f"{found}; delete it to start afresh, or choose another name")
        self.path.replace(_aside(self.path))
        self._warn_once("reject", f"{found}. This one starts afresh, and keeps it as *.old until the end")

    def remove(self, with_parts: bool) -> None:
        for path in {self.path, *(self.files() if with_parts else ())}:
            for each in (path, *drafts_of(path), *[_aside(path)] * self.of_command):
                # Other ranks are at it too, and what is not ours stays.
                with suppress(OSError, ValueError):
                    if each.suffix == ".part" or Checkpoint(each).read("header"):
                        each.resolve().unlink()

    def _warn_once(self, kind: str, text: str) -> None:
        if kind not in self.job.warned:
            self.job.warned.add(kind)
            warn(text)


def _aside(path: Path) -> Path:
    return path.with_name(f"{path.name}.old")


def _encoded(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """As JSON, where an object with one key that starts with $ stands for what JSON lacks."""
    if isinstance(value, dict):
        return {key: _encoded(each, f"{name}.{key}", arrays) for key, each in value.items()}
    if isinstance(value, slice):
        return {"$slice": _encoded([value.start, value.stop, value.step], name, arrays)}
    if isinstance(value, list | tuple):
        items = [_encoded(each, f"{name}.{k}", arrays) for k, each in enumerate(value)]
        return items if isinstance(value, list) else {"$tuple": items}
    if isinstance(value, np.ndarray):
        flags = value.dtype.hasobject
        arrays[name] = np.nan_to_num(value.astype(float), nan=-1).astype(np.int8) if flags else value
        return {"$flags" if flags else "$array": name}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: Any) -> Any:
    match value:
        case {"$array": name}:
            return arrays[name]
        case {"$flags": name}:
            return _FLAGS[arrays[name]]
        case {"$slice": ends}:
            return slice(*ends)
        case {"$tuple": items}:
            return tuple(_decoded(items, arrays))
        case dict():
            return {key: _decoded(each, arrays) for key, each in value.items()}
        case list():
            return [_decoded(each, arrays) for each in value]
    return value
