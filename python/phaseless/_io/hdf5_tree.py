"""The arrays in an HDF5 file, with the conventions of CXI, NeXus, EMD, ptypy and Eiger detectors."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .hdf5 import attribute, is_numeric, stored_dataset
from .matlab import v73_arrays
from .stored import DEFAULT, Arrays, Stored, joined

_CXI_DATA = "entry_1/data_1/data"
_EIGER_PART = re.compile(r"(.*\bdata)_(\d{6})")
_PTYPY_CHUNK = re.compile(r"chunks/(\d+)(/data)?")


def hdf5_arrays(path: Path) -> Arrays:
    """Links to one dataset give the same `Stored` under each name."""
    import h5py

    arrays: Arrays = {}
    described: dict[Any, Arrays] = {}
    signals: dict[str, str] = {}
    emd: dict[str, str] = {}
    with h5py.File(path, "r") as file:
        if any(node is not None and "MATLAB_class" in node.attrs for node in file.values()):
            return v73_arrays(path)
        for name, node in _walk(file, "", (file,)):
            if isinstance(node, h5py.Dataset):
                if node not in described:
                    described[node] = _describe(path, name, node)
                arrays |= {name + ending: stored for ending, stored in described[node].items()}
                if attribute(node, "signal") == "1":  # how NeXus used to mark it
                    signals.setdefault(name.rpartition("/")[0], name)
            elif not isinstance(node, h5py.Group):
                target = f"{node.filename}:{node.path}" if isinstance(node, h5py.ExternalLink) else node.path
                problem = f"it is a link to {target}, which is missing or cannot be opened"
                arrays[name] = Stored.unreadable(name, problem, may_be_group=True)
            elif signal := attribute(node, "signal"):
                signals[name] = f"{name}/{signal}"
            elif attribute(node, "emd_group_type") in ("array", "1") and "data" in node:
                emd[name] = f"{name}/data"
        start = _default_group(file)
    # py4DSTEM saves what it derives from a scan beside the frames.
    cubes = {group: name for group, name in emd.items() if name in arrays and len(arrays[name].shape) == 4}
    signals = (cubes or emd) | _join_ptypy_chunks(arrays) | _join_eiger_parts(arrays) | signals
    for group, name in signals.items():
        arrays.setdefault(name, Stored.unreadable(name, f"{group} names it as its signal, but it is missing"))
    if default := _default(arrays, signals, start):
        arrays[DEFAULT] = default
    return arrays | {group: arrays[name].only_on_request() for group, name in signals.items() if group}


def _walk(group: Any, prefix: str, ancestors: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Every dataset and group, and every link that leads nowhere."""
    import h5py

    for name in group:
        try:
            node = group[name]
        except (KeyError, OSError, RuntimeError):
            if isinstance(node := group.get(name, getlink=True), h5py.HardLink):
                raise
        if not isinstance(node, h5py.Datatype):
            yield prefix + name, node
        if isinstance(node, h5py.Group) and node not in ancestors:
            yield from _walk(node, f"{prefix}{name}/", (*ancestors, node))


def _describe(path: Path, name: str, dataset: Any) -> Arrays:
    """The dataset's arrays, by what they add to its name."""
    import h5py

    try:
        dtype = dataset.dtype
    except (TypeError, ValueError) as error:
        return {"": Stored.unreadable(name, f"its values have no type in NumPy: {error}")}
    if dataset.shape is None:
        return {}
    if is_numeric(dtype):
        return {"": stored_dataset(path, name, dataset)}
    if isinstance(h5py.check_vlen_dtype(dtype), np.dtype):
        return {"": Stored.unreadable(name, "its rows may differ in length; save a rectangular array")}
    fields = [field for field in dtype.names or () if is_numeric(dtype[field])]
    return {f".{field}": stored_dataset(path, name, dataset, field) for field in fields}


def _join_eiger_parts(arrays: Arrays) -> dict[str, str]:
    """Adds data_000001, data_000002, ... as one stack named data. Returns its name, by group."""
    parts: dict[str, dict[int, str]] = defaultdict(dict)
    for name in arrays:
        if (match := _EIGER_PART.fullmatch(name)) and (arrays[name].problem or len(arrays[name].shape) == 3):
            parts[match[1]][int(match[2])] = name
    for whole, names in parts.items():
        _join(arrays, whole, names, 1, f"{whole}_", 6)
    return {whole.rpartition("/")[0]: whole for whole in parts}


def _join_ptypy_chunks(arrays: Arrays) -> dict[str, str]:
    """Adds chunks/0/data, chunks/1/data, ... as one stack. A chunk may be a link to another file."""
    names = {
        int(match[1]): name
        for name, stored in arrays.items()
        if (match := _PTYPY_CHUNK.fullmatch(name)) and (stored.problem or (match[2] and stored.shape[2:]))
    }
    if not names:
        return {}
    _join(arrays, "chunks/data", names, 0, "chunks/", 1)
    return {"chunks": "chunks/data"}


def _join(arrays: Arrays, whole: str, names: dict[int, str], first: int, stem: str, digits: int) -> None:
    """The parts count from `first`, and their names are `stem` and a number of so many `digits`."""
    numbers = range(min(*names, first), max(names) + 1)
    members = {name: arrays[name] for _, name in sorted(names.items())}
    arrays |= {name: stored.only_on_request() for name, stored in members.items()}
    if len(names) < len(numbers):
        absent = next(number for number in numbers if number not in names)
        arrays.setdefault(whole, Stored.unreadable(whole, f"its part {stem}{absent:0{digits}} is missing"))
    elif problems := [f"{name}: {each.problem}" for name, each in members.items() if each.problem]:
        arrays.setdefault(whole, Stored.unreadable(whole, f"it lacks its part {problems[0]}"))
    elif len({stored.shape[1:] for stored in members.values()}) > 1:
        arrays.setdefault(whole, Stored.unreadable(whole, "its parts differ in shape; name one of them"))
    else:
        arrays.setdefault(whole, joined(list(members.values())))


def _default_group(file: Any) -> str:
    """Where NeXus's `default` attributes lead, from the root."""
    names: list[str] = []
    visited, node = [], file
    while node is not None and node not in visited and (name := attribute(node, "default")):
        visited.append(node)
        names = [name.strip("/")] if name.startswith("/") else [*names, name]
        node = node.get(name)
    return "/".join(names)


def _default(arrays: Arrays, signals: dict[str, str], start: str) -> Stored | None:
    """The array that the file itself marks as its data, if it marks just one."""
    if start and start in arrays:
        return arrays[start]
    marked = {
        arrays[name] for group, name in signals.items() if f"{group}/".startswith(f"{start}/".lstrip("/"))
    }
    if _CXI_DATA in arrays and not any(re.match(r"entry_2/|entry_1/data_2/", name) for name in arrays):
        marked = marked or {arrays[_CXI_DATA]}
    return marked.pop() if len(marked) == 1 else None
