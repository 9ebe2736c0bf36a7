"""``phaseless ptychography``: the geometry from a file and from flags, and what is known of the probe."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from .. import Result, _io, operators
from .._base.arrays import Array
from .._base.strays import check_strays
from .._instruments.parallax import defocused_probe
from .._instruments.setup import Earlier
from .._io import scans
from .._io.formats import contents
from .._io.scans import units
from .._io.scans.description import Description, Unknown, raster, turned
from .._result import FittedModel
from . import ptychography_flags
from .arguments import Measured, Options
from .camera import Frames, open_source
from .job import Rows
from .near_field import image_scale
from .runner import add_command
from .scan_files import finite_places, open_scan, prepare, read_pairs
from .scans import USAGE, ScanJob, naming_flags

_FLAGS = {
    "positions": "--positions, or --step for a raster",
    "wavelength": "--wavelength, --energy or --voltage",
    "distance": "--distance, or in the far field --pixel-size, --detector-angle or --convergence",
    "detector_pixel": "--detector-pixel, or --pixel-size",
    "pixel_size": "--pixel-size, --detector-angle or --convergence",
}
_REPLACE_THE_PIXEL = ("distance", "detector_pixel", "detector_angle", "convergence", "focus_distance")


def register(commands: Any) -> None:
    flags = ptychography_flags
    words = {"help": "find the object and the probe of a scan", "description": flags.DESCRIPTION}
    add_command(
        commands, "ptychography", PtychographyJob, flags.add_flags, flags.EXAMPLES, usage=USAGE, **words
    )


class PtychographyJob(ScanJob):
    def read(self) -> None:
        with naming_flags(_FLAGS):
            self._read(self.options)

    def _read(self, options: Options) -> None:
        scan = open_scan(options)
        positions, in_pixels, told_by = _positions(scan, options)
        scan = self._scan = scans.stacked(scan, len(positions), told_by)
        _tell_optics(scan, options)
        frames, numbers = prepare(scan, options, gaps=True)
        positions = finite_places(positions, numbers, "position") * [1, -1 if options.mirror else 1]
        positions = turned(positions, options.rotation) if options.rotation else positions
        self._frames, self._lengths = frames, None if in_pixels else positions
        if options.convergence:
            scan.detector_angle = np.full(2, options.convergence / _disc_radius(frames))
        # The object's pixels grow with the detector's in the near field, and with a crop in the far field.
        growth = np.array(options.bin or (1, 1))
        pixel: Any = None
        if not (near := options.transfer or scan.focus_distance is not None):
            growth = scan.frames.shape[1:] / (growth * frames.shape[1:])
        if options.transfer and not options.pixel_size:
            if not in_pixels:
                raise ValueError("--transfer needs --positions or --step in pixels, or --pixel-size")
        else:
            with suppress(*[Unknown] * (in_pixels and not options.defocus and scan.focus_distance is None)):
                pixel = scan.object_pixel() * growth
        self._positions = positions / (growth if in_pixels else pixel)
        self._transfer = None
        if near:
            own = options.transfer
            self._transfer = (
                open_source(own, options).read() if own else scan.transfer(frames.shape[1:], pixel)
            )
        self._check_positions(numbers)
        if pixel is not None:
            options.unit = (
                options.unit if units.in_si(options.unit, units.LENGTHS) or options.pixel_size else "m"
            )
            self.set_pixel(abs(pixel))
        self.take(scan, frames, self.team.part_of(len(positions), "frames"))
        if options.probe or options.defocus is not None:
            self.settings["init"] = self._start(pixel)

    def operator(self, rows: Any = slice(None)) -> Any:
        return self._blind(self._positions[self.layout.part][rows])

    def remarks(self, result: Result) -> Rows:
        failed = result.status in ("stationary", "ambiguous")
        return super().remarks(result) + [("Hint", hint) for hint in [failed and self._near_field()] if hint]

    def _blind(self, positions: Array) -> Any:
        optics: Any = {"centered": self._transfer is None, "transfer": self._transfer}
        return operators.Ptychography.blind(
            self._frames.shape[1:], positions, modes=self.options.modes, **optics
        )

    def _check_positions(self, numbers: Array) -> None:
        """The solver would refuse the same, but knows neither the flags nor the frames' own numbers."""
        positions, shape = self._positions, self._frames.shape[1:]
        span = np.ptp(positions, axis=0).max()
        try:
            check_strays(positions, shape, numbers)
        except ValueError as error:
            raise ValueError(f"{error} with --frames") from None
        if len(positions) > 1 and not 1 <= span <= max(shape) * len(positions):
            mend = "Check the units of the geometry" if self._lengths is not None else "Give --position-unit"
            hint = self._lengths is not None and self._near_field()
            raise ValueError(
                f"the {len(positions)} positions span {span:.3g} of the object's pixels, for frames of "
                f"{shape}, but neighbouring frames must differ and overlap. {hint or mend}"
            )

    def _near_field(self) -> str | None:
        """For frames that were taken to be in the far field."""
        scan, lengths = self._scan, self._lengths
        if self._transfer is not None:
            return None
        mean, positions = self._frames.mean, self._positions if lengths is None else lengths
        scale, lit = image_scale(self._frames, positions), mean > 0.1 * np.quantile(mean, 0.99)
        # A far field shows a shadow too, but only of as much of the object as the probe's window holds.
        seen = scale and math.sqrt(lit.sum()) / scale * np.ptp(self._positions) / np.ptp(positions)
        if lit.mean() < 0.9 and not (seen and seen > max(mean.shape)):
            return None
        advice = "--focus-distance for a cone beam, or --near-field for a plane wave"
        if scale and lengths is not None and scan.distance and scan.detector_pixel is not None:
            magnification = scale * float(np.mean(np.multiply(scan.detector_pixel, self.options.bin or 1)))
            cone = f"about --focus-distance {scan.distance / max(magnification - 1, 0.1):.3g}"
            advice = cone if magnification > 1.1 else "--near-field"
            advice += f", as they magnify {magnification:.3g} times"
        return f"The frames look like images in the near field. If they are, give {advice}."

    def _start(self, pixel: Any) -> Earlier:
        """A clear object, and the user's probe with the light of the mean frame."""
        options, pattern = self.options, np.sqrt(self._frames.mean)
        if options.init:
            raise ValueError("--init brings its own probe; leave out --probe and --defocus")
        if options.probe:
            probe = _read_probe(options, pattern.shape)
        elif self._transfer is not None:
            raise ValueError("--defocus is for the far field; in the near field, give --focus-distance alone")
        else:
            middle = tuple(slice(side // 4, side - side // 4) for side in pattern.shape)
            pattern = max(pattern, np.fft.fftshift(pattern), key=lambda each: np.linalg.norm(each[middle]))
            spread = options.defocus and self._scan.need("wavelength") * options.defocus / pixel**2
            probe = defocused_probe(pattern, -np.eye(2) * spread)
        probe = probe * (np.linalg.norm(pattern) / np.linalg.norm(probe))
        return Earlier(np.ones(self._blind(self._positions).input_shape), FittedModel(probe=probe))


def _positions(scan: Description, options: Options) -> tuple[Array, bool, str]:
    """With whether they are in pixels and not in metres, and who has told them."""
    shape, unit = scan.frames.shape, units.LENGTHS.get(options.position_unit)
    if options.positions and options.step:
        raise ValueError("give --positions or --step, not both")
    for flag, needs in ("raster", "step"), ("snake", "step"), ("position_columns", "positions"):
        if getattr(options, flag) and not getattr(options, needs):
            raise ValueError(f"--{flag.replace('_', '-')} needs --{needs}")
    if options.positions:
        pairs = read_pairs(options.positions, "--positions", options.position_columns, options, shape)
        return pairs * (unit or 1), not unit, "--positions"
    if not options.step:
        if not scan.kind:
            raise ValueError(
                f"frames that are not in a file of {scans.MAKERS} need --positions, or --step for a raster"
            )
        if unit:
            raise ValueError("--position-unit is that of --positions or --step; a file has its own")
        return scan.need("positions"), False, "the file's geometry"
    if not options.raster and len(shape) != 4:
        raise ValueError(f"--step needs a 4-D stack or --raster, as the frames have shape {shape}")
    measured = [isinstance(each, Measured) for each in options.step]
    if any(measured) != all(measured) and not unit:
        raise ValueError("--step needs a unit on both of its numbers, or on neither")
    step = [each if own else each * (unit or 1) for each, own in zip(options.step, measured, strict=True)]
    rows, columns = options.raster or shape[:2]
    if by_columns := options.frames_last and len(shape) == 4 and not options.raster:
        rows, columns = columns, rows
    grid = raster((rows, columns), step).reshape(rows, columns, 2)
    if options.snake:
        grid[1::2] = grid[1::2, ::-1].copy()
    return (
        (grid.swapaxes(0, 1) if by_columns else grid).reshape(-1, 2),
        not (unit or any(measured)),
        "--raster",
    )


def _tell_optics(scan: Description, options: Options) -> None:
    wavelength = options.wavelength or (options.energy and units.photon_wavelength(options.energy))
    if wavelength := wavelength or (options.voltage and units.electron_wavelength(options.voltage)):
        if scan.pixel_size is not None and scan.wavelength:  # The file has derived one from the other.
            scan.pixel_size = scan.pixel_size * wavelength / scan.wavelength
        scan.wavelength = wavelength
    if options.focus_distance:
        scan.focus_distance = options.focus_distance
    if (options.detector_angle or options.convergence) and (options.distance or scan.focus_distance):
        raise ValueError("--detector-angle and --convergence are for the far field, and replace --distance")
    if any(getattr(options, name) for name in _REPLACE_THE_PIXEL):
        scan.pixel_size = None
        scan.detector_angle = options.detector_angle and np.full(2, options.detector_angle)
    scan.distance = options.distance or scan.distance
    scan.detector_pixel = options.detector_pixel or scan.detector_pixel
    if pixel := options.pixel_size:
        unit = 1 if isinstance(pixel, Measured) else units.in_si(options.unit, units.LENGTHS) or 1
        scan.pixel_size = np.full(2, pixel * unit)


def _disc_radius(frames: Frames) -> float:
    """Of the bright field, in the detector's pixels, from its area at half of its height."""
    from scipy.ndimage import median_filter

    mean = median_filter(frames.mean, 3)
    disc = mean > np.quantile(mean[mean >= mean.mean()], 0.75) / 2
    if disc.sum() < 12 or disc[[0, -1]].mean() + disc[:, [0, -1]].mean() > 0.1:
        raise ValueError("--convergence needs a whole bright disc in the frames; give --detector-angle")
    return math.sqrt(disc.sum() * math.prod(frames.options.bin or [1]) / math.pi)


def _read_probe(options: Options, shape: tuple[int, ...]) -> Array:
    path, name = _io.split_source(options.probe)
    is_result = not name and path.is_file() and "model_probe" in contents(path, options.decimal)
    probe = np.squeeze(open_source(options.probe + ":model_probe" * is_result, options).read())
    if probe.ndim == 3 and probe.shape[1:] != shape == probe.shape[:2]:
        probe = np.moveaxis(probe, -1, 0)
    if probe.ndim > 3 or probe.shape[-2:] != shape:
        raise ValueError(
            f"--probe has shape {probe.shape}; it needs the prepared frames', {shape}, for each mode"
        )
    if not 0 < np.linalg.norm(probe) < np.inf:
        raise ValueError("--probe must hold finite values, and not only zeros")
    return probe.astype(complex)
