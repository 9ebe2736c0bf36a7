"""``phaseless bench``."""

import argparse
import importlib
import json
import re
from typing import Any

from .arguments import Options, count
from .terminal import SUCCESS, UNSOLVED, complain, say

_SUITES = ("kernels", "frames", "solution")
_DTYPES = ("float32", "float64", "complex64", "complex128", "int8")
_EXAMPLES = """\
examples:
  phaseless bench --quick
  phaseless bench kernels --size 8000x1000 --dtype float32 complex64 --backend native numba --threads 1 2
  phaseless bench frames --frames 400x256 --json"""


def _pair(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d{0,11})x([1-9]\d{0,11})", text)):
        raise argparse.ArgumentTypeError(f"needs two whole numbers above 0, such as 1024x128, not {text!r}")
    return int(match[1]), int(match[2])


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "bench",
        help="time the kernels and a solve on this machine",
        description="Time the kernels against BLAS and the read bandwidth, frames against SciPy's FFTs,\n"
        "and a solve against NumPy. Let nothing else run meanwhile.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"{', '.join(_SUITES)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="smaller problems and fewer rounds")
    parser.add_argument("--json", action="store_true", help="print one JSON object")

    def add(flag: str, name: str, metavar: str, text: str, **settings: Any) -> None:
        parser.add_argument(
            flag, dest=name, metavar=metavar, help=text, nargs="+", action="extend", **settings
        )

    add("--size", "sizes", "MxN", "rows and columns of A, for kernels and solution", type=_pair)
    add("--frames", "frames", "COUNTxSIDE", "the square frames of a scan, for frames", type=_pair)
    add("--dtype", "dtypes", "DTYPE", f"of A: {', '.join(_DTYPES)}", choices=_DTYPES)
    add("--backend", "backends", "NAME", "native, numba, or an instruction set that `phaseless info` lists")
    add("--threads", "threads", "N", "default: all cores on offer", type=count)
    parser.set_defaults(run=run)


def run(options: Options) -> int:
    from .._bench.plan import Plan, heading, machine, record
    from .._bench.timing import WrongAnswer

    for name in (name for name in options.suites if name not in _SUITES):
        raise ValueError(f"there is no suite {name!r}; choose from {', '.join(_SUITES)}")
    named = {name: getattr(options, name) for name in ("sizes", "frames", "dtypes", "backends", "threads")}
    plan = Plan(options.quick, **{name: [*dict.fromkeys(each)] for name, each in named.items() if each})
    suites = [importlib.import_module(f".._bench.{name}", __package__) for name in options.suites or _SUITES]
    facts, tables = machine(), []
    if not options.json:
        say(heading(facts))
    try:
        for table in (table for suite in suites for table in suite.run(plan)):
            tables.append(table)
            if not options.json:
                say(str(table))
    except WrongAnswer as error:
        complain("error", str(error))
        return UNSOLVED
    if options.json:
        say(json.dumps(record(facts, options.quick, tables)))
    return SUCCESS
