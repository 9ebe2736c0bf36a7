"""What the commands for scans share: their flags, the resolution, and the picture."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np

from .. import Result, _io, plots, scans
from .._base.arrays import Array
from .._instruments.setup import Earlier
from .._io.formats import contents
from .._io.scans.description import Description, Unknown
from .._io.scans.units import LENGTHS, in_si
from .._result import FittedModel
from .._verdict.findings import listed
from . import shared_flags
from .arguments import Options, Parser
from .camera import Frames
from .job import Job, Layout, Rows

USAGE = "%(prog)s FRAMES... -o OUT [options]"


def add_scan_flags(parser: Parser, unit: str, *, halves: bool = True) -> None:
    add = shared_flags.add_output_flags(parser)
    add("--unit", default=unit, help=f"of lengths, for the scale bar (default: {unit})")
    if halves:
        add(
            "--resolution",
            action="store_true",
            help="also solve two halves of the frames, and correlate them",
        )
    files = parser.add_argument_group("what the files hold")
    add = files.add_mutually_exclusive_group().add_argument
    add("--intensity", action="store_true", default=True, help="the frames hold intensities (the default)")
    add("--amplitude", "--amplitudes", dest="intensity", action="store_false", help="they hold their roots")
    shared_flags.add_stack_flags(files.add_argument)
    shared_flags.add_camera_flags(parser)
    shared_flags.add_solver_flags(parser, "an earlier result, to carry on from")
    shared_flags.add_machine_flags(parser, "the frames or tiles")
    parser.set_defaults(operator="scan", transpose_y=False, resolution=False)


@contextmanager
def naming_flags(flags: dict[str, str]) -> Iterator[None]:
    """For each part of a description, the flags that can tell it."""
    try:
        yield
    except Unknown as error:
        images = {"good": "--mask", "dark": "--background", "white": "--flat"}
        raise ValueError(f"{error}; give {(flags | images).get(error.name, 'it by a flag')}") from None


class ScanJob(Job):
    _no_resolution = ""  # why

    def set_pixel(self, pixel: Array) -> None:
        """In metres; or in --unit, if that is no length that we know."""
        unit = in_si(self.options.unit, LENGTHS)
        self.pixel, self.figures["pixel_size"] = pixel if unit else None, float(pixel[1] / (unit or 1))

    def take(self, scan: Description, frames: Frames, part: slice) -> None:
        """Reads these frames, and an earlier result."""
        used = dict(zip(("mask", "data_dark", "data_white"), vars(frames.known).values(), strict=False))
        names = [name for name, image in used.items() if image is not None]
        self._source = scan.kind and f"the layout of {scan.kind}" + (
            f", with its {listed(names)}" if names else ""
        )
        self.layout = Layout(frames.shape, (), part)
        self.y, self.good = frames.read((part, slice(None), slice(None)))
        self.layout = Layout(frames.shape, self.operator().input_shape, part)
        if self.options.init:
            self.settings["init"] = _read_earlier(self.options)

    def solve(self, settings: dict[str, Any]) -> Result:
        result = super().solve(settings)
        if self.options.resolution and result.status != "stopped":
            self._no_resolution = "none, as the scan was not solved"
        if self.options.resolution and result.success:
            afresh = {name: value for name, value in settings.items() if name != "init"}
            afresh["checkpoint"] = settings["checkpoint"].part("rings", 1)
            rings = scans.ring_correlation(self.team.distribute(self.operator()), self.y, **afresh)
            if not settings["callback"](None):
                curves = ("frequency", "correlation", "threshold")
                self.figures["resolution"] = float(rings.resolution)
                self._no_resolution = "none, as two halves of the frames agree in no detail"
                if not all(half.success for half in rings.halves):
                    self._no_resolution = "none, as half of the frames do not solve it; add overlap or light"
                self.figures |= {f"ring_{name}": getattr(rings, name) for name in curves}
        return result

    def draw(self, result: Result, figure: Any) -> None:
        figure.set_size_inches(12, 4.6)
        plots.scan(result, **self._scale(), unwrap=self.options.unwrap, figure=figure)

    def preview(self, state: Any) -> Callable[[Any], object]:
        def draw(figure: Any) -> None:
            figure.set_size_inches(9, 4.6)
            plots._object(figure.subplots(1, 2), state.x, None, **self._scale())
            figure.suptitle(f"Still running: iteration {state.iteration}, residual {state.residual:.3g}")

        return draw

    def remarks(self, result: Result) -> Rows:
        pixel, unit = self.figures.get("pixel_size"), self.options.unit
        read = [self._source, pixel and f"a pixel of x is {pixel:.4g} {unit} wide"]
        remarks = [("Geometry", "; ".join(filter(None, read)))] if any(read) else []
        if (period := self.figures.get("resolution", np.inf)) < np.inf:
            length = f", or {period * pixel:.3g} {unit}" if pixel else ""
            found = f"a period of {period:.3g} pixels{length}"
            remarks.append(("Resolution", f"{found}, by the ring correlation of two halves at half a bit"))
        elif self._no_resolution:
            remarks.append(("Resolution", self._no_resolution))
        return remarks

    def _scale(self) -> dict[str, Any]:
        return {"pixel_size": self.figures.get("pixel_size"), "unit": self.options.unit}


def _read_earlier(options: Options) -> Earlier:
    """x, and from a result file also its probe, pupil, positions, gains and background."""
    x = _io.read_start(options.init, options.decimal)[0].read()
    arrays = contents(_io.split_source(options.init)[0], options.decimal)
    names = [each.name for each in fields(FittedModel) if f"model_{each.name}" in arrays]
    model: dict[str, Any] = {name: arrays[f"model_{name}"].read() for name in names if name != "noise"}
    return Earlier(x, FittedModel(**model))
