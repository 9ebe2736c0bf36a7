"""The files that a solve leaves behind: checked before the work, and written during and after it."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import Result, _io, plots
from .._io import images
from .arguments import Input, Options
from .job import Job

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_REFRESH_SECONDS = 10.0
_DRAWING_SHARE = 0.05  # of the time, at most


def check_destinations(options: Options) -> None:
    """No output may replace an input."""
    given = (each for value in vars(options).values() for each in (value if type(value) is list else [value]))
    sources = [options.y_file, *(each for each in given if isinstance(each, Input))]
    inputs = [path for source in sources for path in _io.files_of(source)]
    _io.check_destination(options.output, _io.RESULT_SUFFIXES, inputs)
    if options.plot:
        _io.check_destination(options.plot, _PLOT_SUFFIXES, inputs)
        plots._require_matplotlib()
    for path in tiff_paths(options):
        _io.check_destination(path, [".tif"], inputs)
    if options.unwrap:
        images.unwrapper()


def check_shape(job: Job) -> None:
    """What can only be told once the shape of x is known."""
    options, layout = job.options, job.layout
    if (options.tiff or options.unwrap) and (layout.signal_shape or len(layout.x_shape) not in (2, 3)):
        raise ValueError(f"--tiff and --unwrap need one image or volume, but x has shape {layout.x_shape}")
    _io.check_result_size(options.output, layout.x_shape, 16 + 8 * options.tiff + 4 * options.unwrap)


def tiff_paths(options: Options) -> list[Path]:
    names = ("amplitude", "phase") if options.tiff else ()
    return [options.output.with_name(f"{options.output.stem}_{name}.tif") for name in names]


def write(job: Job, result: Result, fields: dict[str, Any]) -> None:
    phase = np.angle(result.x) if job.options.tiff else None
    if job.options.unwrap:
        phase = fields["unwrapped_phase"] = images.unwrapped_phase(result.x, result.model.lit)
    _io.write_result(job.options.output, fields)
    if job.options.tiff and phase is not None:
        for path, image in zip(tiff_paths(job.options), (abs(result.x), phase), strict=True):
            images.write_tiff(path, image, job.pixel)


class LivePlot:
    """Refreshes the picture while the solve runs. Ranks do not, as one that draws would hold up all."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._due = time.monotonic() + _REFRESH_SECONDS if job.options.plot and job.team.size == 1 else np.inf

    def refresh(self, state: Any) -> None:
        if (began := time.monotonic()) < self._due or not (draw := self._job.preview(state)):
            return
        try:
            save_plot(self._job.options.plot, draw)
        except (OSError, ValueError) as error:  # No picture is worth the solve.
            warnings.warn(f"the plot is no longer refreshed: {error}", stacklevel=1)
            self._due = np.inf
        else:
            self._due = began + max(_REFRESH_SECONDS, (time.monotonic() - began) / _DRAWING_SHARE)


def save_plot(path: Path, draw: Callable[[Any], object]) -> None:
    from matplotlib.figure import Figure

    draw(figure := Figure(layout="constrained"))  # Not pyplot's, which would look for a display.
    with _io.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
