"""Runs benchmarks: tables on the screen, and JSON and plots in a folder. Let nothing else run meanwhile."""

import argparse
import importlib
import importlib.metadata
import importlib.util
import json
import platform
from dataclasses import asdict
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

import phaseless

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
    "verdicts",
)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    names = (
        [line for line in listing.read_text().splitlines() if "model name" in line]
        if listing.exists()
        else []
    )
    return names[0].split(":", 1)[1].strip() if names else platform.processor()


def _machine() -> dict[str, Any]:
    packages = [name for name in ("scipy", "numba", "solvephase") if importlib.util.find_spec(name)]
    return {
        "processor": _processor(),
        **phaseless.info(),
        **{name: importlib.metadata.version(name) for name in packages},
        "blas": [
            f"{pool['internal_api']} {pool['version']}"
            for pool in threadpool_info()
            if pool["user_api"] == "blas"
        ],
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; by default all"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes and few trials")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(__file__).parent / "results", metavar="FOLDER"
    )
    arguments = parser.parse_args()
    for unknown in set(arguments.suites) - set(SUITES):
        parser.error(f"no suite {unknown!r}; choose from {', '.join(SUITES)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    machine = _machine()
    print(", ".join(f"{name}: {value}" for name, value in machine.items() if value), end="\n\n")
    for suite in arguments.suites or SUITES:
        tables = []
        for table in importlib.import_module(f"bench.{suite}").run(arguments.quick):
            print(table, flush=True)
            tables.append(table)
        record = {"machine": machine, "quick": arguments.quick, "tables": [asdict(table) for table in tables]}
        (arguments.output / f"{suite}.json").write_text(json.dumps(record, indent=1))
        if importlib.util.find_spec("matplotlib"):
            importlib.import_module("bench.figures").draw(suite, tables, arguments.output)


if __name__ == "__main__":
    main()
