"""``phaseless masks``: the first file of ``solve``, from the numbers that describe an optical system."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import operators
from .._io import check_destination, check_memory, replacing
from .arguments import Options, count, finite, positive, size
from .terminal import SUCCESS, say

_EXAMPLES = """\
examples:
  phaseless masks defocus --size 64 --planes 25 --spacing 0.3 \\
      --wavelength 0.52 --pixel-size 0.13 --na 0.85 -o masks.npy
  phaseless masks propagation --size 480x640 --distances 0 5e-3 12e-3 \\
      --wavelength 633e-9 --pixel-size 3.45e-6 -o transfer.npy"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "masks",
        help="compute defocus masks or propagation transfer functions",
        description="Write the first file of solve for a stack of images taken along the optical axis.\n"
        "All lengths are in one unit of your choice.",
        epilog=_EXAMPLES,
    )
    parser.add_argument(
        "kind",
        choices=("defocus", "propagation"),
        help="defocus: x is the field in a lens's pupil; propagation: x is the field at distance 0",
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.npy", help="the masks")
    parser.add_argument(
        "--size", type=size, required=True, metavar="HxW", help="of the images, after --crop and --bin"
    )
    planes = parser.add_mutually_exclusive_group(required=True)
    planes.add_argument("--distances", type=finite, nargs="+", metavar="Z", help="one for each image")
    planes.add_argument("--planes", type=count, metavar="N", help="N planes, --spacing apart, centred on 0")
    parser.add_argument("--spacing", type=finite, metavar="LENGTH", help="between the --planes")
    parser.add_argument("--wavelength", type=positive, required=True, metavar="LENGTH", help="in vacuum")
    parser.add_argument("--pixel-size", type=positive, required=True, metavar="LENGTH", help="at the sample")
    parser.add_argument("--na", type=positive, help="numerical aperture, for defocus")
    parser.add_argument("--index", type=positive, default=1.0, help="refractive index (default: 1)")
    parser.set_defaults(run=run)


def run(options: Options) -> int:
    if (options.planes is None) != (options.spacing is None):
        raise ValueError("--planes and --spacing go together")
    if (options.kind == "defocus") != (options.na is not None):
        raise ValueError("defocus needs --na, and propagation takes none")
    check_destination(options.output, [".npy"])
    check_memory((options.planes or len(options.distances), *options.size), np.complex128)
    masks = _compute(options)
    with replacing(options.output) as file:
        np.save(file, masks)
    operator = "masks" if options.kind == "defocus" else "transfer"
    say(f"Wrote {options.output}, of shape {masks.shape}, for phaseless solve --operator {operator}")
    return SUCCESS


def _compute(options: Options) -> NDArray[Any]:
    distances = options.distances or options.spacing * (np.arange(options.planes) - (options.planes - 1) / 2)
    optics = (options.size, distances, options.wavelength, options.pixel_size)
    if options.kind == "propagation":
        return operators.MultiPlane.angular_spectrum(*optics, options.index).transfer
    masks = operators.CodedDiffraction.defocus(*optics, options.na, options.index).masks
    # Moving masks and x alike changes no magnitude, and puts the pupil in the middle of x.
    return np.fft.fftshift(masks, axes=(1, 2))
