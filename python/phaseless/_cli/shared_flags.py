"""The flags of the runner and the camera, which all commands that solve have."""

import argparse
import re
from pathlib import Path
from typing import Any

from .._io import CHANNELS
from .._model.spec import FITS, NOISES
from . import arguments
from .arguments import Input, Parser, finite, fraction, nonnegative, positive, rows, size, whole


def add_output_flags(parser: Parser) -> Any:
    """Returns the way to add more, as does `add_solver_flags`."""
    add: Any = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the result: .npz, .mat or .h5")
    add(
        "--plot",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="draw the result as .png, .pdf or .svg (default: OUT with .png)",
    )
    add("--tiff", action="store_true", help="also write an image x as OUT_amplitude.tif and OUT_phase.tif")
    add("--unwrap", action="store_true", help="also unwrap the phase of an image x")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    return add


def add_format_flags(add: Any) -> None:
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark of ambiguous text files")
    add("--channel", choices=CHANNELS, help="what to take from images in colour")


def add_stack_flags(add: Any) -> None:
    add("--frames", type=rows, metavar="SLICE", help="use only these, counted from 0: :200 or ::2 or :7,8:")
    add("--frames-last", action="store_true", help="MATLAB's order: the pixels' axes come first")
    add_format_flags(add)


def add_camera_flags(parser: Parser) -> None:
    add = parser.add_argument_group("the camera").add_argument
    add("--mask", type=Input, metavar="FILE", help="nonzero where good: for all of y, by pixel or by row")
    add("--invert-mask", action="store_true", help="in the mask, nonzero is bad, as in CXI files")
    add("--background", type=_background, metavar="LEVEL", help="subtract a number, 'median' or a FILE")
    add("--flat", type=Input, metavar="FILE", help="divide by this image of even light, less the background")
    add(
        "--saturation",
        type=_saturation,
        metavar="LEVEL",
        help="leave out values from LEVEL up, or 'max'. Python's saturation= is not this, but --at-least",
    )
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


def add_solver_flags(parser: Parser, starts: str, *, own_model: bool = False) -> Any:
    add = parser.add_argument_group("testing the result").add_mutually_exclusive_group().add_argument
    add("--holdout", type=fraction, metavar="FRACTION", help="fit without random rows, and predict them")
    add("--holdout-rows", type=rows, metavar="SLICE", help="the same for chosen rows: 280: or 1::2 or 3,7")
    add = parser.add_argument_group("the solver").add_argument
    add(
        "--fit",
        type=_fit_names,
        default="auto",
        metavar="NAMES",
        help="what to fit beside x: auto (the default), none, or names such as background,gain",
    )
    add(
        "--at-least",
        type=positive,
        metavar="LEVEL",
        help="values from LEVEL up, after --background, --flat and --bin, mean 'at least this', "
        "as saturation= does in Python",
    )
    if not own_model:
        add(
            "--noise", choices=NOISES, default="auto", help="the noise model; auto chooses from the residuals"
        )
        add("--prior", choices=("sparse", "tv"), help="x has few nonzeros, or is piecewise smooth")
    add("--init", type=Input, metavar="START", help=starts)
    add("--tol", type=nonnegative, help="stop at this relative residual")
    add("--max-iter", type=whole, metavar="N", help="stop after this many updates of a signal")
    add("--max-seconds", type=positive, metavar="SECONDS", help="stop after this long")
    add("--seed", type=whole, help="for starts and --holdout (default: that of --init, or a new one)")
    return add


def add_machine_flags(parser: Parser, shared: str) -> Any:
    """Returns their group. `shared` is what the ranks divide."""
    machine = parser.add_argument_group("the machine")
    arguments.add_backend_flags(machine)
    arguments.add_progress_flag(machine)
    machine.add_argument("--mpi", action="store_true", help=f"share {shared} among the ranks of mpiexec")
    return machine


def add_image_flags(parser: Parser) -> None:
    """For a command that brings its own prior and model of the noise, and runs in one process."""
    add_output_flags(parser)
    add = parser.add_argument_group("what the files hold").add_argument
    add("--amplitude", dest="intensity", action="store_false", help="the roots of intensities")
    add_stack_flags(add)
    add_camera_flags(parser)
    add_solver_flags(parser, "an earlier result, to carry on from", own_model=True)
    machine = parser.add_argument_group("the machine")
    arguments.add_backend_flags(machine)
    arguments.add_progress_flag(machine)
    parser.set_defaults(operator="scan", transpose_y=False, mpi=False, prior=None, noise="auto")


def _fit_names(text: str) -> list[str]:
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
        return text if text == "median" else Input(text)
    return finite(text)


def _saturation(text: str) -> float | str:
    return text if text == "max" else finite(text)


def _center(text: str) -> tuple[int, int] | str:
    if match := re.fullmatch(r"(\d+),(\d+)", text):
        return int(match[1]), int(match[2])
    if text in ("peak", "middle"):
        return text
    raise argparse.ArgumentTypeError(f"needs ROW,COL (counted from 0), peak or middle, not {text!r}")
