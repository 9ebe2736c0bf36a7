"""``phaseless fpm``."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import Result, _io, operators, scans
from .._base.arrays import Array
from .._io.formats import contents
from .._io.scans import stacked
from .._io.scans.description import Description
from .._io.scans.units import LENGTHS, in_si
from .._result import FittedModel
from .._tools.leds import sines
from .._tools.tiles import EarlierTiles
from .._verdict.findings import listed
from .arguments import (
    Input,
    Measured,
    Options,
    Parser,
    columns,
    count,
    known_unit,
    pair,
    positive,
    quantity,
    size,
    square_bin,
)
from .runner import add_command
from .scan_files import finite_places, open_scan, prepare, read_pairs
from .scans import USAGE, ScanJob, add_scan_flags, naming_flags

_DESCRIPTION = """\
Find the high-resolution image and the pupil from a microscope's frames, one for each LED.
A file of PtyLab brings its geometry, and a flag overrides only what it names. Lengths are in
--unit, unless they have their own, as in 4mm. Ctrl-C saves the best result so far."""

_EXAMPLES = """\
examples:
  phaseless fpm frames/ --leds leds.txt --wavelength 0.532 --pixel-size 1.845 --na 0.1 \\
      -o result.npz --plot
  phaseless fpm frames.tif --led-grid 15 --led-pitch 4mm --height 91.5mm --led-order spiral \\
      --wavelength 532nm --pixel-size 1.845um --na 0.1 -o result.h5 --tiff --unwrap"""

_OF_TILES = ("pupil", "positions")  # in the result file, for --init
_FLAGS = {
    "leds": "--leds or --led-grid",
    "wavelength": "--wavelength",
    "pixel_size": "--pixel-size",
    "aperture": "--na",
    "height": "--height",
}


def register(commands: Any) -> None:
    words = {"help": "Fourier ptychography: a sharp image from a microscope with many LEDs", "usage": USAGE}
    add_command(commands, "fpm", FpmJob, _add_flags, _EXAMPLES, description=_DESCRIPTION, **words)


def _add_flags(parser: Parser) -> None:
    parser.add_argument("y_file", metavar="FRAMES", nargs="+", help="an image for each LED")
    leds, length = parser.add_argument_group("the LEDs"), quantity(LENGTHS)
    add: Any = leds.add_mutually_exclusive_group().add_argument
    add("--leds", type=Input, metavar="FILE", help="the sines (row, column) of the direction to each LED")
    add("--led-grid", type=size, metavar="ROWSxCOLS", help="a flat grid, with --led-pitch and --height")
    add = leds.add_argument
    add("--led-columns", type=columns, metavar="ROW,COL", help="of a wider table: names, or numbers from 0")
    add("--led-unit", choices=LENGTHS, help="--leds holds no sines, but places in this unit, at --height")
    add("--led-pitch", type=length, metavar="LENGTH", help="from one LED of the grid to the next")
    add("--led-order", choices=("rows", "snake", "spiral"), help="in which they were lit (default: rows)")
    offset = pair(quantity(LENGTHS, signed=True))
    add("--led-offset", type=offset, metavar="ROW,COL", help="of the grid's middle from the optical axis")
    add("--height", type=length, metavar="LENGTH", help="of the LEDs above the sample; tiles also use it")
    add = parser.add_argument_group("the microscope").add_argument
    add("--wavelength", type=length, metavar="LENGTH", help="as in 532nm")
    add("--pixel-size", type=length, metavar="LENGTH", help="at the sample, before any --bin")
    add("--na", type=positive, help="the objective's numerical aperture")
    add("--tile", type=count, default=256, metavar="N", help="tile frames over 1.5 times this (default: 256)")
    add_scan_flags(parser, "um")


class FpmJob(ScanJob):
    def read(self) -> None:
        with naming_flags(_FLAGS):
            self._read(self.options)

    def _read(self, options: Options) -> None:
        scan = open_scan(options)
        _tell_optics(scan, options)
        scan = stacked(scan, len(leds := scan.need("leds")), "--leds" if options.leds else "the LEDs' grid")
        frames, numbers = prepare(scan, options, gaps=False)
        leds = self._leds = finite_places(leds, numbers, "LED")
        pixel = float(scan.need("pixel_size")[1]) * square_bin(options)
        self._optics, self._height = (scan.need("wavelength"), pixel, scan.need("aperture")), scan.height
        self._in_tiles = max(frames.shape[1:]) > 1.5 * options.tile
        if self._in_tiles and (options.resolution or options.holdout or options.holdout_rows):
            raise ValueError("--resolution and --holdout need a single tile; use --crop, or a larger --tile")
        self.take(scan, frames, slice(None) if self._in_tiles else self.team.part_of(len(leds), "frames"))

    def operator(self, rows: Any = slice(None)) -> Any:
        return operators.FourierPtychography(
            self.y.shape[1:], self._leds[self.layout.part][rows], *self._optics
        )

    def solve(self, settings: dict[str, Any]) -> Result:
        if not self._in_tiles:
            return super().solve(settings)
        tiling: dict[str, Any] = {
            "tile": self.options.tile,
            "height": self._height,
            "comm": self.team.world,
        }
        wavelength, pixel, aperture = self._optics
        if self.options.init:
            settings = settings | {"init": EarlierTiles(settings["init"].x, _tile_models(self.options))}
        mosaic = scans.solve_in_tiles(self.y, self._leds, wavelength, pixel, aperture, **tiling, **settings)
        self.figures["tile_corners"] = np.array(list(mosaic.tiles))
        for name in _OF_TILES:
            values = [getattr(each.model, name) for each in mosaic.tiles.values()]
            self.figures |= {} if any(each is None for each in values) else {f"tile_{name}": np.array(values)}
        return _as_result(mosaic)

    def review(self, result: Result, held: Array) -> None:
        self.set_pixel(np.full(2, self._optics[1] * self.y.shape[2] / result.x.shape[1]))


def _tell_optics(scan: Description, options: Options) -> None:
    def metres(length: float) -> float:
        mixed = isinstance(length, Measured) or scan.kind or options.led_unit
        unit = known_unit(options) if mixed else in_si(options.unit, LENGTHS)
        return length if isinstance(length, Measured) else length * (unit or 1)

    if options.height and scan.leds is not None and scan.height:  # The file has the LEDs' places.
        slopes = scan.leds / np.sqrt(1 - np.sum(scan.leds**2, axis=1, keepdims=True))
        scan.leds = sines(slopes * scan.height, metres(options.height))
    scan.wavelength = metres(options.wavelength) if options.wavelength else scan.wavelength
    scan.pixel_size = np.full(2, metres(options.pixel_size)) if options.pixel_size else scan.pixel_size
    scan.height = metres(options.height) if options.height else scan.height
    scan.aperture = options.na or scan.aperture
    for flag in ("columns", "unit", "pitch", "order", "offset"):
        needs = "leds" if flag in ("columns", "unit") else "led_grid"
        if getattr(options, f"led_{flag}") and not getattr(options, needs):
            raise ValueError(f"--led-{flag} needs --{needs.replace('_', '-')}")
    if options.leds:
        leds = read_pairs(options.leds, "--leds", options.led_columns, options, scan.frames.shape)
        scan.leds = sines(leds * LENGTHS[options.led_unit], scan.need("height")) if options.led_unit else leds
    elif options.led_grid:
        if not options.led_pitch:
            raise ValueError("--led-grid needs --led-pitch")
        grid = options.led_grid, metres(options.led_pitch), scan.need("height"), options.led_order or "rows"
        scan.leds = scans.led_grid(*grid, offset=[metres(each) for each in options.led_offset or (0, 0)])


def _tile_models(options: Options) -> dict[tuple[int, int], FittedModel]:
    """Empty unless --init is a result in tiles."""
    arrays = contents(_io.split_source(options.init)[0], options.decimal)
    if "tile_corners" not in arrays:
        return {}
    stacks = {name: arrays[f"tile_{name}"].read() for name in _OF_TILES if f"tile_{name}" in arrays}
    models: list[Any] = [dict(zip(stacks, each, strict=True)) for each in zip(*stacks.values(), strict=True)]
    corners = arrays["tile_corners"].read().reshape(-1, 2).tolist()
    return {
        (row, column): FittedModel(**models[k] if models else {}) for k, (row, column) in enumerate(corners)
    }


def _as_result(mosaic: scans.Mosaic) -> Result:
    """In the words of the worst tile."""
    tiles = mosaic.tiles
    corner, worst = max(
        tiles.items(),
        key=lambda item: (
            *(item[1].status == cut for cut in ("stopped", "limit")),
            not item[1].success,
            item[1].misfit,
        ),
    )
    failed = [f"{at}" for at, tile in tiles.items() if not tile.success]
    tally = f"{len(tiles) - len(failed)} of {len(tiles) + mosaic._not_begun} tiles were solved"
    tally += f", but not those at {listed(failed)}" if failed else ""
    tally += f", and {mosaic._not_begun} had not begun" if mosaic._not_begun else ""
    totals: dict[str, Any] = {
        name: sum(getattr(tile, name) for tile in tiles.values()) for name in ("iterations", "seconds")
    }
    return replace(
        worst,
        x=mosaic.x,
        message=f"{tally}. The worst is at {corner}: {worst.message}",
        outliers=None,
        model=FittedModel(noise=worst.model.noise),
        **totals,
    )
