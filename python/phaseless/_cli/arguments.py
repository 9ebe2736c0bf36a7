"""The argument parser, and the types and flags that subcommands share."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np

from .._base.arrays import Array
from .._io.scans.units import LENGTHS, Units, in_si

Number = TypeVar("Number", int, float)
Options = argparse.Namespace


class Input(str):
    """An argument that names a file to read, which no output may replace."""


class Measured(float):
    """A number that came with its unit, in SI units."""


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


def quantity(units: Units, default: str = "", *, signed: bool = False) -> Callable[[str], float]:
    """A number and perhaps its unit, such as 75um. With neither a unit nor a `default` it stays as it is."""

    def convert(text: str) -> float:
        number, unit = re.fullmatch(r"(.*?)\s*([^\W\d]*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
        if (scale := in_si(unit or default, units) if unit or default else 1) is None or not number:
            raise argparse.ArgumentTypeError(
                f"needs a number, alone or with {', '.join(units)}, not {text!r}"
            )
        value = (finite if signed else positive)(number) * scale
        return Measured(value) if unit else value

    return convert


def known_unit(options: Options) -> float:
    """--unit in metres."""
    if not (unit := in_si(options.unit, LENGTHS)):
        raise ValueError(
            f"--unit {options.unit} cannot be mixed with other units; choose from {', '.join(LENGTHS)}"
        )
    return unit


def in_unit(length: float, options: Options) -> float:
    return length / known_unit(options) if isinstance(length, Measured) else length


def square_bin(options: Options) -> int:
    if options.bin and options.bin[0] != options.bin[1]:
        raise ValueError("--bin must keep the pixels square")
    return options.bin[0] if options.bin else 1


def pair(kind: Callable[[str], Any]) -> Callable[[str], tuple[Any, Any]]:
    """ROW,COL, or one value for both."""

    def convert(text: str) -> tuple[Any, Any]:
        if len(parts := text.split(",")) > 2:
            raise argparse.ArgumentTypeError(f"needs one value, or ROW,COL, not {text!r}")
        return kind(parts[0]), kind(parts[-1])

    return convert


def columns(text: str) -> list[str]:
    if len(set(names := [each.strip() for each in text.split(",")])) != 2 or len(names) != 2 or "" in names:
        raise argparse.ArgumentTypeError(f"needs two columns, such as 2,1 or y,x, not {text!r}")
    return names


def rows(text: str) -> str:
    if re.fullmatch(r"(?:(?:-?\d+|(?:-?\d+)?:(?:-?\d+)?(?::[1-9]\d*)?)(?:,|$))+", text):
        return text.rstrip(",")
    raise argparse.ArgumentTypeError(f"needs rows as in Python, such as 280: or 1::2 or 3,7, not {text!r}")


def rows_named(text: str, length: int, flag: str) -> Array:
    """True for each row that a value of `rows` names."""
    named = np.zeros(length, bool)
    for item in text.split(","):
        bounds = [int(bound) if bound else None for bound in item.split(":")]
        if len(bounds) == 1 and not -length <= int(item) < length:
            raise ValueError(f"{flag} names row {item}, but the rows are 0 to {length - 1}")
        named[slice(*bounds) if len(bounds) > 1 else int(item)] = True
    return named


def add_backend_flags(parser: Any) -> None:
    parser.add_argument(
        "--backend", choices=("auto", "native", "numba"), default="auto", help="whose kernels to use"
    )
    parser.add_argument("--threads", type=count, metavar="N", help="default: all cores on offer")


def add_progress_flag(parser: Any) -> None:
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="progress bar (default: on a terminal)"
    )
