"""``phaseless ptychography`` and ``phaseless fpm``: check, read, solve, write, report."""

import json
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import Result, _io, plots, scans, solve
from .._result import FittedModel
from .._verdict.findings import listed
from . import outputs, report, scan_flags
from .arguments import Options
from .ranks import Team, join_team
from .scan_files import Scan, read_earlier, read_fpm, read_ptychography
from .shared_flags import settle_names
from .terminal import SUCCESS, UNSOLVED, deferred_interrupts, say, table, wants_progress


def register(commands: Any) -> None:
    for name, summary, description, examples, add_flags, read in (
        (
            "ptychography",
            "find the object and the probe of a scan",
            scan_flags.PTYCHOGRAPHY,
            scan_flags.PTYCHOGRAPHY_EXAMPLES,
            scan_flags.add_ptychography_flags,
            read_ptychography,
        ),
        (
            "fpm",
            "Fourier ptychography: a sharp image from a microscope with many LEDs",
            scan_flags.FPM,
            scan_flags.FPM_EXAMPLES,
            scan_flags.add_fpm_flags,
            read_fpm,
        ),
    ):
        usage = "%(prog)s FRAMES... -o OUT [options]"
        parser = commands.add_parser(
            name, help=summary, usage=usage, description=description, epilog=examples
        )
        add_flags(parser)
        parser.set_defaults(run=lambda options, read=read: _run_on_team(options, read))


def _run_on_team(options: Options, read: Callable[[Options, Team], Scan]) -> int:
    settle_names(options)
    team = join_team(options.mpi)
    return team.run(lambda: _run(options, team, read))


def _run(options: Options, team: Team, read: Callable[[Options, Team], Scan]) -> int:
    if team.rank == 0:
        flags = ("positions", "transfer", "leds", "init")
        outputs.check_destinations(options, (getattr(options, name, None) for name in flags))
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

    with deferred_interrupts() as interrupted:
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
        with outputs.figure_saved_as(options.plot, (12, 4.6)) as figure:
            plots.scan(result, pixel_size=pixel, unit=options.unit, figure=figure)
    say(_summary(result, scan, figures, options))
    return SUCCESS if result.success else UNSOLVED


def _in_tiles(scan: Scan, options: Options, team: Team, settings: dict[str, Any]) -> Result:
    """As one result, in the words of the worst tile."""
    assert scan.pixel_size
    optics = options.wavelength, scan.pixel_size, options.na
    mosaic = scans.solve_in_tiles(
        scan.y, scan.places, *optics, tile=options.tile, height=options.height, comm=team.world, **settings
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


def _summary(result: Result, scan: Scan, figures: dict[str, float], options: Options) -> str:
    if options.json:
        plain = {name: report.json_value(float(value)) for name, value in figures.items()}
        return json.dumps(report.result_json(result) | plain | {"output": str(options.output)})
    rows = [("Problem", f"{len(scan.places):,} frames of {report.extent(scan.y.shape[1:])} pixels")]
    message = result.message.replace("pass intensity=True", "leave out --amplitude")
    rows += report.result_rows(replace(result, message=message))
    if (period := figures.get("resolution")) is not None:
        length = (
            f", or {period * figures['pixel_size']:.3g} {options.unit}" if "pixel_size" in figures else ""
        )
        found = f"a period of {period:.3g} pixels{length}" if period < np.inf else "none"
        rows.append(("Resolution", f"{found}, by the ring correlation of two halves at half a bit"))
    return table([*rows, outputs.wrote_row(result, options)])
