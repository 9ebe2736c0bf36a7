"""``phaseless demo``."""

import json
from typing import Any

from .. import METHODS, gaussian_problem, relative_error, solve
from .arguments import Options, add_backend_flags, add_progress_flag, count, nonnegative, whole
from .report import result_json, result_rows
from .terminal import SUCCESS, UNSOLVED, say, table, wants_progress


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "demo",
        help="simulate a problem, solve it and report",
        description="Draw a Gaussian matrix A and a signal x, recover x from |Ax| alone, and compare.",
        epilog="examples:\n  phaseless demo\n  phaseless demo -n 200 -m 600 --field real --noise 0.01",
    )
    parser.add_argument("-n", type=count, default=500, help="unknowns (default: 500)")
    parser.add_argument("-m", type=count, help="measurements (default: 8 per unknown)")
    parser.add_argument("--field", choices=("real", "complex"), default="complex", help="what A and x are")
    parser.add_argument("--noise", type=nonnegative, default=0.0, metavar="LEVEL", help="noise added to |Ax|")
    parser.add_argument("--method", choices=METHODS, default="auto", metavar="NAME", help=", ".join(METHODS))
    parser.add_argument("--seed", type=whole, default=0, help="for all that is random")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_backend_flags(parser)
    add_progress_flag(parser)
    parser.set_defaults(run=run)


def run(options: Options) -> int:
    n, m = options.n, options.m or 8 * options.n
    A, x, y = gaussian_problem(n=n, m=m, field=options.field, noise=options.noise, seed=options.seed)
    result = solve(
        A,
        y,
        options.method,
        seed=options.seed,
        progress=wants_progress(options.progress),
        backend=options.backend,
        threads=options.threads,
    )
    error = float(relative_error(result.x, x))
    problem = f"{n:,} {options.field} unknowns from {m:,} simulated magnitudes |Ax|, with a Gaussian A"
    comparison = f"{error:.2g} relative to the true x, up to a global phase"
    rows = [("Problem", problem), *result_rows(result), ("Error", comparison)]
    say(json.dumps(result_json(result) | {"relative_error": [error]}) if options.json else table(rows))
    return SUCCESS if result.success else UNSOLVED
