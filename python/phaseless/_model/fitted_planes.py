"""What a result keeps of several planes in order to predict them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends import select_kernels
from .._base.arrays import Array
from .._base.ranks import Ranks
from .._maps.base import Setting
from .._maps.planes import PlaneMap
from ..operators import MultiPlane


def between(known: Array, moves: Array, wanted: Array) -> Array:
    """The moves of planes at the wanted distances, from those of their neighbours."""
    order = np.argsort(known, kind="stable")
    return np.column_stack([np.interp(wanted, known[order], each) for each in moves[order].T])


class FittedPlanes(NamedTuple):
    """As they were fitted: before the gauge was fixed, and with any margin that x lacks."""

    signal: Array
    view: tuple[int, ...]  # the camera's shape
    nominal: Array | None  # the distances of all planes, as they were given
    shifts: Array
    distances: Array  # beyond the nominal ones

    def light(
        self, A: Any, ranks: Ranks, new: bool, read_out: Callable[[Array], Array]
    ) -> tuple[Array, PlaneMap]:
        """This rank's frames before gain and background, and the map that made them."""
        if not isinstance(A, MultiPlane) or A.input_shape != self.view:
            raise ValueError(f"A is {A!r}; it must be planes like those that were solved, of {self.view}")
        planes = PlaneMap(A, Setting(select_kernels(), ranks, "complex", False))
        shifts, distances, space = self.shifts, self.distances, planes.space
        if self.nominal is not None and space is None:
            raise ValueError("A must come from MultiPlane.angular_spectrum, as the one that was solved did")
        if new and space is not None and self.nominal is not None:
            shifts, distances = (between(self.nominal, each, space.distances) for each in (shifts, distances))
        elif new:
            shifts, distances = planes.shifts, planes.distances
        elif len(shifts) != planes.total_exposures or not (
            self.nominal is None or space is None or np.array_equal(space.distances, self.nominal)
        ):
            raise ValueError("A has other planes than those that were solved; pass new=True for those")
        if self.signal.shape != self.view:
            planes = planes.resized(A._resized(self.signal.shape))
        planes = planes.changed(shifts=shifts, distances=distances)
        u = planes.forward(planes.as_signal(self.signal.reshape(1, -1))).reshape(planes.output_shape)
        return read_out(abs(u) ** 2)[:, *planes.view], planes
