"""``phaseless solve``: check, read, solve, write, report."""

import dataclasses
import json
import secrets
from typing import Any

import numpy as np

from .. import METHODS, STARTS, Result, _io, plots, priors, solve
from . import holding_out, outputs, report, solve_flags
from .arguments import Options
from .camera import open_source
from .hints import hints
from .inputs import Inputs, open_files, plan, read_inputs
from .merging import whole_result
from .ranks import Team, join_team
from .shared_flags import settle_names
from .terminal import SUCCESS, UNSOLVED, deferred_interrupts, say, table, wants_progress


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
    settle_names(options)
    options.phases |= options.full_turn is not None
    team = join_team(options.mpi)
    return team.run(lambda: _run(options, team))


def _run(options: Options, team: Team) -> int:
    method = _method(options)
    start_file = None if options.init in STARTS else options.init
    if team.rank == 0:
        outputs.check_destinations(options, (options.a_file, options.support, start_file))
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

    with deferred_interrupts() as interrupted:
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
        measured, predicted, is_held = np.hstack(points)
        with outputs.figure_saved_as(options.plot, (10, 8)) as figure:
            plots.overview(result, measured, predicted, held_out=is_held, figure=figure)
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


def _summary(result: Result, holdout: holding_out.Holdout | None, inputs: Inputs, options: Options) -> str:
    if options.json:
        return json.dumps(report.result_json(result, holdout) | {"output": str(options.output)})
    rows = report.problem_rows(result, inputs.layout, holdout) + report.result_rows(result)
    rows += report.holdout_rows(holdout) if holdout else []
    rows += [("Hint", hint) for hint in hints(result, inputs, options)]
    rows.append(outputs.wrote_row(result, options))
    return table(rows)
