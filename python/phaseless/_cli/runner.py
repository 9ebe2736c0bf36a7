"""What every command that solves does: check, read, solve, hold out, write, plot, report."""

import json
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import STARTS, _io
from .._io.checkpoints import Checkpoint
from . import holding_out, outputs, report
from .arguments import Options, Parser
from .job import Job
from .merging import whole_result
from .ranks import Team, join_team
from .terminal import SUCCESS, UNSOLVED, deferred_interrupts, say, table, wants_progress

_ENDING = """

exit status: 0 for a success, 1 if a result was written but some or all of it is no success,
2 for bad input"""
_AS_THEY_ARE = ("intensity", "fit", "noise", "prior", "tol", "max_iter", "max_seconds", "seed", "backend")


def add_command(
    commands: Any, name: str, job: type[Job], add_flags: Callable[[Parser], None], examples: str, **words: str
) -> None:
    parser = commands.add_parser(name, epilog=examples + _ENDING, **words)
    add_flags(parser)
    parser.set_defaults(run=partial(run, job))


def run(kind: type[Job], options: Options) -> int:
    if len(options.y_file) == 1:  # A single file is no series.
        options.y_file = options.y_file[0]
    if options.plot is True:
        options.plot = options.output.with_suffix(".png")
    team = join_team(options.mpi)
    return team.run(lambda: _run(kind, options, team))


def _run(kind: type[Job], options: Options, team: Team) -> int:
    if team.rank == 0:
        outputs.check_destinations(options)
    # The seed of an earlier result holds out the same rows again, which keeps the test fair.
    checkpoint = Checkpoint(Path(f"{options.output}.checkpoint"), outlives=True, of_command=True)
    seeds = (options.seed, _earlier_seed(options), _saved_seed(checkpoint), secrets.randbits(31))
    options.seed = team.share(next(seed for seed in seeds if seed is not None))[0]
    job = kind(options, team)
    if team.rank == 0:
        outputs.check_shape(job)
    checkpoint, apart = replace(checkpoint, seed=options.seed), job.layout.shards_signals and team.size > 1
    held = holding_out.held_out_rows(job.layout, options)
    settings = {name: getattr(options, name) for name in _AS_THEY_ARE} | {
        "saturation": options.at_least,
        "mask": holding_out.fitting_mask(job, held[job.layout.rows]),
        "threads": options.threads or team.default_threads(),
        "progress": team.rank == 0 and wants_progress(options.progress),
        "checkpoint": checkpoint.part("rank", team.rank) if apart else checkpoint,
    }
    team.share(None)  # No rank starts unless all have their input.

    with deferred_interrupts() as interrupted:

        def callback(state: Any) -> bool:
            if state is not None:
                live.refresh(state)
            return interrupted.is_set()

        live = outputs.LivePlot(job)
        result = job.solve(settings | job.settings | {"callback": callback})
        holdout = holding_out.judge(job, result, held)
        job.review(result, held[job.layout.rows])
        result = whole_result(job, result)
        if team.rank == 0:
            outputs.write(job, result, report.result_fields(result, holdout, job))
        # Only now is the work safe without it.
        if not (unfinished := any(team.share(checkpoint.job.unfinished))):
            checkpoint.remove(with_parts=True)
    if team.rank != 0:
        return SUCCESS
    if options.plot:
        outputs.save_plot(options.plot, partial(job.draw, result))
    if options.json:
        figures = {
            name: report.json_value(each)
            for name, each in job.figures.items()
            if not isinstance(each, np.ndarray)
        }
        say(json.dumps(report.result_json(result, holdout) | figures | {"output": str(options.output)}))
    else:
        kept = [("Checkpoint", f"The same command carries on from {checkpoint.path}")]
        say(table(report.summary(result, holdout, job) + kept * (unfinished and bool(checkpoint.files()))))
    return SUCCESS if np.all(result.success) else UNSOLVED


def _saved_seed(checkpoint: Checkpoint) -> int | None:
    headers = (Checkpoint(path).read("header") for path in checkpoint.files())
    return next((header["seed"] for header in headers if header), None)


def _earlier_seed(options: Options) -> int | None:
    if options.init is None or options.init in STARTS:
        return None
    try:
        return _io.read_start(options.init, options.decimal)[1]
    except FileNotFoundError:
        raise ValueError(f"--init {options.init} is neither a file nor one of {', '.join(STARTS)}") from None
