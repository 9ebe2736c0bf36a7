"""An HDF5 file as the readers of scans see it: named values with units."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..choosing import choose
from ..hdf5 import attribute
from ..stored import Arrays, Stored
from .description import Description, Unknown
from .units import LENGTHS, Units, in_si


@dataclass
class Entries:
    path: Path
    arrays: Arrays
    root: Any  # the open file

    def first(self, *names: str) -> str:
        for name in names:
            if name in self.arrays:
                return name
        raise Unknown(f"{self.path} has no {names[0]}")

    def stored(self, *names: str) -> Stored:
        return self.arrays[self.first(*names)].checked()

    def main(self) -> Stored:
        return choose(self.path, self.arrays, "")

    def attribute(self, name: str, key: str) -> str:
        node = self.root.get(name)
        return "" if node is None else attribute(node, key).strip()

    def values(self, *names: str, units: Units = LENGTHS, default: float = 1) -> Array:
        """The first of these that the file has, in SI units. `default` is the unit where none is named."""
        name = self.first(*names)
        unit = self.attribute(name, "units") or self.attribute(name, "unit")
        if (scale := in_si(unit, units) if unit and units else default) is None:
            raise ValueError(f"{name} in {self.path} is in {unit!r}; it must be in {', '.join(units)}")
        if np.iscomplexobj(values := self.arrays[name].read()):
            raise ValueError(f"{name} in {self.path} is complex")
        return np.asarray(values, float) * scale

    def number(self, *names: str, units: Units = LENGTHS, default: float = 1) -> float:
        """Of several, such as one for each frame, the median."""
        values = self.values(*names, units=units, default=default)
        if not values.size or not 0 < np.median(values) < np.inf:
            raise ValueError(f"{self.first(*names)} in {self.path} must be a positive number")
        return float(np.median(values))

    def pairs(self, name: str) -> Array:
        values = self.values(name)
        values = values.T if values.ndim == 2 and len(values) == 2 != values.shape[1] else values
        if values.ndim < 2 or values.shape[-1] != 2:
            raise ValueError(
                f"{name} in {self.path} has shape {values.shape}; it needs a pair for each frame"
            )
        return values.reshape(-1, 2)

    def pitch(self, detector: str) -> Array:
        """Square pixels often have only one of their sides written."""
        y, x = f"{detector}/y_pixel_size", f"{detector}/x_pixel_size"
        return np.array([self.number(y, x), self.number(x, y)])


def described(kind: str, frames: Stored, **readers: Callable[[], Any]) -> Description:
    """What cannot be read is noted and not raised, as it may never be needed, or be told in another way."""
    scan = Description(frames, kind)
    for name, read in readers.items():
        try:
            setattr(scan, name, read())
        except ValueError as error:
            (scan.lacks if isinstance(error, Unknown) else scan.faults)[name] = str(error)
    return scan
