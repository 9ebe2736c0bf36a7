"""The flags of ``phaseless ptychography`` and ``phaseless fpm``."""

from typing import Any

from .._model.wishes import NOISES
from . import shared_flags
from .arguments import Parser, count, positive, whole

_ENDING = """

exit status: 0 for a success, 1 if a result was written but is no success, 2 for bad input"""

PTYCHOGRAPHY = """\
Find the object and the probe of a ptychographic scan. A CXI file brings its geometry; other
frames need --positions or --step. Ctrl-C saves the best result so far."""

PTYCHOGRAPHY_EXAMPLES = f"""\
examples:
  phaseless ptychography scan.cxi -o result.h5 --plot
  phaseless ptychography star.npz:frames --positions star.npz:positions -o result.npz --plot
  phaseless ptychography stack4d.npy --step 2.5 --crop 64 -o result.npz
  phaseless ptychography scan.cxi --init result.h5 -o result2.h5{_ENDING}"""

FPM = """\
Find the high-resolution image and the pupil from a microscope's frames, one for each LED.
Give all lengths in one unit. Ctrl-C saves the best result so far."""

FPM_EXAMPLES = f"""\
examples:
  phaseless fpm frames/ --leds leds.txt --wavelength 0.532 --pixel-size 1.845 --na 0.1 \\
      -o result.npz --plot{_ENDING}"""


def add_ptychography_flags(parser: Parser) -> None:
    parser.add_argument(
        "y_file", metavar="FRAMES", nargs="+", help="a CXI file, or frames in 3 or 4 dimensions"
    )
    add = parser.add_argument_group("the scan").add_argument
    add(
        "--positions",
        metavar="FILE",
        help="(row, column) of each frame, in the object's pixels before any --crop",
    )
    add("--step", type=positive, metavar="PIXELS", help="the same for the raster of a 4-D stack")
    add("--transfer", metavar="FILE", help="the transfer function to a detector in the near field")
    add(
        "--modes",
        type=count,
        metavar="N",
        help="incoherent modes of the probe (default: up to 3, as the data show)",
    )
    add(
        "--pixel-size",
        type=positive,
        metavar="LENGTH",
        help="of the object before any --crop, for the scale bar",
    )
    _add_scan_flags(parser, "m")


def add_fpm_flags(parser: Parser) -> None:
    parser.add_argument("y_file", metavar="FRAMES", nargs="+", help="an image for each LED")
    add = parser.add_argument_group("the microscope").add_argument
    add("--leds", required=True, metavar="FILE", help="the sines (row, column) of the direction to each LED")
    add("--wavelength", type=positive, required=True, metavar="W")
    add("--pixel-size", type=positive, required=True, metavar="P", help="at the sample, before any --bin")
    add("--na", type=positive, required=True, help="the objective's numerical aperture")
    add(
        "--tile",
        type=count,
        default=256,
        metavar="N",
        help="frames over 1.5 times this are solved in tiles (default: 256)",
    )
    add(
        "--height",
        type=positive,
        metavar="LENGTH",
        help="of the LEDs above the sample, for their directions from each tile",
    )
    _add_scan_flags(parser, "um")


def _add_scan_flags(parser: Parser, unit: str) -> None:
    add: Any = parser.add_argument_group("output").add_argument
    shared_flags.add_output_flags(add)
    add("--unit", default=unit, help=f"of lengths, for the scale bar (default: {unit})")
    add("--resolution", action="store_true", help="also solve two halves of the frames, and correlate them")
    files = parser.add_argument_group("what the files hold")
    add = files.add_mutually_exclusive_group().add_argument
    add("--intensity", action="store_true", default=True, help="the frames hold intensities (the default)")
    add("--amplitude", "--amplitudes", dest="intensity", action="store_false", help="they hold their roots")
    shared_flags.add_format_flags(files.add_argument)
    shared_flags.add_camera_flags(parser.add_argument_group("the camera").add_argument)
    add = parser.add_argument_group("the solver").add_argument
    add(
        "--fit",
        type=shared_flags.fit_names,
        default="auto",
        metavar="NAMES",
        help="auto, or some of probe, pupil, positions, gain and background",
    )
    add("--noise", choices=NOISES, default="auto")
    add("--init", metavar="FILE", help="an earlier result, to carry on from")
    shared_flags.add_limit_flags(add)
    add("--seed", type=whole)
    shared_flags.add_machine_flags(parser, "the frames or tiles")
    parser.set_defaults(operator="scan", transpose_y=False)
