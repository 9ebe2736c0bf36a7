"""``phaseless pupil``."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from .. import Result, _io, operators, plots, priors, zernikes
from .._base.arrays import Array
from .._io.scans.units import LENGTHS
from ..operators._aperture import name_of
from .arguments import Parser, count, finite, in_unit, positive, quantity, square_bin
from .camera import Frames
from .job import Job, Layout, Rows
from .runner import add_command
from .scan_files import open_images, prepare
from .shared_flags import add_image_flags

_DESCRIPTION = """\
Find a lens's aberrations, as Zernike coefficients in radians rms, from two or more images of a
bead or a star at different distances from focus. The background, the bead's size and errors in
the distances are fitted. Lengths are in --unit, unless they have their own, as in 520nm.
The pupil is written with its axis in the middle; in Python it lies in the corners."""

_EXAMPLES = """\
examples:
  phaseless pupil stack.tif --spacing 0.3 --wavelength 0.52 --pixel-size 0.13 --na 0.85 \\
      -o pupil.h5 --plot
  phaseless pupil before.tif after.tif --distances -1 1 --wavelength 520nm --pixel-size 65nm \\
      --na 1.2 --index 1.33 --terms 22 -o pupil.npz"""

_MARGIN = 12  # around the defocused spot, in wavelengths over twice the aperture


def register(commands: Any) -> None:
    words = {
        "help": "a lens's aberrations from images of a bead",
        "usage": "%(prog)s STACK... -o OUT [options]",
    }
    add_command(commands, "pupil", PupilJob, _add_flags, _EXAMPLES, description=_DESCRIPTION, **words)


def _add_flags(parser: Parser) -> None:
    parser.add_argument("y_file", metavar="STACK", nargs="+", help="an image for each plane")
    optics, length, signed = (
        parser.add_argument_group("the optics"),
        quantity(LENGTHS),
        quantity(LENGTHS, signed=True),
    )
    add: Any = optics.add_mutually_exclusive_group(required=True).add_argument
    add("--spacing", type=signed, metavar="LENGTH", help="from one plane to the next")
    add("--distances", type=signed, nargs="+", metavar="Z", help="of each plane from focus")
    add = optics.add_argument
    add(
        "--focus",
        type=finite,
        metavar="PLANE",
        help="with --spacing: the one in focus, from 0 (default: middle)",
    )
    add("--wavelength", type=length, required=True, metavar="LENGTH", help="in vacuum")
    add("--pixel-size", type=length, required=True, metavar="LENGTH", help="at the sample, before any --bin")
    add("--na", type=positive, required=True, help="the numerical aperture")
    add("--index", type=positive, default=1.0, help="of the medium at the bead (default: 1)")
    add("--terms", type=count, default=15, metavar="N", help="fit Noll's polynomials 1 to N (default: 15)")
    add("--unit", choices=LENGTHS, default="um", help="of lengths (default: um)")
    add_image_flags(parser)


class PupilJob(Job):
    def read(self) -> None:
        options, scan = self.options, open_images(self.options, "the stack", "(planes, height, width)")
        distances, pixel = self._all_distances(scan.frames.shape[0]), in_unit(options.pixel_size, options)
        wavelength = in_unit(options.wavelength, options)
        self._optics = wavelength, pixel * square_bin(options), options.na, options.index
        frames, numbers = prepare(
            scan, Namespace(**vars(options) | {"center": options.center or "peak"}), gaps=False
        )
        self._distances = distances[numbers]
        slope = math.tan(math.asin(min(options.na / options.index, 0.8)))
        spot = 2 * abs(self._distances).max() * slope + _MARGIN * wavelength / (2 * options.na)
        if not options.crop and (crop := _window(frames, spot / pixel)):
            window = {"center": frames.center, "crop": crop}
            frames = prepare(scan, Namespace(**vars(options) | window), gaps=False)[0]
        self.layout = Layout(frames.shape, frames.shape[1:], slice(None))
        self.y, self.good = frames.read((slice(None),) * 3)
        self.settings["prior"] = priors.Zernike(options.terms)
        if options.init:
            self.settings["init"] = _io.read_start(options.init, options.decimal)[0].read()

    def _all_distances(self, planes: int) -> Array:
        options = self.options
        if options.distances is None:
            focus = (planes - 1) / 2 if options.focus is None else options.focus
            return in_unit(options.spacing, options) * (np.arange(planes) - focus)
        if options.focus is not None:
            raise ValueError("--focus goes with --spacing; --distances are counted from the focus already")
        if len(options.distances) != planes:
            raise ValueError(
                f"--distances has {len(options.distances)} values, but the stack has {planes} planes"
            )
        return np.array([in_unit(each, options) for each in options.distances])

    def operator(self, rows: Any = slice(None)) -> Any:
        return operators.CodedDiffraction.defocus(
            self.y.shape[1:], self._distances[rows], *self._optics, centered=True
        )

    def review(self, result: Result, held: Array) -> None:
        if result.x.any():
            self.figures["zernikes"] = zernikes(result.x, self.operator(), self.options.terms).tolist()

    def unflatten(self, x: Array) -> Array:
        return np.fft.fftshift(x)

    def draw(self, result: Result, figure: Any) -> None:
        figure.set_size_inches(12, 3.6)
        plots.pupil(result, self.operator(), self.options.terms, figure=figure)

    def remarks(self, result: Result) -> Rows:
        found = enumerate(self.figures.get("zernikes", [])[1:], 2)
        rows = [("", f"{f'Z{j}':>4} {value:+7.3f}  {name_of(j)}".rstrip()) for j, value in found]
        return [("Zernike", "Noll's, in radians rms:"), *rows] if rows else []


def _window(frames: Frames, wanted: float) -> tuple[int, int] | None:
    """Of a fast size around the bead, as far as the images have room. Small images stay whole."""
    from scipy.fft import next_fast_len

    side, shape = (
        2 * next_fast_len(math.ceil(min(max(wanted, 64), 2**14) / 2), real=True),
        frames.raw.shape[1:],
    )
    if max(shape) <= side or frames.center is None:
        return None
    room = min(2 * min(at, length - at) for at, length in zip(frames.center, shape, strict=True))
    if room < min(side, *shape) / 2:
        raise ValueError(
            f"the bead seems to be at pixel {frames.center}, too near the edge of the images; give --center, "
            "or a smaller --crop"
        )
    return (min(side, room),) * 2
