"""``phaseless ptychography``."""

from typing import Any

import numpy as np

from .. import operators
from .._io.cxi import read_cxi
from .arguments import Input, Parser, count, positive
from .camera import Frames, open_source
from .runner import add_command
from .scan_files import as_stack, read_pairs
from .scans import USAGE, ScanJob, add_scan_flags

_DESCRIPTION = """\
Find the object and the probe of a ptychographic scan. A CXI file brings its geometry; other
frames need --positions or --step. Ctrl-C saves the best result so far."""

_EXAMPLES = """\
examples:
  phaseless ptychography scan.cxi -o result.h5 --plot
  phaseless ptychography star.npz:frames --positions star.npz:positions -o result.npz --plot
  phaseless ptychography stack4d.npy --step 2.5 --crop 64 -o result.npz
  phaseless ptychography scan.cxi --init result.h5 -o result2.h5"""


def register(commands: Any) -> None:
    words = {"help": "find the object and the probe of a scan", "usage": USAGE}
    add_command(
        commands, "ptychography", PtychographyJob, _add_flags, _EXAMPLES, description=_DESCRIPTION, **words
    )


def _add_flags(parser: Parser) -> None:
    parser.add_argument(
        "y_file", metavar="FRAMES", nargs="+", help="a CXI file, or frames in 3 or 4 dimensions"
    )
    add = parser.add_argument_group("the scan").add_argument
    add(
        "--positions",
        type=Input,
        metavar="FILE",
        help="(row, column) of each frame, in the object's pixels before any --crop",
    )
    add("--step", type=positive, metavar="PIXELS", help="the same for the raster of a 4-D stack")
    add(
        "--transfer", type=Input, metavar="FILE", help="the transfer function to a detector in the near field"
    )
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
    add_scan_flags(parser, "m")


class PtychographyJob(ScanJob):
    def read(self) -> None:
        options = self.options
        if options.positions and options.step:
            raise ValueError("give --positions or --step, not both")
        pixel, good = options.pixel_size, None
        if options.positions or options.step:
            stored = open_source(options.y_file, options)
            if options.step and len(stored.shape) != 4:
                raise ValueError(f"--step needs a 4-D stack, but the frames have shape {stored.shape}")
            positions = (
                options.step * np.indices(stored.shape[:2]).reshape(2, -1).T
                if options.step
                else read_pairs(options.positions, "--positions", options)
            )
        elif options.transfer:
            raise ValueError(
                "--transfer needs --positions or --step: a CXI file's geometry is for the far field"
            )
        elif isinstance(options.y_file, str) and options.y_file.lower().endswith((".cxi", ".h5", ".hdf5")):
            cxi = read_cxi(options.y_file)
            stored, positions, pixel, good = cxi._stored, cxi.positions, cxi.pixel_size[1], cxi.mask
            options.unit = "m"
        else:
            raise ValueError("frames that are not in a CXI file need --positions, or --step for a 4-D stack")
        stored = as_stack(stored, len(positions), "--positions")
        if good is not None:
            good = good.reshape(-1, *stored.shape[1:])
        frames = Frames(stored, options, good)
        if not options.transfer:
            # The object's pixels grow as the detector shrinks: by a crop, or a bin's incomplete blocks.
            kept = np.multiply(frames.shape[1:], options.bin or 1) / stored.shape[1:]
            positions, pixel = positions * kept, pixel and pixel / kept[1]
        elif options.bin:
            positions, pixel = positions / options.bin, pixel and pixel * options.bin[1]
        self._transfer = open_source(options.transfer, options).read() if options.transfer else None
        self._positions, self.figures = positions, {"pixel_size": pixel} if pixel else {}
        self.take(frames, self.team.part_of(len(positions), "frames"))

    def operator(self, rows: Any = slice(None)) -> Any:
        optics: Any = {"centered": self._transfer is None, "transfer": self._transfer}
        positions = self._positions[self.layout.part][rows]
        return operators.Ptychography.blind(self.y.shape[1:], positions, modes=self.options.modes, **optics)
