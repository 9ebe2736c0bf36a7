"""The flags of ``phaseless ptychography``."""

import argparse
import math
from typing import Any

from .._io.scans.units import ANGLES, ENERGIES, LENGTHS
from .arguments import Input, Parser, columns, count, pair, quantity, size
from .scans import add_scan_flags

DESCRIPTION = """\
Find the object and the probe of a ptychographic scan. Files of CXI, NXptycho, PtyLab, ptypy,
py4DSTEM and fold_slice bring their geometry, and a flag overrides only what it names. Other
frames need --positions or --step. Lengths are in metres, unless they have a unit, as in 75um.
Ctrl-C saves the best result so far."""

EXAMPLES = """\
examples:
  phaseless ptychography scan.cxi -o result.h5 --plot --tiff
  phaseless ptychography cone_beam.cxi --focus-distance 3.65mm -o result.h5
  phaseless ptychography star.npz:frames --positions star.npz:positions -o result.npz --plot
  phaseless ptychography run_master.h5 --positions motors.csv --position-columns y,x \\
      --position-unit um --energy 9keV --distance 2 --detector-pixel 75um -o result.h5
  phaseless ptychography stack4d.npy --step 3.1nm --voltage 300 --convergence 1.03 -o result.h5
  phaseless ptychography scan.cxi --init result.h5 -o result2.h5"""

_length, _signed_length = quantity(LENGTHS), quantity(LENGTHS, signed=True)


def add_flags(parser: Parser) -> None:
    parser.add_argument("y_file", metavar="FRAMES", nargs="+", help="a scan's file, or frames in 3 or 4 axes")
    _add_position_flags(parser.add_argument_group("the positions"))
    _add_optics_flags(parser.add_argument_group("the optics"))
    probe = parser.add_argument_group("the probe")
    probe.add_argument(
        "--modes", type=count, metavar="N", help="incoherent ones (default: up to 3, as needed)"
    )
    add = probe.add_mutually_exclusive_group().add_argument
    add("--probe", type=Input, metavar="FILE", help="start from this probe, or that of an earlier result")
    add(
        "--defocus",
        type=_signed_length,
        metavar="LENGTH",
        help="start with a focus this far before the sample",
    )
    add_scan_flags(parser, "m")


def _add_position_flags(group: Any) -> None:
    add = group.add_argument
    add("--positions", type=Input, metavar="FILE", help="(row, column) of the probe, for each frame")
    add(
        "--position-columns",
        type=columns,
        metavar="ROW,COL",
        help="of a wider table: names, or numbers from 0",
    )
    add("--step", type=pair(_length), metavar="STEP", help="of a raster; or ROW,COL for two steps")
    add(
        "--position-unit",
        choices=("pixels", *LENGTHS),
        default="pixels",
        help="of both (default: the object's pixels before any --crop)",
    )
    add("--raster", type=size, metavar="ROWSxCOLS", help="its shape, for a folder or a flat stack")
    add("--snake", action="store_true", help="every other row of the raster runs backwards")
    add("--mirror", action="store_true", help="negate the positions' columns")
    angle = quantity(ANGLES, "deg", signed=True)
    add("--rotation", type=angle, metavar="DEGREES", help="then turn them, from rows towards columns")


def _add_optics_flags(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--wavelength", type=_length, metavar="LENGTH", help="as in 0.14nm")
    add("--energy", type=_energy, metavar="KEV", help="of the photons")
    add("--voltage", type=quantity({"V": 1, "kV": 1e3}, "kV"), metavar="KV", help="of the electrons")
    group.add_argument("--distance", type=_length, metavar="LENGTH", help="from the sample to the detector")
    add, angle = group.add_mutually_exclusive_group().add_argument, quantity(ANGLES, "mrad")
    add("--detector-pixel", type=pair(_length), metavar="LENGTH", help="before any --bin")
    add("--detector-angle", type=angle, metavar="MRAD", help="of a pixel, in place of it and --distance")
    add("--convergence", type=angle, metavar="MRAD", help="the same, from the bright disc's semiangle")
    add("--pixel-size", type=_length, metavar="LENGTH", help="of the object before any --crop, in --unit")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--focus-distance",
        type=_focus,
        metavar="LENGTH",
        help="for a cone beam in the near field: how far its focus is before the sample",
    )
    add(
        "--near-field",
        dest="focus_distance",
        action="store_const",
        const=math.inf,
        help="the same for a plane wave",
    )
    add("--transfer", type=Input, metavar="FILE", help="the same for any transfer function to the detector")


def _energy(text: str) -> float:
    if (joules := quantity(ENERGIES, "keV")(text)) >= ENERGIES["MeV"]:
        raise argparse.ArgumentTypeError(
            f"is in keV unless it has a unit, and {text} is too much for photons"
        )
    return joules


def _focus(text: str) -> float:
    if not (metres := math.inf if text == "inf" else _signed_length(text)):
        raise argparse.ArgumentTypeError("is 0, but a sample in the focus is in the far field")
    return metres
