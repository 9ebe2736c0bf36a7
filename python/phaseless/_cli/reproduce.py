"""``phaseless reproduce``."""

from pathlib import Path
from typing import Any

from ..plots import _require_matplotlib
from .arguments import Options, add_progress_flag, whole
from .terminal import SUCCESS, say, wants_progress


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="run the experiments of the smoothed amplitude flow paper",
        description="Write a figure and a CSV file for each experiment of the paper.",
        epilog="examples:\n  phaseless reproduce --list\n  phaseless reproduce --quick -o figures",
    )
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help="default: all")
    parser.add_argument("--list", action="store_true", help="name the experiments and stop")
    parser.add_argument("--quick", action="store_true", help="smaller problems and fewer trials")
    parser.add_argument(
        "-o", "--output", type=Path, default="reproduction", metavar="FOLDER", help="default: %(default)s"
    )
    parser.add_argument("--seed", type=whole, default=0, help="for all that is random")
    add_progress_flag(parser)
    parser.set_defaults(run=run)


def run(options: Options) -> int:
    from .._studies.paper import EXPERIMENTS, reproduce

    if options.list:
        say("\n".join(EXPERIMENTS))
        return SUCCESS
    for name in options.experiments:
        if name not in EXPERIMENTS:
            raise ValueError(f"there is no experiment {name!r}; choose from {', '.join(EXPERIMENTS)}")
    _require_matplotlib()
    options.output.mkdir(parents=True, exist_ok=True)
    written = reproduce(
        options.experiments or list(EXPERIMENTS),
        options.output,
        quick=options.quick,
        progress=wants_progress(options.progress),
        seed=options.seed,
    )
    say("\n".join(map(str, written)))
    return SUCCESS
