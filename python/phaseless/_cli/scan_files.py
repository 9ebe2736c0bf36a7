"""A scan's frames and its table of positions or LEDs, from their files."""

import math

import numpy as np

from .._base.arrays import Array
from .._io import find, scans, split_source
from .._io.formats import contents
from .._io.scans.description import Description
from .._io.scans.stacks import chosen, frames_first
from .arguments import Options, rows_named
from .camera import Frames, Known, open_source


def open_scan(options: Options) -> Description:
    """What the file of the frames says, which for most formats is nothing."""
    scan = scans.describe(options.y_file) if isinstance(options.y_file, str) else None
    scan = scan or Description(open_source(options.y_file, options))
    if options.frames_last and len(scan.frames.shape) > 2:
        scan.frames = frames_first(scan.frames)
    return scan


def open_images(options: Options, what: str, needs: str) -> Description:
    """With three axes: a lone image becomes a stack of one."""
    scan = open_scan(options)
    if len(scan.frames.shape) == 2:
        scan.frames = scan.frames.with_axes([None, 0, 1])
    if len(scan.frames.shape) != 3:
        raise ValueError(f"{what} has shape {scan.frames.shape}; it needs {needs}")
    return scan


def prepare(scan: Description, options: Options, *, gaps: bool) -> tuple[Frames, Array]:
    """The chosen frames of a stacked scan, and their numbers. A flag replaces the file's dark or flat."""
    count = scan.frames.shape[0]
    numbers = np.flatnonzero(rows_named(options.frames or ":", count, "--frames"))
    if not len(numbers):
        raise ValueError(f"--frames {options.frames} names none of the {count} frames")
    good = scan.good if options.mask else scan.get("good")
    dark = scan.get("dark") if options.background is None else None
    known = Known(good, dark, None if options.flat else scans.flat_field(scan), gaps)
    pick = (lambda stored: chosen(stored, numbers)) if len(numbers) < count else None
    return Frames(scan.frames, options, known, pick), numbers


def read_pairs(
    source: str, flag: str, columns: list[str] | None, options: Options, shape: tuple[int, ...]
) -> Array:
    """(count, 2), from either layout, from a grid of pairs, or from two columns of a wider table.

    `shape` is that of the frames.
    """
    chooser = f"{flag[:-1]}-columns"
    path, name = split_source(source)
    wanted = ",".join(columns or ())
    arrays = contents(path, options.decimal, wanted) if path.is_file() and not name else {}
    names = {each.lower(): each for each in arrays}
    if not columns and "row" in names and (column := names.get("col") or names.get("column")):
        columns = ["row", column]
    columns = columns and [each if each in arrays else names.get(each.lower(), each) for each in columns]
    if columns and wanted and wanted in arrays:  # A text file's reader picks them itself.
        values = arrays[wanted].read()
    elif columns and not all(each.isdecimal() for each in columns):
        pair = [find(f"{source}:{name}", decimal=options.decimal).read() for name in columns]
        if pair[0].size != pair[1].size:
            raise ValueError(f"{chooser} names arrays of shapes {pair[0].shape} and {pair[1].shape}")
        values = np.column_stack([each.ravel() for each in pair])
    else:
        values = np.asarray(open_source(source, options).read())
        counts = math.prod(shape[:-2]), math.prod(shape[2:])
        if values.ndim == 2 and len(values) not in counts and (values.shape[1] in counts or len(values) == 2):
            values = values.T
        if values.ndim == 3 and (options.frames_last or math.prod(values.shape[:2]) != counts[0]):
            values = values.swapaxes(0, 1) if len(shape) == 4 else values  # as `frames_first` counts them
        if columns and values.ndim > 1:
            if max(numbers := [int(each) for each in columns]) >= values.shape[-1]:
                raise ValueError(f"{chooser} counts from 0, and {source} has {values.shape[-1]} columns")
            values = values[..., numbers]
    if values.ndim < 2 or values.shape[-1] != 2 or values.dtype.kind == "c":
        listed = ", ".join(each for each in arrays if each not in ("", "all", "unnumbered"))
        raise ValueError(
            f"{flag} has shape {values.shape}; it needs a real (row, column) pair for each frame. Choose two "
            f"columns of a wider table as in {chooser} 2,1" + (f", or two of {listed}" if listed else "")
        )
    return values.reshape(-1, 2).astype(float)


def finite_places(places: Array, numbers: Array, what: str) -> Array:
    """Those of the chosen frames."""
    if len(bad := numbers[~np.isfinite(places[numbers]).all(axis=1)]):
        raise ValueError(
            f"the {what} of frame {bad[0]} is {places[bad[0]].tolist()}; leave it out with --frames"
        )
    return places[numbers]
