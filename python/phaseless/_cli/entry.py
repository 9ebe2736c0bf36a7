"""The entry point: pick the subcommand, and turn warnings and errors into single lines."""

import warnings
from collections.abc import Sequence

from .._version import __version__
from . import bench, demo, fpm, info, masks, pattern, planes, ptychography, pupil, reproduce, solve
from .arguments import Parser
from .terminal import BAD_INPUT, INTERRUPTED, USER_ERRORS, complain, describe

_EXAMPLES = """\
examples:
  phaseless demo
  phaseless solve A.npy y.npy -o result.npz --plot
  phaseless solve --help"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments (by default the process's) and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
        try:
            options = _parser().parse_args(argv)
            return options.run(options)
        except SystemExit as request:  # --help and --version
            return int(request.code or 0)
        except KeyboardInterrupt:
            complain("error", "interrupted")
            return INTERRUPTED
        except USER_ERRORS as error:
            complain("error", describe(error))
            return BAD_INPUT


def _parser() -> Parser:
    parser = Parser(prog="phaseless", description="Recover x from the magnitudes |Ax|.", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"phaseless {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (demo, solve, ptychography, fpm, planes, pupil, pattern, masks, reproduce, bench, info):
        command.register(commands)
    return parser
