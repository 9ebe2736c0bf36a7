"""Fourier ptychography of a full camera frame, over which the pupil and the LEDs' directions vary."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, phase, ratio
from .._base.machine import require_memory
from .._base.ranks import MpiRanks, Ranks
from .._base.status import Status
from .._base.validation import check_count, check_number, numeric_array
from .._engine.solve import solve
from .._result import Result
from ..operators import FourierPtychography
from ..operators._ptychography import coordinates
from .leds import sines

_OVERLAP = 0.2  # at least


@dataclass(frozen=True, eq=False)
class Mosaic:
    """x      the stitched image; 0 where a stop came before its tile
    tiles  each tile's result, by the (row, column) of its corner in the frames
    """

    x: Array
    tiles: dict[tuple[int, int], Result]

    @property
    def success(self) -> bool:
        return all(tile.success for tile in self.tiles.values())


def _corners(length: int, tile: int) -> list[int]:
    count = int(np.ceil((length - tile) / (tile * (1 - _OVERLAP)))) + 1
    return [round(each) for each in np.linspace(0, length - tile, count)]


def solve_in_tiles(
    y: ArrayLike,
    leds: ArrayLike,
    wavelength: float,
    pixel_size: float,
    numerical_aperture: float,
    *,
    tile: int = 256,
    height: float | None = None,
    mask: ArrayLike | None = None,
    comm: Any = None,
    **settings: Any,
) -> Mosaic:
    """Solves overlapping tiles of the frames y, each with a pupil of its own. `settings` go to `solve`.

    `leds` are as seen from the middle of the frames. Given their `height` above the sample, in the unit of
    `pixel_size`, each tile starts from the directions that it sees. The ranks of an mpi4py `comm` all have
    the whole of y, share the tiles, and get the same mosaic.
    """
    frames = y if isinstance(y, np.ma.MaskedArray) else numeric_array("y", y)
    directions = coordinates("leds", leds)
    if frames.ndim != 3 or len(frames) != len(directions):
        raise ValueError(
            f"y has shape {frames.shape}; it must be ({len(directions)}, height, width), a frame for each LED"
        )
    check_count("tile", tile, 16)
    shape = tuple(min(tile, side) for side in frames.shape[1:])
    corners = [(r, c) for r, c in product(*map(_corners, frames.shape[1:], shape))]
    seen = [directions] * len(corners)
    if height is not None:
        check_number("height", height, 10 * pixel_size * max(frames.shape[1:]) / 2)
        places = (
            height * directions / np.sqrt(np.maximum(1 - np.sum(directions**2, axis=1, keepdims=True), 1e-6))
        )
        middles = (np.add(corners, np.divide(shape, 2)) - np.divide(frames.shape[1:], 2)) * pixel_size
        # The frequency that a frame sees goes with the direction to the LED, as `leds` does.
        seen = [sines(places - middle, height) for middle in middles]
    operators = [
        FourierPtychography(shape, each, wavelength, pixel_size, numerical_aperture) for each in seen
    ]
    for operator in operators:
        operator._cover(np.concatenate(seen))
    finer = operators[0]._finer
    require_memory(24 * finer**2 * frames[0].size, "the stitched image")

    ranks, tiles = Ranks() if comm is None else MpiRanks(comm), {}
    with ranks.together():
        for (row, column), operator in list(zip(corners, operators, strict=True))[ranks.rank :: ranks.size]:
            part = np.s_[:, row : row + shape[0], column : column + shape[1]]
            good = None if mask is None else np.broadcast_to(mask, frames.shape)[part]
            result = tiles[row, column] = solve(operator, frames[part], mask=good, **settings)
            if result.status == Status.STOPPED:
                break
    if comm is not None:
        gathered = {corner: result for each in comm.allgather(tiles) for corner, result in each.items()}
        tiles = {corner: gathered[corner] for corner in sorted(gathered)}
    return Mosaic(_stitched(tiles, frames.shape[1:], finer), tiles)


def _stitched(tiles: dict[tuple[int, int], Result], shape: tuple[int, ...], finer: int) -> Array:
    """Each tile takes the phase of those before it where they overlap, and fades towards its edges."""
    total = np.zeros([finer * side for side in shape], np.complex64)
    weights = np.zeros(total.shape, np.float32)
    for corner, result in tiles.items():
        part = tuple(
            slice(finer * at, finer * at + side) for at, side in zip(corner, result.x.shape, strict=True)
        )
        down, across = (
            np.minimum((1 - abs(np.linspace(-1, 1, side + 2)[1:-1])) / (2 * _OVERLAP), 1) ** 2
            for side in result.x.shape
        )
        fade = np.outer(down, across)
        total[part] += fade * result.x * phase(np.vdot(fade * result.x, total[part]))
        weights[part] += fade
    return ratio(total, weights).astype(np.complex64)
