"""FITS images and tables, through astropy."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal, required_module
from .stored import NUMERIC_KINDS, Arrays, Stored, check_memory, native_copy


def fits_arrays(path: Path) -> Arrays:
    """Each unit under its number, and under its name if no other has the same."""
    arrays: Arrays = {}
    with _opened(path) as units:
        _check_length(path, units)
        names = [unit.name for unit in units]
        for number, (unit, name) in enumerate(zip(units, names, strict=True)):
            labels = [name] * (bool(name) and names.count(name) == 1) + [str(number)]
            for column, shape in _shapes(unit).items():
                stored = Stored.whole(shape, partial(_read, path, number, column, shape))
                for label in labels:
                    key = f"{label}.{column}" if column else label
                    arrays[key] = stored if label == labels[0] else stored.only_on_request()
    return arrays


def _shapes(unit: Any) -> dict[str, tuple[int, ...]]:
    if unit.is_image:
        return {"": unit.shape} if unit.shape else {}
    if not hasattr(unit, "columns") or unit.data is None:
        return {}
    columns = {name: unit.data[name] for name in unit.columns.names}
    return {name: values.shape for name, values in columns.items() if values.dtype.kind in NUMERIC_KINDS}


def _read(path: Path, number: int, column: str, shape: tuple[int, ...]) -> NDArray[Any]:
    with _opened(path) as units:
        unit = units[number]
        check_memory((*shape, 2, abs(unit.header["BITPIX"]) // 8), np.uint8)
        blank = unit.header.get("BLANK") if unit.header["BITPIX"] > 0 else None
        zero = unit.header.get("BZERO", 0)
        values = native_copy(unit.data[column] if column else unit.data)
    # astropy turns undefined pixels into NaN, except in unsigned images.
    if blank is not None and values.dtype.kind == "u" and (undefined := values == blank + zero).any():
        return np.where(undefined, np.nan, values)
    return values


def _check_length(path: Path, units: Any) -> None:
    """astropy only warns of a cut, and leaves out a unit whose header it falls in."""
    place, size = units.fileinfo(len(units) - 1), path.stat().st_size
    end = place["datLoc"] + place["datSpan"]
    # Cameras often leave out the padding after the last values.
    needed = place["datLoc"] + min(units[-1].size, place["datSpan"])
    with path.open("rb") as file:
        file.seek(end)
        if size < needed or ((rest := file.read(8)) and b"XTENSION".startswith(rest)):
            raise Refusal(f"it is truncated: it ends at byte {size:,}, inside one of its units")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    fits = required_module("astropy.io.fits", "a FITS file")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")  # remarks on the style of the header
        with path.open("rb") as file, fits.open(file, lazy_load_hdus=False) as units:
            yield units
