"""Long tables: their two ends show how they are written, and NumPy reads what lies between."""

import dataclasses
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..complaints import Refusal
from .lines import split_lines
from .table import Table, plain_values, read_table

_HEAD_LINES, _TAIL_LINES = 200, 50
_PIECE_CHARACTERS = 2**18


def long_table(text: str, decimal: str | None) -> Table | None:
    """None if the text is short, or if anything in its middle needs a closer look."""
    if text.count("\n") <= 2 * (_HEAD_LINES + _TAIL_LINES):
        return None
    start, end = 0, len(text)
    for _ in range(_HEAD_LINES):
        start = text.index("\n", start) + 1
    for _ in range(_TAIL_LINES):
        end = text.rindex("\n", 0, end)
    resumed = text.count("\n", 0, end) + 2
    try:
        ends = read_table(split_lines(text[: start - 1]) + split_lines(text[end + 1 :], resumed), decimal)
    except Refusal:  # The middle may settle it.
        return None
    if not {_HEAD_LINES, resumed} <= set(ends.line_numbers) or not ends.is_plain:
        return None
    # Between semicolons, a point that first shows in the middle may group thousands.
    if ends.delimiter == ";" and "." not in text[start - 200 : start] and "." in text[start:end]:
        return None
    split = ends.line_numbers.index(resumed)
    parts = [ends.values[:split]]
    while start <= end:
        stop = text.index("\n", min(start + _PIECE_CHARACTERS, end))
        if (values := _piece(text[start:stop], ends)) is None:
            return None
        parts.append(values)
        start = stop + 1
    return dataclasses.replace(ends, values=np.concatenate([*parts, ends.values[split:]]))


def _piece(text: str, ends: Table) -> NDArray[Any] | None:
    width = ends.values.shape[1]
    values = plain_values(text.split("\n"), ends.delimiter, ends.decimal)
    if values is None or values.shape[1] != width:
        try:
            tidied = "\n".join(line.text for line in split_lines(text))
        except Refusal:
            return None
        values = plain_values(_with_nan(tidied, ends.delimiter).split("\n"), ends.delimiter, ends.decimal)
        # A row with no values deserves a warning, which takes its line number.
        if values is None or values.shape[1] != width or (width > 1 and np.isnan(values).all(axis=1).any()):
            return None
    return values


def _with_nan(text: str, delimiter: str) -> str:
    """With "nan" for the missing values of R and pandas."""
    text = re.sub(r"(?<![^\s,;|])NA(?![^\s,;|])", "nan", text)
    if not delimiter:
        return text
    for before, after in (delimiter, delimiter), (delimiter, delimiter), ("\n", delimiter), (delimiter, "\n"):
        text = f"\n{text}\n".replace(before + after, f"{before}nan{after}")[1:-1]
    return text
