"""``phaseless planes``."""

from argparse import ArgumentTypeError
from typing import Any

import numpy as np

from .. import Result, operators
from .._base.arrays import Array
from .._io.scans.units import LENGTHS, in_si
from .arguments import Input, Options, Parser, in_unit, positive, quantity, square_bin
from .camera import open_source, squeezed
from .job import Rows
from .runner import add_command
from .scan_files import open_scan, prepare
from .scans import ScanJob, add_scan_flags

_DESCRIPTION = """\
Find the amplitude and phase of a sample or a beam from images at three or more distances. Where
the data show them, each plane's shift, distance and gain are fitted. Lengths are in --unit, unless
they have their own, as in 532nm. Ctrl-C saves the best result so far."""

_EXAMPLES = """\
examples:
  phaseless planes stack.tif --distances -40 -20 0 20 40 --wavelength 0.532 --pixel-size 0.64 \\
      -o result.npz --plot
  phaseless planes holograms/ --spacing 50um --wavelength 633nm --pixel-size 2.2um --focus \\
      --flat empty.tif -o result.h5 --tiff --unwrap"""


def register(commands: Any) -> None:
    words = {
        "help": "a field's amplitude and phase from images at several distances",
        "usage": "%(prog)s FRAMES... --distances Z... -o OUT [options]",
    }
    add_command(commands, "planes", PlanesJob, _add_flags, _EXAMPLES, description=_DESCRIPTION, **words)


def _add_flags(parser: Parser) -> None:
    parser.add_argument("y_file", metavar="FRAMES", nargs="+", help="an image for each plane")
    optics, length = parser.add_argument_group("the optics"), quantity(LENGTHS)
    add: Any = optics.add_mutually_exclusive_group(required=True).add_argument
    add("--distances", type=_distance, nargs="+", metavar="Z", help="from x to each plane, or a file of them")
    add("--spacing", type=quantity(LENGTHS, signed=True), metavar="LENGTH", help="the first plane is at 0")
    add = optics.add_argument
    add("--wavelength", type=length, required=True, metavar="LENGTH", help="in vacuum")
    add("--pixel-size", type=length, required=True, metavar="LENGTH", help="at the sample, before any --bin")
    add("--index", type=positive, default=1.0, help="of the medium between the planes (default: 1)")
    add("--focus", action="store_true", help="give x in the plane where it is sharpest, and not at 0")
    add_scan_flags(parser, "um", halves=False)


def _distance(text: str) -> float | Input:
    try:
        return quantity(LENGTHS, signed=True)(text)
    except ArgumentTypeError:
        return Input(text)


class PlanesJob(ScanJob):
    def read(self) -> None:
        options, scan = self.options, open_scan(self.options)
        if len(shape := scan.frames.shape) != 3:
            raise ValueError(f"the frames have shape {shape}; they need (planes, height, width)")
        distances = _distances(options, shape[0])
        frames, numbers = prepare(scan, options, gaps=False)
        pixel = in_unit(options.pixel_size, options) * square_bin(options)
        self._optics = in_unit(options.wavelength, options), pixel, options.index
        self._distances = distances[numbers]
        self.take(scan, frames, self.team.part_of(len(numbers), "frames"))
        self.set_pixel(np.full(2, pixel * (in_si(options.unit, LENGTHS) or 1)))
        if options.focus:
            self.settings["fit"] = [*np.atleast_1d(options.fit).tolist(), "focus"]

    def operator(self, rows: Any = slice(None)) -> Any:
        distances = self._distances[self.layout.part][rows]
        return operators.MultiPlane.angular_spectrum(self.y.shape[1:], distances, *self._optics)

    def remarks(self, result: Result) -> Rows:
        rows, shifts, distances = super().remarks(result), result.model.shifts, result.model.distances
        if distances is not None:
            rows.append(("Distances", f"{' '.join(f'{each:.5g}' for each in distances)} {self.options.unit}"))
        if shifts is not None:
            rows.append(("Shifts", " ".join(f"{row:.2f},{column:.2f}" for row, column in shifts) + " pixels"))
        return rows


def _distances(options: Options, planes: int) -> Array:
    if options.distances is None:
        return in_unit(options.spacing, options) * np.arange(planes)
    if names := [each for each in options.distances if isinstance(each, Input)]:
        if len(options.distances) > 1:
            raise ValueError(f"--distances needs lengths or one file, but {names[0]!r} is no length")
        values = np.asarray(open_source(options.distances[0], options).read())
        if len(squeezed(values.shape)) > 1 or values.dtype.kind == "c":
            raise ValueError(f"--distances has shape {values.shape}; it needs a real number for each frame")
    else:
        values = np.array([in_unit(each, options) for each in options.distances])
    if values.size != planes:
        raise ValueError(f"--distances has {values.size} values, but there are {planes} frames")
    return values.ravel().astype(float)
