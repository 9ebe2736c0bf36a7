"""``phaseless solve``: check, read, solve, write, report."""

import dataclasses
import json
import secrets
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import METHODS, STARTS, Result, _io, plots, priors, solve
from . import holding_out, report, solve_flags
from .arguments import Options
from .camera import dark_file, open_source
from .hints import hints
from .inputs import Inputs, open_files, plan, read_inputs
from .merging import whole_result
from .ranks import Alone, Ranks
from .terminal import SUCCESS, UNSOLVED, say, table, wants_progress

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="recover x from files",
        usage="%(prog)s A_FILE Y_FILE... -o OUT [options]",
        description=solve_flags.DESCRIPTION,
        epilog=solve_flags.EXAMPLES,
    )
    solve_flags.add_flags(parser)
    parser.set_defaults(run=run)


def run(options: Options) -> int:
    options.y_file = options.y_file[0] if len(options.y_file) == 1 else options.y_file
    options.phases |= options.full_turn is not None
    team = Ranks() if options.mpi else Alone()
    return team.run(lambda: _run(options, team))


def _run(options: Options, team: Alone) -> int:
    method = _method(options)
    start_file = None if options.init in STARTS else options.init
    if options.plot is True:
        options.plot = options.output.with_suffix(".png")
    if team.rank == 0:
        _check_destinations(options, start_file)
    start, start_seed = _read_start(start_file, options) if start_file else (None, None)
    # The seed of an earlier result holds out the same rows again, which keeps the test fair.
    seeds = (options.seed, start_seed, secrets.randbits(31))
    options.seed = team.share(next(seed for seed in seeds if seed is not None))[0]

    a, frames = open_files(options)
    layout = plan(a, frames, options, team.rank, team.size)
    _io.check_result_size(options.output, layout.x_shape)
    held = holding_out.held_out_rows(layout.data_shape[0], options, options.seed)
    inputs, own_held = read_inputs(a, frames, layout, options), held[layout.rows]
    del a, frames  # They may keep whole files in memory.
    settings = {
        **{name: getattr(options, name) for name in ("field", "intensity", "tol", "max_iter", "max_seconds")},
        "fit": options.fit,
        "noise": options.noise,
        "saturation": options.at_least,
        "init": inputs.start(start) if start else options.init,
        "mask": holding_out.fitting_mask(inputs, own_held),
        "constraint": _constraint(inputs, options),
        "prior": _prior(inputs, options),
        "seed": options.seed,
        "backend": options.backend,
        "threads": options.threads or team.default_threads(),
        "progress": team.rank == 0 and wants_progress(options.progress),
    }
    team.share(None)  # No rank starts unless all have their input.

    with _deferred_interrupts() as interrupted:
        A = inputs.A if layout.shards_signals else team.distribute(inputs.A)
        result = solve(A, inputs.y, method, callback=lambda _: interrupted.is_set(), **settings)
        comparison = (inputs, result, own_held, options.intensity)
        moments = team.collect(holding_out.moments(*comparison)) if held.any() else []
        points = team.collect(holding_out.sample(*comparison)) if options.plot else []
        results = team.collect(result) if layout.shards_signals else [result]
        flags = team.collect(np.zeros(inputs.y.shape, bool) if result.outliers is None else result.outliers)
        if team.rank != 0:
            return SUCCESS
        holdout = holding_out.judge(inputs, held, moments) if moments else None
        result = whole_result(results, flags, inputs)
        _io.write_result(options.output, report.result_fields(result, holdout, options))
    if options.plot:
        _write_plot(options.plot, result, np.hstack(points))
    say(_summary(result, holdout, inputs, options))
    return SUCCESS if np.all(result.success) else UNSOLVED


def _method(options: Options) -> Any:
    if not options.set:
        return options.method
    default: Any = METHODS[options.method]
    names = [field.name for field in dataclasses.fields(default)]
    for name, _ in options.set:
        if name not in names:
            has = f"it has {', '.join(names)}" if names else "choose a --method that has"
            raise ValueError(f"method {options.method} has no setting {name!r}; {has}")
    try:
        return dataclasses.replace(default, **dict(options.set))
    except (TypeError, ValueError) as error:
        given = " ".join(f"{name}={value}" for name, value in options.set)
        raise ValueError(f"--set {given}: {error}") from error


def _check_destinations(options: Options, start_file: str | None) -> None:
    sources = (options.a_file, options.y_file, options.mask, options.support, options.flat)
    inputs = [
        path
        for source in (*sources, dark_file(options), start_file)
        if source
        for path in _io.files_of(source)
    ]
    _io.check_destination(options.output, _io.RESULT_SUFFIXES, inputs)
    if options.plot:
        _io.check_destination(options.plot, _PLOT_SUFFIXES, inputs)
        plots._require_matplotlib()


def _read_start(source: str, options: Options) -> tuple[_io.Stored, int | None]:
    try:
        return _io.read_start(source, options.decimal)
    except FileNotFoundError:
        raise ValueError(f"--init {source} is neither a file nor one of {', '.join(STARTS)}") from None


def _prior(inputs: Inputs, options: Options) -> Any:
    if options.prior != "tv" or not inputs.layout.is_matrix:
        return options.prior
    shape = inputs.layout.unknown_shape
    return priors.TotalVariation(shape=shape if inputs.order == "C" else shape[::-1])


def _constraint(inputs: Inputs, options: Options) -> list[Any] | None:
    constraints: list[Any] = ["nonnegative"] if options.nonnegative else []
    if options.support:
        constraints.append(inputs.support(open_source(options.support, options)))
    return constraints or None


@contextmanager
def _deferred_interrupts() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM only sets the event. A second Ctrl-C ends the command at once."""
    interrupted = threading.Event()

    def handle(number: int, _: object) -> None:
        if interrupted.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        interrupted.set()

    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield interrupted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _write_plot(path: Path, result: Result, points: NDArray[np.float64]) -> None:
    from matplotlib.figure import Figure

    measured, predicted, held = points
    figure = Figure(figsize=(10, 8), layout="constrained")  # Not pyplot's, which would look for a display.
    plots.overview(result, measured, predicted, held_out=held, figure=figure)
    with _io.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def _summary(result: Result, holdout: holding_out.Holdout | None, inputs: Inputs, options: Options) -> str:
    if options.json:
        return json.dumps(report.result_json(result, holdout) | {"output": str(options.output)})
    rows = report.problem_rows(result, inputs.layout, holdout) + report.result_rows(result)
    rows += report.holdout_rows(holdout) if holdout else []
    rows += [("Hint", hint) for hint in hints(result, inputs, options)]
    plot = f" and {options.plot}" if options.plot else ""
    rows.append(("Wrote", f"{options.output} (x has shape {result.x.shape}){plot}"))
    return table(rows)
