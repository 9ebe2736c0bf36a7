"""From the lines of a table to its values. Empty cells, rows and columns inside it keep their places."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..complaints import Refusal
from .delimiters import split
from .extent import Extent, find_extent, is_empty_row
from .lines import Line
from .numerals import TRUTH, decimal_mark, parse
from .surroundings import read_surroundings

_SAMPLED_ROWS = 50


@dataclass
class Table:
    values: NDArray[Any]
    names: list[str]  # of the columns, "" where the header has none; or no header
    line_numbers: list[int]  # of the rows
    spellings: list[list[str]]  # the first cells of the first rows, as they were written
    quotes_first_column: bool  # and no other
    delimiter: str
    decimal: str
    doubts: list[str]
    is_plain: bool  # whether each value is its cell's, with no scale applied and no column left out

    @property
    def has_header(self) -> bool:
        return len(self.names) == self.values.shape[1] and all(self.names)


def read_table(lines: list[Line], decimal: str | None) -> Table:
    extent = find_extent(lines, decimal)
    read_surroundings(extent)
    rows, delimiter, names = _rows_in_place(extent), extent.delimiter, extent.names
    decimal = decimal or _find_decimal(rows, delimiter)
    values = plain_values([row.text for row in rows], delimiter, decimal)
    is_plain = extent.scale == 1
    # After a delimiter at the end of each line, the header may name a column that is empty.
    if values is None or (len(names) > values.shape[1] and rows[0].text.rstrip(" ").endswith(delimiter)):
        values, kept = _values_by_cell(extent, rows, decimal)
        is_plain &= kept[-1] == len(kept) - 1 and values.dtype.kind != "b"
        if len(names) == len(split(rows[0].text, delimiter)):
            names = [names[column] for column in kept]
    if extent.scale != 1:
        with np.errstate(all="ignore"):
            values = values * extent.scale
    width, sample = values.shape[1], rows[:_SAMPLED_ROWS]
    names = names if any(names[width:]) else names[:width]
    return Table(
        values=values,
        names=names if len(names) in (width, width - 1) else [],
        line_numbers=[row.number for row in rows],
        spellings=[split(row.opening, delimiter) for row in sample],
        quotes_first_column=all(re.match(r'\s*"[^"]*"[^"]+$', row.opening) for row in sample),
        delimiter=delimiter,
        decimal=decimal,
        doubts=extent.doubts,
        is_plain=is_plain,
    )


def plain_values(texts: list[str], delimiter: str, decimal: str) -> NDArray[Any] | None:
    """By NumPy's own reader, if every line is a full row of numbers in the usual spellings."""
    if not texts[0].strip():
        return None
    if (ending := texts[0].rstrip(" ")[-1]) in (delimiter, ";"):
        texts = [text.rstrip(" ").removesuffix(ending) for text in texts]
    if decimal == ",":
        if delimiter == "," or re.search(r"\.|,(?!\d)", "\n".join(texts)):
            return None
        texts = [text.replace(",", ".") for text in texts]
    is_complex = bool(re.search(r"\d[ij]", texts[0][:200]))
    if is_complex:
        texts = [text.replace("i", "j") for text in texts]
    # NumPy splits at a no-break space, which may group thousands.
    if not all(map(str.isascii, texts)) or not texts[0].strip():
        return None
    try:
        kind = complex if is_complex else float
        values = np.loadtxt(texts, kind, comments=None, delimiter=delimiter or None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return values if len(values) == len(texts) else None


def _irregular_gap(lines: list[Line]) -> Line | None:
    """The first empty line, unless there is one after every row, which is only double spacing."""
    filled = sum(not line.is_empty for line in lines)
    if filled == len(lines) or (filled > 2 and all(a.is_empty or b.is_empty for a, b in pairwise(lines))):
        return None
    return next(line for line in lines if line.is_empty)


def _rows_in_place(extent: Extent) -> list[Line]:
    if not _irregular_gap(extent.lines):
        return extent.rows
    rows = []
    for line in extent.lines:
        if line.text == '""':
            # pandas marks a missing value in a file of one column just as csv marks a blank line.
            raise Refusal(
                f'line {line.number} is ambiguous: "" may be a blank line or a missing value; '
                "delete it, or write NaN"
            )
        if not line.is_empty or is_empty_row(line, extent.delimiter):
            rows.append(line)
    if blank := next(
        (line for line in extent.lines if line.is_empty and not is_empty_row(line, extent.delimiter)), None
    ):
        extent.doubts.append(
            f"line {blank.number} is blank, and was left out; delete it, or write NaN if a row is missing"
        )
    if empty := next((row for row in rows if row.is_empty), None):
        extent.doubts.append(
            f"line {empty.number} has only empty cells, and was read as a row of NaN; "
            "delete it if it is no row, or write NaN in it to confirm"
        )
    return rows


def _find_decimal(rows: list[Line], delimiter: str) -> str:
    def may_have_comma(text: str) -> bool:
        return "," in text and (
            delimiter != "," or ('"' in text and bool(re.search(r'"[^",]+,[^"]*\d"', text)))
        )

    if delimiter != ";" and not any(may_have_comma(row.text) for row in rows):
        return "."
    cells = [(row.number, cell) for row in rows for cell in split(row.text, delimiter) if cell]
    return decimal_mark(cells, delimiter == ";")


def _values_by_cell(extent: Extent, rows: list[Line], decimal: str) -> tuple[NDArray[Any], list[int]]:
    """The values, and which columns they are from."""
    cells = [split(row.text, extent.delimiter) for row in rows]
    parsed = [_parse_row(row, own, decimal) for row, own in zip(rows, cells, strict=True)]
    names = extent.names if len(extent.names) == len(cells[0]) else []
    kept = _kept_columns(extent, cells, names)
    for row, own in zip(rows, cells, strict=True):
        if len(own) <= kept[-1] and not row.is_empty:
            other = max(range(len(rows)), key=lambda place: len(cells[place]) > kept[-1])
            # The first row sets the width, so the fault is in the later line.
            (first, wanted), (later, found) = sorted(
                [(row.number, len(own)), (rows[other].number, len(cells[other]))]
            )
            raise Refusal(
                f"line {later} has {found} values, but line {first} has {wanted}; every row needs the same "
                "number (write NaN for a missing value)"
            )
    values = np.array([[own[column] if column < len(own) else np.nan for column in kept] for own in parsed])
    if all(cell.lower() in TRUTH for own in cells for cell in own if cell) and not np.isnan(values).any():
        values = values != 0
    return values, kept


def _kept_columns(extent: Extent, cells: list[list[str]], names: list[str]) -> list[int]:
    """All from the first to the last with a value or a name, unless several tabs only align them."""
    filled = {column for own in cells for column, cell in enumerate(own) if cell}
    if not filled:
        raise Refusal("its table has no values")
    # A lone word above the table is its title.
    named = {column for column, name in enumerate(names) if name} if sum(map(bool, names)) > 1 else set()
    used = sorted(filled | named)
    if extent.delimiter == "\t" and named >= filled:
        return used
    if extent.delimiter == "\t" and len(used) > 2 and min(np.diff(used)) > 1:
        extent.doubts.append("runs of tabs were read as one; write NaN between them if columns are missing")
        return used
    kept = list(range(used[0], used[-1] + 1))
    if unexplained := set(kept) - set(used):
        extent.doubts.append(
            f"column {min(unexplained) + 1} is empty, and was read as NaN; delete it if it is no column"
        )
    if used[0] and not names:
        extent.doubts.append("its first column is empty, and was left out; write NaN in it if it is a column")
    return kept


def _parse_row(row: Line, cells: list[str], decimal: str) -> list[float | complex | None]:
    values = [parse(cell, decimal) for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
        mark = " with a decimal comma, which this file uses" if decimal == "," and "." in cell else ""
        raise Refusal(
            f"line {row.number}: {cell[:60]!r} is not a number{mark}; correct it, or start the line with #"
        )
    return values
