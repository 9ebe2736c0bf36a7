"""Fourier ptychography of a full camera frame, over which the pupil and the LEDs' directions vary."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, phase, ratio
from .._base.machine import require_memory
from .._base.ranks import MpiRanks, Ranks
from .._base.status import Status
from .._base.validation import check_count, check_flag, check_number, finite_array, numeric_array
from .._engine.solve import solve
from .._instruments.setup import Earlier
from .._result import FittedModel, Result
from ..operators import FourierPtychography
from ..operators._ptychography import coordinates
from .jobs import checkpoints_for
from .leds import sines

_OVERLAP = 0.2  # at least


@dataclass(frozen=True, eq=False)
class Mosaic:
    """What `solve_in_tiles` returns.

    Attributes:
        x: The stitched image; 0 where a stop came before its tile.
        tiles: Each tile's result, by the (row, column) of its corner in the frames.

    Example:
        >>> leds = phaseless.scans.led_grid(3, pitch=4, height=70)
        >>> blank = np.ones((9, 16, 16))
        >>> mosaic = phaseless.scans.solve_in_tiles(blank, leds, 0.5, 1.25, 0.1, seed=0)
        >>> [corner for corner, result in mosaic.tiles.items() if not result.success]
        [(0, 0)]
    """

    x: Array
    tiles: dict[tuple[int, int], Result]
    _not_begun: int = field(default=0, kw_only=True, repr=False)

    @property
    def success(self) -> bool:
        """Whether every tile is one."""
        return not self._not_begun and all(tile.success for tile in self.tiles.values())


class EarlierTiles(NamedTuple):
    """A stitched image, and what is known of the instrument in each tile."""

    x: Array
    models: dict[tuple[int, int], FittedModel]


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
    init: Any = None,
    max_seconds: float | None = None,
    progress: bool = False,
    checkpoint: Any = None,
    **settings: Any,
) -> Mosaic:
    """Fourier ptychography of a wide field: solves overlapping tiles, each with a pupil of its own.

    Args:
        y: The frames, (LEDs, height, width).
        leds: Their sines, as seen from the middle of the frames.
        wavelength: As in `FourierPtychography`.
        pixel_size: Likewise.
        numerical_aperture: Likewise.
        tile: The side of a tile, in the frames' pixels.
        height: Of the LEDs above the sample, in the unit of `pixel_size`. With it each tile starts from the
            directions that it sees.
        mask: True for good measurements, broadcast against y.
        comm: An mpi4py communicator. Its ranks all have the whole of y, share the tiles, and get the same
            mosaic.
        init: An earlier mosaic, or its image.
        max_seconds: A limit for all tiles together.
        progress: Whether to draw one bar for them.
        checkpoint: As in `solve`, for all tiles.
        **settings: They go to `solve`.

    Returns:
        A `Mosaic`.

    Example:
        >>> leds = phaseless.scans.led_grid(5, pitch=4, height=70)
        >>> microscope = phaseless.operators.FourierPtychography((24, 40), leds, 0.5, 1.25, 0.1)
        >>> sample = np.exp(1j * np.random.default_rng(0).random(microscope.input_shape))
        >>> y = abs(microscope.forward(sample))
        >>> mosaic = phaseless.scans.solve_in_tiles(y, leds, 0.5, 1.25, 0.1, tile=24, max_iter=5)
        >>> mosaic.x.shape, len(mosaic.tiles)
        ((48, 80), 2)
    """
    began = time.perf_counter()
    if max_seconds not in (None, math.inf):
        check_number("max_seconds", max_seconds, allow_low=True)
    check_flag("progress", progress)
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

    start = _starts(init, corners, frames.shape[1:], shape, finer)
    deadline = began + (math.inf if max_seconds is None else max_seconds)

    ranks, own = Ranks() if comm is None else MpiRanks(comm), {}
    mine = range(ranks.rank, len(corners), ranks.size)
    bar = _Bar(len(mine), progress and ranks.rank == 0, settings.get("callback"))
    with checkpoints_for(checkpoint, "tile", ranks) as file, ranks.together(), closing(bar):
        for k in mine:
            row, column = corners[k]
            part = np.s_[:, row : row + shape[0], column : column + shape[1]]
            result = own[k] = solve(
                operators[k],
                frames[part],
                mask=None if mask is None else np.broadcast_to(mask, frames.shape)[part],
                init=start((row, column)),
                max_seconds=max(deadline - time.perf_counter(), 0),
                checkpoint=file(k),
                **settings | bar.settings,
            )
            late = result.status == Status.LIMIT and time.perf_counter() >= deadline
            if late or result.status == Status.STOPPED:
                break
            bar.count(result)
        # One at a time, since all together may be more than a message holds.
        results = [ranks.broadcast(own.get(k), k % ranks.size) for k in range(len(corners))]
        tiles = {corner: result for corner, result in zip(corners, results, strict=True) if result}
        x = _stitched(tiles, frames.shape[1:], finer)
    return Mosaic(x, tiles, _not_begun=len(corners) - len(tiles))


def _starts(
    init: Any, corners: list[tuple[int, int]], whole: tuple[int, ...], shape: tuple[int, ...], finer: int
) -> Callable[[tuple[int, int]], Any]:
    """For each corner. A tile that had not begun finds its own."""
    if init is None or isinstance(init, str):
        return lambda _: init
    known = init.tiles if isinstance(init, Mosaic) else init.models if isinstance(init, EarlierTiles) else {}
    x = finite_array("init", init.x if isinstance(init, Mosaic | EarlierTiles | Result) else init)
    if x.shape != (wanted := tuple(finer * side for side in whole)):
        raise ValueError(f"init has shape {x.shape}; it must have that of the stitched image, {wanted}")
    if not set(known) <= set(corners):
        raise ValueError("init was cut into other tiles; give the same tile size")

    def start(corner: tuple[int, int]) -> Any:
        if isinstance(init, Mosaic) or (known and corner not in known):
            return known.get(corner)
        part = x[
            tuple(slice(finer * at, finer * (at + side)) for at, side in zip(corner, shape, strict=True))
        ]
        model: Any = known.get(corner, FittedModel())
        return Earlier(part, model) if part.any() else None

    return start


class _Bar:
    """Counts this rank's tiles, and shows how the one in work is going."""

    def __init__(self, tiles: int, wanted: bool, callback: Any) -> None:
        self._bar: Any = None
        self._callback, self._failures = callback, 0
        self.settings: dict[str, Any] = {}
        if wanted:
            from tqdm import tqdm

            self._bar = tqdm(total=tiles, unit=" tiles", desc="phaseless", miniters=0, smoothing=0)
            self.settings = {"callback": self._show} if callback is None or callable(callback) else {}

    def _show(self, state: Any) -> Any:
        words = f"{self._failures} failed, {state.stage}, residual {state.residual:.1e}"
        self._bar.set_postfix_str(words, refresh=False)
        self._bar.update(0)
        return self._callback and self._callback(state)

    def count(self, result: Result) -> None:
        if self._bar is not None:
            self._failures += not result.success
            self._bar.update(1)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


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
