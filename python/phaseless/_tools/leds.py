"""The directions of the LEDs of a flat, square grid."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._base.validation import check_choice, check_number, check_shape, finite_array

ORDERS = ("rows", "snake", "spiral")


def sines(places: Array, height: float) -> Array:
    return places / np.sqrt(height**2 + np.sum(places**2, axis=1, keepdims=True))


def led_grid(
    shape: Sequence[int] | int,
    pitch: float,
    height: float,
    order: str = "rows",
    *,
    offset: Sequence[float] = (0, 0),
) -> Array:
    """The `leds` of `FourierPtychography`, for a flat grid.

    Args:
        shape: The LEDs along the camera's rows and columns, or one number for both.
        pitch: From one LED to the next.
        height: Their distance from the sample, in the same unit.
        order: `"rows"`; `"snake"`, where every other row runs backwards; or `"spiral"`, from the middle
            outwards, with a first step to the next column and a second to the next row.
        offset: (row, column) of the grid's middle from the optical axis, in the same unit.

    Returns:
        The sines (row, column) of each LED, in the order in which they were lit.

    Example:
        >>> phaseless.scans.led_grid(3, pitch=4, height=80, order="spiral")[:3].round(2).tolist()
        [[0.0, 0.0], [0.0, 0.05], [0.05, 0.05]]
    """
    sides, middle = check_shape("shape", shape), finite_array("offset", offset)
    if len(sides) > 2 or middle.shape != (2,):
        raise ValueError(f"shape is {sides} and offset {middle.tolist()}; each must be (rows, columns)")
    check_number("pitch", pitch)
    check_number("height", height)
    check_choice("order", order, ORDERS)
    extent = np.array([sides[0], sides[-1]])
    grid = np.moveaxis(np.indices(tuple(extent)), 0, -1)
    if order == "snake":
        grid[1::2] = grid[1::2, ::-1].copy()
    places = grid.reshape(-1, 2)
    if order == "spiral":
        legs = [np.full(leg // 2 + 1, 1j**leg) for leg in range(2 * extent.max() + 2)]
        path = np.cumsum(np.concatenate([[0], *legs])).round()
        places = np.column_stack([path.imag, path.real]) + (extent - 1) // 2
        places = places[((places >= 0) & (places < extent)).all(axis=1)]
    return sines((places - (extent - 1) / 2) * pitch + middle, height)
