"""``phaseless fpm``."""

from dataclasses import replace
from typing import Any

from .. import Result, operators, scans
from .._base.arrays import Array
from .._result import FittedModel
from .._verdict.findings import listed
from .arguments import Input, Parser, count, positive
from .camera import Frames, open_source
from .runner import add_command
from .scan_files import as_stack, read_pairs
from .scans import USAGE, ScanJob, add_scan_flags

_DESCRIPTION = """\
Find the high-resolution image and the pupil from a microscope's frames, one for each LED.
Give all lengths in one unit. Ctrl-C saves the best result so far."""

_EXAMPLES = """\
examples:
  phaseless fpm frames/ --leds leds.txt --wavelength 0.532 --pixel-size 1.845 --na 0.1 \\
      -o result.npz --plot"""


def register(commands: Any) -> None:
    words = {"help": "Fourier ptychography: a sharp image from a microscope with many LEDs", "usage": USAGE}
    add_command(commands, "fpm", FpmJob, _add_flags, _EXAMPLES, description=_DESCRIPTION, **words)


def _add_flags(parser: Parser) -> None:
    parser.add_argument("y_file", metavar="FRAMES", nargs="+", help="an image for each LED")
    add = parser.add_argument_group("the microscope").add_argument
    add("--leds", required=True, type=Input, metavar="FILE", help="the sines (row, column) of each LED")
    add("--wavelength", type=positive, required=True, metavar="W")
    add("--pixel-size", type=positive, required=True, metavar="P", help="at the sample, before any --bin")
    add("--na", type=positive, required=True, help="the objective's numerical aperture")
    add(
        "--tile",
        type=count,
        default=256,
        metavar="N",
        help="frames over 1.5 times this are solved in tiles (default: 256)",
    )
    add(
        "--height",
        type=positive,
        metavar="LENGTH",
        help="of the LEDs above the sample, for their directions from each tile",
    )
    add_scan_flags(parser, "um")


class FpmJob(ScanJob):
    def read(self) -> None:
        options = self.options
        leds = self._leds = read_pairs(options.leds, "--leds", options)
        frames = Frames(as_stack(open_source(options.y_file, options), len(leds), "--leds"), options)
        if options.bin and options.bin[0] != options.bin[1]:
            raise ValueError("--bin must keep the pixels square")
        self._optics = options.wavelength, options.pixel_size * (options.bin or [1])[0], options.na
        self._in_tiles = max(frames.shape[1:]) > 1.5 * options.tile
        if self._in_tiles and (options.init or options.resolution or options.holdout or options.holdout_rows):
            raise ValueError(
                "--init, --resolution and --holdout need a single tile; use --crop, or a larger --tile"
            )
        self.take(frames, slice(None) if self._in_tiles else self.team.part_of(len(leds), "frames"))

    def operator(self, rows: Any = slice(None)) -> Any:
        return operators.FourierPtychography(
            self.y.shape[1:], self._leds[self.layout.part][rows], *self._optics
        )

    def solve(self, settings: dict[str, Any]) -> Result:
        if not self._in_tiles:
            return super().solve(settings)
        tiling: dict[str, Any] = {
            "tile": self.options.tile,
            "height": self.options.height,
            "comm": self.team.world,
        }
        wavelength, pixel, aperture = self._optics
        mosaic = scans.solve_in_tiles(self.y, self._leds, wavelength, pixel, aperture, **tiling, **settings)
        return _as_result(mosaic)

    def review(self, result: Result, held: Array) -> None:
        self.figures["pixel_size"] = self._optics[1] * self.y.shape[2] / result.x.shape[1]


def _as_result(mosaic: scans.Mosaic) -> Result:
    """In the words of the worst tile."""
    tiles = mosaic.tiles
    corner, worst = max(
        tiles.items(), key=lambda item: (item[1].status == "stopped", not item[1].success, item[1].misfit)
    )
    failed = [f"{at}" for at, tile in tiles.items() if not tile.success]
    tally = f"{len(tiles) - len(failed)} of {len(tiles)} tiles were solved" + (
        f", but not those at {listed(failed)}" if failed else ""
    )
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
