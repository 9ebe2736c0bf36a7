"""From the files of a scan to its frames, its geometry and an earlier result."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .. import _io, operators
from .._base.arrays import Array
from .._engine.scans.setup import Earlier
from .._io.cxi import read_cxi
from .._io.formats import contents
from .._result import FittedModel
from .arguments import Options
from .camera import Frames, last_axis_first, open_source
from .ranks import Team


@dataclass
class Scan:
    """This rank's part."""

    A: Any  # None: in tiles
    y: Array
    mask: Array | None
    places: Array  # the positions or the LEDs of all frames
    pixel_size: float | None  # along a row: of the object, or in a microscope of the frames


def read_ptychography(options: Options, team: Team) -> Scan:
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
            else _read_pairs(options.positions, "--positions", options)
        )
    elif options.transfer:
        raise ValueError("--transfer needs --positions or --step: a CXI file's geometry is for the far field")
    elif isinstance(options.y_file, str) and options.y_file.lower().endswith((".cxi", ".h5", ".hdf5")):
        cxi = read_cxi(options.y_file)
        stored, positions, pixel, good = cxi._stored, cxi.positions, cxi.pixel_size[1], cxi.mask
        options.unit = "m"
    else:
        raise ValueError("frames that are not in a CXI file need --positions, or --step for a 4-D stack")
    stored = _as_stack(stored, len(positions), "--positions")
    if good is not None:
        good = good.reshape(-1, *stored.shape[1:])
    frames, own = Frames(stored, options, good), _share_of(len(positions), team)
    if not options.transfer:
        # The object's pixels grow as the detector shrinks: by a crop, or by the incomplete blocks of a bin.
        kept = np.multiply(frames.shape[1:], options.bin or 1) / stored.shape[1:]
        positions, pixel = positions * kept, pixel and pixel / kept[1]
    elif options.bin:
        positions, pixel = positions / options.bin, pixel and pixel * options.bin[1]
    transfer = open_source(options.transfer, options).read() if options.transfer else None
    A = operators.Ptychography.blind(
        frames.shape[1:], positions[own], centered=transfer is None, transfer=transfer, modes=options.modes
    )
    return Scan(A, *frames.read((own, slice(None), slice(None))), positions, pixel)


def read_fpm(options: Options, team: Team) -> Scan:
    leds = _read_pairs(options.leds, "--leds", options)
    frames = Frames(_as_stack(open_source(options.y_file, options), len(leds), "--leds"), options)
    if options.bin and options.bin[0] != options.bin[1]:
        raise ValueError("--bin must keep the pixels square")
    pixel = options.pixel_size * (options.bin[0] if options.bin else 1)
    if max(frames.shape[1:]) > 1.5 * options.tile:
        if options.init or options.resolution:
            raise ValueError("--init and --resolution need a single tile; use --crop, or a larger --tile")
        return Scan(None, *frames.read((slice(None),) * 3), leds, pixel)
    own = _share_of(len(leds), team)
    A = operators.FourierPtychography(frames.shape[1:], leds[own], options.wavelength, pixel, options.na)
    return Scan(A, *frames.read((own, slice(None), slice(None))), leds, pixel)


def _share_of(count: int, team: Team) -> slice:
    if count < team.size:
        raise ValueError(f"there are {count} frames for {team.size} ranks")
    return slice(count * team.rank // team.size, count * (team.rank + 1) // team.size)


def _read_pairs(source: str, flag: str, options: Options) -> Array:
    """(count, 2), from either layout or from a grid of pairs."""
    values = np.asarray(open_source(source, options).read())
    if values.ndim == 2 and values.shape[0] == 2 != values.shape[1]:
        values = values.T
    if values.ndim < 2 or values.shape[-1] != 2:
        raise ValueError(f"{flag} has shape {values.shape}; it needs a (row, column) pair for each frame")
    return values.reshape(-1, 2)


def _as_stack(stored: _io.Stored, count: int, flag: str) -> _io.Stored:
    """With one first axis that counts the frames; MATLAB has it last, and a 4-D stack has two."""
    shape = stored.shape
    if len(shape) == 3 and count in (shape[0], shape[2]):
        return stored if shape[0] == count else last_axis_first(stored)
    if len(shape) != 4 or math.prod(shape[:2]) != count:
        raise ValueError(f"the frames have shape {shape}, but {flag} is for {count} frames")

    def fetch(index: _io.Index) -> Array:
        rows = range(count)[index[0]]
        first = rows.start // shape[1]
        lines = stored.read((slice(first, -(-rows.stop // shape[1])), slice(None), *index[1:]))
        return lines.reshape(-1, *lines.shape[2:])[rows.start - first * shape[1] :: rows.step][: len(rows)]

    return _io.Stored((count, *shape[2:]), fetch)


def read_earlier(source: str, options: Options) -> Earlier:
    """x, and from a result file also its probe, pupil, positions, gains and background."""
    x = _io.read_start(source, options.decimal)[0].read()
    arrays = contents(_io.split_source(source)[0], options.decimal)
    names = [each.name for each in fields(FittedModel) if each.name != "noise"]
    model: dict[str, Any] = {
        name: arrays[f"model_{name}"].read() for name in names if f"model_{name}" in arrays
    }
    return Earlier(x, FittedModel(**model))
