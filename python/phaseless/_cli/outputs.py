"""The files that a solve leaves behind, checked before the work."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _io, plots
from .arguments import Input, Options

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def check_destinations(options: Options) -> None:
    """No output may replace an input."""
    sources = [options.y_file, *(each for each in vars(options).values() if isinstance(each, Input))]
    inputs = [path for source in sources for path in _io.files_of(source)]
    _io.check_destination(options.output, _io.RESULT_SUFFIXES, inputs)
    if options.plot:
        _io.check_destination(options.plot, _PLOT_SUFFIXES, inputs)
        plots._require_matplotlib()


def save_plot(path: Path, draw: Callable[[Any], object]) -> None:
    from matplotlib.figure import Figure

    draw(figure := Figure(layout="constrained"))  # Not pyplot's, which would look for a display.
    with _io.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
