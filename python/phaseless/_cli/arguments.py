"""The argument parser, and the types and flags that subcommands share."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

Number = TypeVar("Number", int, float)
Options = argparse.Namespace


class Input(str):
    """An argument that names a file to read, which no output may replace."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Abbreviations would stop working whenever a new flag shared their first letters.
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings)
        # Before Python 3.14, argparse takes values such as -1e-6 and -70: for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _number(kind: type[Number], needed: str, allowed: Callable[[Number], bool]) -> Callable[[str], Number]:
    def convert(text: str) -> Number:
        try:
            if math.isfinite(value := kind(text)) and allowed(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"needs {needed}, not {text!r}")

    return convert


count = _number(int, "a whole number above 0", lambda value: value > 0)
whole = _number(int, "a whole number from 0 to 2^63 - 1", lambda value: 0 <= value < 2**63)
finite = _number(float, "a number", lambda value: True)
positive = _number(float, "a number above 0", lambda value: value > 0)
nonnegative = _number(float, "a number of 0 or more", lambda value: value >= 0)
fraction = _number(float, "a fraction between 0 and 1, such as 0.2", lambda value: 0 < value < 1)


def size(text: str) -> tuple[int, int]:
    """Height and width, from "64" or "48x64"."""
    if not (match := re.fullmatch(r"([1-9]\d*)(?:[x,]([1-9]\d*))?", text)):
        raise argparse.ArgumentTypeError(f"needs a size in pixels, such as 64 or 48x64, not {text!r}")
    return int(match[1]), int(match[2] or match[1])


def add_backend_flags(parser: Any) -> None:
    parser.add_argument("--backend", choices=("auto", "native", "numba"), default="auto")
    parser.add_argument("--threads", type=count, metavar="N", help="default: all cores on offer")


def add_progress_flag(parser: Any) -> None:
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="progress bar (default: on a terminal)"
    )
