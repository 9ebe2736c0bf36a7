"""The flags that ``solve``, ``ptychography`` and ``fpm`` share."""

import argparse
import re
from pathlib import Path
from typing import Any

from .._io import CHANNELS
from .._model.wishes import FITS
from .arguments import Options, Parser, add_backend_flags, add_progress_flag, finite, positive, size, whole


def add_output_flags(add: Any) -> None:
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the result: .npz, .mat or .h5")
    add(
        "--plot",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="draw the result as .png, .pdf or .svg (default: OUT with .png)",
    )
    add("--json", action="store_true", help="print one JSON object in place of the summary")


def add_format_flags(add: Any) -> None:
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark of ambiguous text files")
    add("--channel", choices=CHANNELS, help="what to take from images in colour")


def add_camera_flags(add: Any) -> None:
    add("--mask", metavar="FILE", help="nonzero for good values: for all of y, per pixel or per measurement")
    add("--invert-mask", action="store_true", help="in the mask, nonzero is bad, as in CXI files")
    add("--background", type=_background, metavar="LEVEL", help="subtract a number, 'median' or a FILE")
    add("--flat", metavar="FILE", help="divide by this image of even light, less the background")
    add("--saturation", type=_saturation, metavar="LEVEL", help="leave out values from LEVEL up, or 'max'")
    add(
        "--center",
        type=_center,
        metavar="ROW,COL",
        help="the pixel on the optical axis, or 'peak' or 'middle'. In solve --operator masks it is taken "
        "as the zero frequency, which otherwise is pixel 0,0",
    )
    add("--crop", type=size, metavar="HxW", help="keep this window about --center, or about the middle")
    add(
        "--bin", type=size, metavar="HxW", help="add up the light in blocks of this many pixels, after --crop"
    )


def add_limit_flags(add: Any) -> None:
    add("--max-iter", type=whole, metavar="N")
    add("--max-seconds", type=positive, metavar="SECONDS")


def add_machine_flags(parser: Parser, shared: str) -> Any:
    """Returns their group. `shared` is what the ranks divide."""
    machine = parser.add_argument_group("the machine")
    add_backend_flags(machine)
    add_progress_flag(machine)
    machine.add_argument("--mpi", action="store_true", help=f"share {shared} among the ranks of mpiexec")
    return machine


def settle_names(options: Options) -> None:
    """A single file of measurements is no series, and a bare --plot is named after the output."""
    if len(options.y_file) == 1:
        options.y_file = options.y_file[0]
    if options.plot is True:
        options.plot = options.output.with_suffix(".png")


def fit_names(text: str) -> list[str]:
    names = [] if text == "none" else text.split(",")
    if unknown := [name for name in names if name not in ("auto", *FITS)]:
        raise argparse.ArgumentTypeError(
            f"needs none, or names from auto, {', '.join(FITS)}, not {unknown[0]!r}"
        )
    return names


def _decimal(text: str) -> str:
    if mark := {"point": ".", "comma": ",", ".": ".", ",": ","}.get(text):
        return mark
    raise argparse.ArgumentTypeError(f"needs point or comma, not {text!r}")


def _background(text: str) -> float | str:
    try:
        float(text)
    except ValueError:
        return text
    return finite(text)


def _saturation(text: str) -> float | str:
    return text if text == "max" else finite(text)


def _center(text: str) -> tuple[int, int] | str:
    if match := re.fullmatch(r"(\d+),(\d+)", text):
        return int(match[1]), int(match[2])
    if text in ("peak", "middle"):
        return text
    raise argparse.ArgumentTypeError(f"needs ROW,COL (counted from 0), peak or middle, not {text!r}")
