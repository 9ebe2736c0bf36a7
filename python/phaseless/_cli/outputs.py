"""The files that a solve leaves behind: checked before the work, and named after it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .. import Result, _io, plots
from .arguments import Options
from .camera import dark_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def check_destinations(options: Options, other_sources: Iterable[_io.Source | None]) -> None:
    """No output may replace the camera's files, or one of the `other_sources`."""
    sources = (options.y_file, options.mask, options.flat, dark_file(options), *other_sources)
    inputs = [path for source in sources if source for path in _io.files_of(source)]
    _io.check_destination(options.output, _io.RESULT_SUFFIXES, inputs)
    if options.plot:
        _io.check_destination(options.plot, _PLOT_SUFFIXES, inputs)
        plots._require_matplotlib()


@contextmanager
def figure_saved_as(path: Path, size: tuple[float, float]) -> Iterator["Figure"]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")  # Not pyplot's, which would look for a display.
    yield figure
    with _io.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def wrote_row(result: Result, options: Options) -> tuple[str, str]:
    plot = f" and {options.plot}" if options.plot else ""
    return "Wrote", f"{options.output} (x has shape {result.x.shape}){plot}"
