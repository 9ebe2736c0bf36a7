"""``phaseless pattern``."""

from typing import Any

import numpy as np

from .. import Result, _io, operators, plots
from .arguments import Parser, positive
from .job import Job, Layout
from .runner import add_command
from .scan_files import open_images, prepare
from .shared_flags import add_image_flags

_DESCRIPTION = """\
Find a compact object and its support from one far-field pattern: an image, or the frames of a
rocking curve, which make a volume. The pattern's centre should be roughly in the middle; --center
and --crop put it there. A beamstop is given by --mask or --beamstop, or is NaN in the file."""

_EXAMPLES = """\
examples:
  phaseless pattern frame.tif --beamstop 3 -o object.npz --plot
  phaseless pattern frames/ --mask good.tif --center peak --crop 96 -o crystal.h5 --plot"""


def register(commands: Any) -> None:
    words = {
        "help": "a compact object from one diffraction pattern",
        "usage": "%(prog)s FRAME... -o OUT [options]",
    }
    add_command(commands, "pattern", PatternJob, _add_flags, _EXAMPLES, description=_DESCRIPTION, **words)


def _add_flags(parser: Parser) -> None:
    parser.add_argument("y_file", metavar="FRAME", nargs="+", help="the pattern, or its frames")
    add = parser.add_argument_group("the pattern").add_argument
    add(
        "--beamstop",
        type=positive,
        metavar="RADIUS",
        help="leave out the pixels this near the middle, after --bin",
    )
    add("--nonnegative", action="store_true", help="the object is real, and nowhere below 0")
    add_image_flags(parser)


class PatternJob(Job):
    def read(self) -> None:
        options, scan = self.options, open_images(self.options, "the pattern", "two or three axes")
        if options.holdout or options.holdout_rows:
            raise ValueError(
                "one pattern has no rows to hold out; the agreement of several starts is its test"
            )
        if options.center and not options.crop:
            raise ValueError("--center needs --crop; a centre that is roughly in the middle needs neither")
        y, good = prepare(scan, options, gaps=True)[0].read((slice(None),) * 3)
        if options.beamstop:
            rows, columns = (np.arange(side) - side // 2 for side in y.shape[1:])
            outside = np.hypot(rows[:, None], columns) > options.beamstop
            good = outside if good is None else good & outside
        shape = y.shape[1:] if len(y) == 1 else y.shape
        self.layout = Layout((1, *shape) if len(y) == 1 else shape, shape, slice(None))
        self.y = y.reshape(shape)
        self.good = None if good is None else np.broadcast_to(good, y.shape).reshape(shape)
        self.settings = {"prior": "compact", "constraint": "nonnegative" if options.nonnegative else None}
        if options.init:
            self.settings["init"] = _io.read_start(options.init, options.decimal)[0].read()

    def operator(self, rows: Any = slice(None)) -> Any:
        return operators.OversampledFourier(self.y.shape, self.y.shape, centered=True)

    def draw(self, result: Result, figure: Any) -> None:
        figure.set_size_inches(12, 3.8)
        plots.pattern(result, figure=figure)
