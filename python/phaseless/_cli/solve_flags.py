"""The flags of ``phaseless solve``."""

import argparse
import ast
from typing import Any

from .. import METHODS, STARTS
from . import shared_flags
from .arguments import Input, Parser, positive

DESCRIPTION = """\
Recover x from y = |Ax|. Files may be NumPy, MATLAB, HDF5, TIFF, PNG, FITS, MRC or text;
FILE:NAME picks one array of several. A folder, or a pattern in quotes, is a stack with one
file for each frame. The first axis of both arrays counts the measurements. Ctrl-C saves the
best result so far."""

EXAMPLES = """\
examples:
  one signal, from a matrix and amplitudes
    phaseless solve A.npy y.csv -o result.npz --plot
  a transmission matrix, from phase patterns and camera intensities, tested on 20% of the rows
    phaseless solve run.mat:A run.mat:B --phases --intensity --holdout 0.2 -o tm.mat
  a microscope's pupil, from a through-focus stack (see phaseless masks --help)
    phaseless solve masks.npy psf.tif --operator masks --intensity --background median \\
        --center peak --crop 64 -o pupil.h5 --plot
  a field, from a folder with one image for each distance
    phaseless solve transfer.npy planes/ --operator transfer --intensity --background dark.png \\
        --flat flat.png --bin 2 -o field.npz --plot
  carry on after Ctrl-C
    phaseless solve A.npy y.csv --init result.npz -o result2.npz"""


def add_flags(parser: Parser) -> None:
    parser.add_argument("a_file", type=Input, metavar="A_FILE", help="a matrix (m, n) or patterns (m, h, w)")
    parser.add_argument(
        "y_file",
        metavar="Y_FILE",
        nargs="+",
        help="(m,), (m, signals) or images (m, height, width); or one file for each image",
    )
    shared_flags.add_output_flags(parser)
    _add_file_flags(parser.add_argument_group("what the files hold").add_argument)
    shared_flags.add_camera_flags(parser)
    starts = f"an earlier result, a FILE, or one of {', '.join(STARTS)}"
    _add_solver_flags(shared_flags.add_solver_flags(parser, starts))
    shared_flags.add_machine_flags(parser, "the work").add_argument(
        "--shard",
        choices=("measurements", "signals"),
        help="what the ranks divide (default: signals, if there is one for each rank)",
    )


def _add_file_flags(add: Any) -> None:
    add("--intensity", action="store_true", help="Y_FILE holds intensities |Ax|^2")
    add("--phases", action="store_true", help="A_FILE holds phases in radians: use exp(i * phases)")
    add(
        "--full-turn",
        type=positive,
        metavar="VALUE",
        help="A_FILE holds phases in units in which this is 2 pi: 360 for degrees, or a grey level",
    )
    add(
        "--operator",
        choices=("matrix", "masks", "transfer"),
        default="matrix",
        help="what A_FILE holds: a matrix; masks, y[k] = |fft(masks[k] * x)|; "
        "or transfer functions, y[k] = |ifft(transfer[k] * fft(x))|",
    )
    add("--transpose-a", action="store_true", help="in A_FILE the last axis counts the measurements")
    add("--transpose-y", action="store_true", help="the same for Y_FILE, as in MATLAB's (height, width, m)")
    shared_flags.add_format_flags(add)


def _add_solver_flags(add: Any) -> None:
    add("--field", choices=("real", "complex"), help="what x is (default: what A is)")
    add("--support", type=Input, metavar="FILE", help="nonzero where x may be nonzero")
    add("--nonnegative", action="store_true", help="x is real and not negative")
    add("--method", choices=METHODS, default="auto", metavar="NAME", help=", ".join(METHODS))
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the method, such as beta=0.7; may be repeated",
    )


def _setting(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, such as beta=0.7, not {text!r}")
    try:
        parsed = ast.literal_eval(value.capitalize() if value in ("true", "false", "none") else value)
    except (ValueError, SyntaxError):
        parsed = value
    return name.replace("-", "_"), parsed
