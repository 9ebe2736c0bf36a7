"""Runs benchmarks: tables on the screen, and JSON and plots in a folder. Let nothing else run meanwhile."""

import argparse
import importlib
import importlib.util
import json
from pathlib import Path

from phaseless._bench.plan import heading, machine, record

SUITES = (
    "kernels",
    "frames",
    "solution",
    "threads",
    "calibration",
    "ptychography",
    "growth",
    "large",
    "ranks",
    "recovery",
    "detectors",
    "priors",
    "pattern",
    "verdicts",
)
# Their suites run them too, except the real scans, which take long.
PARTS = {
    "ptychography:real-scans": "real_scans",
    "ptychography:error-bars": "error_bars",
    "verdicts:wrong-models": "wrong_models",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"any of {', '.join(SUITES)}, by default all; or a part: {', '.join(PARTS)}",
    )
    parser.add_argument("--quick", action="store_true", help="small sizes and few trials")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(__file__).parent / "results", metavar="FOLDER"
    )
    arguments = parser.parse_args()
    for unknown in set(arguments.suites) - {*SUITES, *PARTS}:
        parser.error(f"no suite {unknown!r}; choose from {', '.join(SUITES)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    facts = machine("solvephase")
    print(heading(facts))
    for suite in (PARTS.get(name, name) for name in arguments.suites or SUITES):
        tables = []
        for table in importlib.import_module(f"bench.{suite}").run(arguments.quick):
            print(table, flush=True)
            tables.append(table)
        text = json.dumps(record(facts, arguments.quick, tables), indent=1)
        (arguments.output / f"{suite}.json").write_text(text)
        if importlib.util.find_spec("matplotlib"):
            importlib.import_module("bench.figures").draw(suite, tables, arguments.output)


if __name__ == "__main__":
    main()
