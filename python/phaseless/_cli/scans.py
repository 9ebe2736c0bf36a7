"""What the commands for scans share: their flags, the resolution, and the picture."""

from dataclasses import fields
from typing import Any

import numpy as np

from .. import Result, _io, plots, scans
from .._engine.scans.setup import Earlier
from .._io.formats import contents
from .._result import FittedModel
from . import shared_flags
from .arguments import Options, Parser
from .camera import Frames
from .job import Job, Layout, Rows

USAGE = "%(prog)s FRAMES... -o OUT [options]"


def add_scan_flags(parser: Parser, unit: str) -> None:
    add = shared_flags.add_output_flags(parser)
    add("--unit", default=unit, help=f"of lengths, for the scale bar (default: {unit})")
    add("--resolution", action="store_true", help="also solve two halves of the frames, and correlate them")
    files = parser.add_argument_group("what the files hold")
    add = files.add_mutually_exclusive_group().add_argument
    add("--intensity", action="store_true", default=True, help="the frames hold intensities (the default)")
    add("--amplitude", "--amplitudes", dest="intensity", action="store_false", help="they hold their roots")
    shared_flags.add_format_flags(files.add_argument)
    shared_flags.add_camera_flags(parser)
    shared_flags.add_solver_flags(parser, "an earlier result, to carry on from")
    shared_flags.add_machine_flags(parser, "the frames or tiles")
    parser.set_defaults(operator="scan", transpose_y=False)


class ScanJob(Job):
    def take(self, frames: Frames, part: slice) -> None:
        """Reads these frames, and an earlier result."""
        self.layout = Layout(frames.shape, (), part)
        self.y, self.good = frames.read((part, slice(None), slice(None)))
        self.layout = Layout(frames.shape, self.operator().input_shape, part)
        if self.options.init:
            self.settings["init"] = _read_earlier(self.options)

    def solve(self, settings: dict[str, Any]) -> Result:
        result = super().solve(settings)
        if self.options.resolution and result.status != "stopped":
            afresh = {name: value for name, value in settings.items() if name != "init"}
            rings = scans.ring_correlation(self.team.distribute(self.operator()), self.y, **afresh)
            if not settings["callback"](None):
                curves = ("frequency", "correlation", "threshold")
                self.figures["resolution"] = float(rings.resolution)
                self.figures |= {f"ring_{name}": getattr(rings, name) for name in curves}
        return result

    def draw(self, result: Result, figure: Any) -> None:
        figure.set_size_inches(12, 4.6)
        plots.scan(result, pixel_size=self.figures.get("pixel_size"), unit=self.options.unit, figure=figure)

    def remarks(self, result: Result) -> Rows:
        if (period := self.figures.get("resolution")) is None:
            return []
        pixel = self.figures.get("pixel_size")
        length = f", or {period * pixel:.3g} {self.options.unit}" if pixel else ""
        found = f"a period of {period:.3g} pixels{length}" if period < np.inf else "none"
        return [("Resolution", f"{found}, by the ring correlation of two halves at half a bit")]


def _read_earlier(options: Options) -> Earlier:
    """x, and from a result file also its probe, pupil, positions, gains and background."""
    x = _io.read_start(options.init, options.decimal)[0].read()
    arrays = contents(_io.split_source(options.init)[0], options.decimal)
    names = [each.name for each in fields(FittedModel) if f"model_{each.name}" in arrays]
    model: dict[str, Any] = {name: arrays[f"model_{name}"].read() for name in names if name != "noise"}
    return Earlier(x, FittedModel(**model))
