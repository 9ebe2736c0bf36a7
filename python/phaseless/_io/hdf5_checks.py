"""Whether all values of an HDF5 dataset can be had. HDF5 gives a fill value for any that cannot."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import optional_module
from .complaints import Refusal, doubt, missing_package

_DEEPEST_NESTING = 8


def opened_dataset(file: Any, key: Any) -> Any:
    """Values kept in raw files are looked for beside the HDF5 file first; HDF5 itself only tries the
    working folder."""
    import h5py

    dataset = file[key]
    if not dataset.external:
        return dataset
    folder, name = Path(dataset.file.filename).parent, key if isinstance(key, str) else dataset.name
    beside = all((folder / raw).exists() for raw, _, _ in dataset.external)
    position = 0
    for raw, offset, size in dataset.external:
        needed, found = min(size, dataset.nbytes - position), folder / raw if beside else Path(raw)
        if needed > 0 and (not found.is_file() or found.stat().st_size < offset + needed):
            raise Refusal(f"the values of {name} are kept in {raw}, which is missing or truncated")
        position += needed
    if not beside:
        return dataset
    dataset.id.close()  # HDF5 will not open it a second time with other settings.
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(b"${ORIGIN}")
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))


def check_complete(dataset: Any, depth: int = 0) -> None:
    if dataset.is_virtual:
        share = _check_sources(dataset, depth)
    else:
        _check_filters(dataset)
        share = _written_share(dataset)
    fill = np.asarray(dataset.fillvalue) if share < 1 else None
    if fill is not None and not (fill.dtype.kind in "fc" and np.isnan(fill)):
        doubt(
            f"{100 * (1 - share):.3g}% of {dataset.name} was never written, and reads as {fill}; unless that "
            "is meant, leave those values out with a mask"
        )


def _written_share(dataset: Any) -> float:
    if not dataset.size or dataset.external:
        return 1
    if dataset.chunks is None:
        return float(dataset.id.get_storage_size() > 0)
    chunks = math.prod(-(-length // each) for length, each in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() / chunks


def _check_filters(dataset: Any) -> None:
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        # Importing hdf5plugin registers its filters.
        if not h5z.filter_avail(code) and not optional_module("hdf5plugin"):
            raise missing_package("hdf5plugin", f"{dataset.name}, compressed with HDF5 filter {code},")
        if not h5z.filter_avail(code):
            raise Refusal(
                f"{dataset.name} is compressed with HDF5 filter {code}, which is not installed; point "
                "HDF5_PLUGIN_PATH at the folder that holds it"
            )


def _check_sources(dataset: Any, depth: int) -> float:
    """Refuses a virtual dataset that lacks a source. Returns the share of it that has one."""
    import h5py

    if depth > _DEEPEST_NESTING:
        raise Refusal(f"the virtual dataset {dataset.name} is among its own sources")
    properties, covered = dataset.id.get_create_plist(), 0.0
    for number in range(properties.get_virtual_count()):
        names = properties.get_virtual_filename(number), properties.get_virtual_dsetname(number)
        wanted = _point_count(properties.get_virtual_vspace(number))
        covered += wanted
        # A series of sources that may grow ends with the last one there is.
        file_name, name = (each.replace("%b", "0").replace("%%", "%") for each in names)
        lacking = f"the virtual dataset {dataset.name} takes values from {name} in {file_name}, which"
        if not (found := _source_file(Path(dataset.file.filename), file_name)):
            raise Refusal(f"{lacking} is missing; put that file beside this one")
        try:
            file = h5py.File(found, "r")
        except OSError as error:
            raise Refusal(f"{lacking} cannot be opened ({error})") from None
        with file:
            if not isinstance(source := file.get(name), h5py.Dataset):
                raise Refusal(f"{lacking} that file does not have")
            if wanted < math.inf and not _fits(properties.get_virtual_srcspace(number), wanted, source):
                raise Refusal(f"{lacking} has only the shape {source.shape}; was it written to its end?")
            check_complete(source, depth + 1)
    return covered / dataset.size if dataset.size else 1


def _point_count(selection: Any) -> float:
    from h5py import h5s

    regular = selection.get_select_type() == h5s.SEL_HYPERSLABS and selection.is_regular_hyperslab()
    if regular and any(h5s.UNLIMITED in each for each in selection.get_regular_hyperslab()):
        return math.inf
    return selection.get_select_npoints()


def _fits(selection: Any, wanted: float, source: Any) -> bool:
    from h5py import h5s

    if selection.get_select_type() != h5s.SEL_HYPERSLABS:
        return source.size >= wanted
    last = selection.get_select_bounds()[1]
    return len(last) == source.ndim and all(map(int.__lt__, last, source.shape))


def _source_file(holder: Path, name: str) -> Path | None:
    """Where HDF5 looks, in its order."""
    if name == ".":
        return holder
    given = Path(name)
    relative = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    folders = [
        *map(Path, filter(None, prefixes.split(os.pathsep))),
        holder.parent,
        Path(),
        holder.resolve().parent,
    ]
    places = [given] * given.is_absolute() + [folder / relative for folder in folders]
    return next((place for place in places if place.is_file()), None)
