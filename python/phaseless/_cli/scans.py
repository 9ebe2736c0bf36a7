"""``phaseless ptychography`` and ``phaseless fpm``: check, read, solve, write, report."""

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import Result, _io, operators, plots, scans, solve
from .._base.arrays import Array
from .._result import FittedModel
from .._verdict.findings import listed
from . import report, scan_flags
from .arguments import Options
from .camera import Frames, dark_file, open_source
from .ranks import Alone, Ranks
from .scan_files import as_stack, read_earlier, read_pairs
from .solve import _PLOT_SUFFIXES, _deferred_interrupts
from .terminal import SUCCESS, UNSOLVED, say, table, wants_progress


@dataclass
class _Scan:
    """This rank's part."""

    A: Any  # None: in tiles
    y: Array
    mask: Array | None
    places: Array  # the positions or the LEDs of all frames
    pixel_size: float | None  # along a row of the frames' field of view, or of the object


def register(commands: Any) -> None:
    for name, summary, description, examples, add_flags, read in (
        (
            "ptychography",
            "find the object and the probe of a scan",
            scan_flags.PTYCHOGRAPHY,
            scan_flags.PTYCHOGRAPHY_EXAMPLES,
            scan_flags.add_ptychography_flags,
            _read_ptychography,
        ),
        (
            "fpm",
            "Fourier ptychography: a sharp image from a microscope with many LEDs",
            scan_flags.FPM,
            scan_flags.FPM_EXAMPLES,
            scan_flags.add_fpm_flags,
            _read_fpm,
        ),
    ):
        usage = "%(prog)s FRAMES... -o OUT [options]"
        parser = commands.add_parser(
            name, help=summary, usage=usage, description=description, epilog=examples
        )
        add_flags(parser)
        parser.set_defaults(run=lambda options, read=read: _run_on_team(options, read))


def _share_of(count: int, team: Alone) -> slice:
    if count < team.size:
        raise ValueError(f"there are {count} frames for {team.size} ranks")
    return slice(count * team.rank // team.size, count * (team.rank + 1) // team.size)


def _read_ptychography(options: Options, team: Alone) -> _Scan:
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
    elif isinstance(options.y_file, str) and options.y_file.lower().endswith((".cxi", ".h5", ".hdf5")):
        cxi = scans.read_cxi(options.y_file)
        stored, positions, pixel, good = cxi._stored, cxi.positions, cxi.pixel_size[1], cxi.mask
        options.unit = "m"
    else:
        raise ValueError("frames that are not in a CXI file need --positions, or --step for a 4-D stack")
    stored = as_stack(stored, len(positions), "--positions")
    if good is not None:
        good = good.reshape(-1, *stored.shape[1:])
    frames, own = Frames(stored, options, good), _share_of(len(positions), team)
    if options.crop and not options.transfer:  # the object's pixels grow as the detector shrinks
        kept = np.divide(options.crop, stored.shape[1:])
        positions, pixel = positions * kept, pixel and pixel / kept[1]
    elif options.bin and options.transfer:
        positions, pixel = positions / options.bin, pixel and pixel * options.bin[1]
    transfer = open_source(options.transfer, options).read() if options.transfer else None
    A = operators.Ptychography.blind(
        frames.shape[1:], positions[own], centered=transfer is None, transfer=transfer, modes=options.modes
    )
    return _Scan(A, *frames.read((own, slice(None), slice(None))), positions, pixel)


def _read_fpm(options: Options, team: Alone) -> _Scan:
    leds = read_pairs(options.leds, "--leds", options)
    frames = Frames(as_stack(open_source(options.y_file, options), len(leds), "--leds"), options)
    if options.bin and options.bin[0] != options.bin[1]:
        raise ValueError("--bin must keep the pixels square")
    pixel = options.pixel_size * (options.bin[0] if options.bin else 1)
    if max(frames.shape[1:]) > 1.5 * options.tile:
        if options.init or options.resolution:
            raise ValueError("--init and --resolution need a single tile; use --crop, or a larger --tile")
        return _Scan(None, *frames.read((slice(None),) * 3), leds, pixel)
    own = _share_of(len(leds), team)
    A = operators.FourierPtychography(frames.shape[1:], leds[own], options.wavelength, pixel, options.na)
    return _Scan(A, *frames.read((own, slice(None), slice(None))), leds, pixel)


def _run_on_team(options: Options, read: Callable[[Options, Alone], _Scan]) -> int:
    options.y_file = options.y_file[0] if len(options.y_file) == 1 else options.y_file
    if options.plot is True:
        options.plot = options.output.with_suffix(".png")
    team = Ranks() if options.mpi else Alone()
    return team.run(lambda: _run(options, team, read))


def _check_destinations(options: Options) -> None:
    named = (
        getattr(options, name, None)
        for name in ("y_file", "positions", "transfer", "leds", "mask", "flat", "init")
    )
    inputs = [path for source in (*named, dark_file(options)) if source for path in _io.files_of(source)]
    _io.check_destination(options.output, _io.RESULT_SUFFIXES, inputs)
    if options.plot:
        _io.check_destination(options.plot, _PLOT_SUFFIXES, inputs)
        plots._require_matplotlib()


def _run(options: Options, team: Alone, read: Callable[[Options, Alone], _Scan]) -> int:
    if team.rank == 0:
        _check_destinations(options)
    options.seed = team.share(secrets.randbits(31) if options.seed is None else options.seed)[0]
    earlier: Any = read_earlier(options.init, options) if options.init else None
    scan = read(options, team)
    names = ("intensity", "fit", "noise", "max_iter", "max_seconds", "seed", "backend")
    settings: dict[str, Any] = {name: getattr(options, name) for name in names} | {
        "mask": scan.mask,
        "threads": options.threads or team.default_threads(),
        "progress": team.rank == 0 and wants_progress(options.progress),
    }
    team.share(None)  # No rank starts unless all have their input.

    with _deferred_interrupts() as interrupted:
        settings["callback"], rings = lambda _: interrupted.is_set(), None
        if scan.A is None:
            result = _in_tiles(scan, options, team, settings)
        else:
            A = team.distribute(scan.A)
            result = solve(A, scan.y, init=earlier, **settings)
            rings = (
                scans.ring_correlation(A, scan.y, **settings)
                if options.resolution and result.status != "stopped"
                else None
            )
        if team.rank != 0:
            return SUCCESS
        pixel = scan.pixel_size
        if pixel and "leds" in options:
            pixel *= scan.y.shape[2] / result.x.shape[1]
        figures = {"pixel_size": pixel} if pixel else {}
        curves = {}
        if rings and not interrupted.is_set():
            figures["resolution"] = rings.resolution
            curves = {
                f"ring_{name}": getattr(rings, name) for name in ("frequency", "correlation", "threshold")
            }
        _io.write_result(options.output, report.result_fields(result, None, options) | figures | curves)
    if options.plot:
        _write_plot(result, pixel, options)
    say(_summary(result, scan, figures, options))
    return SUCCESS if result.success else UNSOLVED


def _in_tiles(scan: _Scan, options: Options, team: Alone, settings: dict[str, Any]) -> Result:
    """As one result, in the words of the worst tile."""
    assert scan.pixel_size
    comm = team._world if isinstance(team, Ranks) else None
    optics = options.wavelength, scan.pixel_size, options.na
    mosaic = scans.solve_in_tiles(
        scan.y, scan.places, *optics, tile=options.tile, height=options.height, comm=comm, **settings
    )
    tiles = mosaic.tiles
    corner, worst = max(
        tiles.items(), key=lambda item: (item[1].status == "stopped", not item[1].success, item[1].misfit)
    )
    failed = [f"{at}" for at, tile in tiles.items() if not tile.success]
    count = f"{len(tiles) - len(failed)} of {len(tiles)} tiles were solved" + (
        f", but not those at {listed(failed)}" if failed else ""
    )
    totals: dict[str, Any] = {
        name: sum(getattr(tile, name) for tile in tiles.values()) for name in ("iterations", "seconds")
    }
    return replace(
        worst,
        x=mosaic.x,
        message=f"{count}. The worst is at {corner}: {worst.message}",
        model=FittedModel(noise=worst.model.noise),
        **totals,
    )


def _write_plot(result: Result, pixel: float | None, options: Options) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.6), layout="constrained")  # Not pyplot's, which would look for a display.
    plots.scan(result, pixel_size=pixel, unit=options.unit, figure=figure)
    with _io.replacing(options.plot) as file:
        figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=130)


def _summary(result: Result, scan: _Scan, figures: dict[str, float], options: Options) -> str:
    if options.json:
        plain = {name: report._plain(float(value)) for name, value in figures.items()}
        return json.dumps(report.result_json(result) | plain | {"output": str(options.output)})
    rows = [("Problem", f"{len(scan.places):,} frames of {report._extent(scan.y.shape[1:])} pixels")]
    message = result.message.replace("pass intensity=True", "leave out --amplitude").replace(
        "the result as init", "x as init"
    )
    rows += report.result_rows(replace(result, message=message))
    if (period := figures.get("resolution")) is not None:
        length = (
            f", or {period * figures['pixel_size']:.3g} {options.unit}" if "pixel_size" in figures else ""
        )
        found = f"a period of {period:.3g} pixels{length}" if period < np.inf else "none"
        rows.append(("Resolution", f"{found}, by the ring correlation of two halves at half a bit"))
    plot = f" and {options.plot}" if options.plot else ""
    return table([*rows, ("Wrote", f"{options.output} (x has shape {result.x.shape}){plot}")])
