"""Numbers in a table that are not its values: row and column numbers, sizes and coordinates."""

import dataclasses
import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .delimiters import SPACES
from .numerals import counts, is_whole
from .table import Table

# What pandas and R call a column of row numbers, also once it has been read back and saved again.
_INDEX_NAME = re.compile(r"|Unnamed: \d+(?:\.\d+)?|level_\d|\.\.\.\d")
_LIKELY_INDEX_NAME = re.compile(r"(?i:index|idx|row|id|no\.?|nr\.?|frame)|X(?:\.\d)?")
_UNKNOWN_NAME = "?"
_EITHER_WAY = "add :unnumbered to the name to leave {} out, or :all to keep {}"
_SAMPLED_ROWS = 2000


class Suspicion(NamedTuple):
    message: str
    first_row: bool = False  # whether leaving that out would settle it
    first_column: bool = False
    is_strong: bool = False  # enough to refuse the file


def without_index(table: Table) -> Table:
    """Without the columns that the header shows to be row numbers."""
    values, names, doubts = table.values, table.names, list(table.doubts)
    width = values.shape[1]
    if len(names) < width:
        names = ["", *(names or [_UNKNOWN_NAME] * (width - 1))] if _is_as_r_writes(table) else []
    dropped = 0
    while dropped < len(names) - 1 and names[-1] and _is_index(names[dropped], values[:, dropped]):
        column = values[:, dropped]
        # One name at the right may be a title that has been moved there.
        is_sure = (
            sum(map(bool, names)) > 1 or table.quotes_first_column or column.real.max() < 2 * len(column)
        )
        if not (is_sure and _are_whole(column)):
            doubts.append(
                "its first column has no name, and was left out as labels; name it if it holds data"
            )
        dropped += 1
    return dataclasses.replace(table, values=values[:, dropped:], names=names[dropped:], doubts=doubts)


def _is_as_r_writes(table: Table) -> bool:
    """R leaves the corner out of the header. But a title may have one word too few by chance."""
    names, column = table.names, table.values[:, 0]
    if table.values.shape[1] < 2 or not _are_labels(column):
        return False
    if table.quotes_first_column or (names and names == [f"V{k + 1}" for k in range(len(names))]):
        return True
    return len(names) > 1 and (counts(names) or (table.delimiter != SPACES and _is_count(column)))


def suspicions(table: Table) -> list[Suspicion]:
    if table.values.dtype.kind == "b":
        return []
    header = None if table.has_header else _column_numbers(table) or _sizes(table) or _corner(table)
    rest = table.values[1:] if header else table.values
    return [each for each in (header, _row_numbers(table, rest) or _axis(rest) or _coordinates(rest)) if each]


def _are_whole(values: NDArray[Any]) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values.real)).all())


def _are_labels(values: NDArray[Any]) -> bool:
    return _are_whole(values) and len(np.unique(values)) == len(values)


def _is_count(values: NDArray[Any]) -> bool:
    return values[0] in (0, 1) and values[-1] == values[0] + len(values) - 1 and _rises_by_one(values)


def _rises_by_one(values: NDArray[Any]) -> bool:
    return bool((values[1:] == values[:-1] + 1).all())


def _rises(values: NDArray[Any]) -> bool:
    return bool((values.real[1:] > values.real[:-1]).all())


def _is_index(name: str, column: NDArray[Any]) -> bool:
    return bool(_INDEX_NAME.fullmatch(name)) or (name == "index" and _are_labels(column))


def _has_only_fractions(rows: list[list[str]], columns: slice = slice(None)) -> bool:
    """Whether no cell is written as a whole number."""
    return not any(is_whole(cell) for row in rows for cell in row[columns])


def _column_numbers(table: Table) -> Suspicion | None:
    (top, *below), values = table.spellings, table.values
    if len(values) < 3 or not all(is_whole(cell) for cell in top if cell) or not _are_whole(values[0]):
        return None
    stands_out, rest = _has_only_fractions(below), values[1:_SAMPLED_ROWS]
    if values.shape[1] == 1:
        suspect = values[0, 0] == 0 and (stands_out or (rest.all() and not _rises(values[:_SAMPLED_ROWS, 0])))
    else:
        # Small whole numbers, and a count that goes on in the next row, are data like any other.
        is_like_data = np.isin(rest, values[0]).all() or _rises_by_one(values[:2].reshape(-1))
        from_zero = _is_count(values[0]) and (values[0, 0] == 0 or values.shape[1] > 3)
        suspect = _rises(values[0]) if stands_out else from_zero and not is_like_data
    if not suspect:
        return None
    return Suspicion(
        f"line {table.line_numbers[0]} is ambiguous: {', '.join(top[:3])}{', ...' * (len(top) > 3)} may be "
        f"data or number the columns; {_EITHER_WAY.format('it', 'it')}",
        first_row=True,
        is_strong=stands_out and values.shape[1] > 2 and values[0, 0] == 0 and _is_count(values[0]),
    )


def _sizes(table: Table) -> Suspicion | None:
    rows, columns = table.values.shape
    if rows < 4 or sorted(table.values[0].real) not in ([rows - 1], sorted([rows - 1, columns])):
        return None
    if not all(map(is_whole, table.spellings[0])) or _is_count(table.values[::-1, 0]):
        return None
    message = f"line {table.line_numbers[0]} may be data or give the table's size"
    return Suspicion(f"{message}; {_EITHER_WAY.format('it', 'it')}", first_row=True)


def _corner(table: Table) -> Suspicion | None:
    values = table.values
    if min(values.shape) < 2 or table.spellings[0][0] or not np.isnan(values[0, 0]):
        return None
    if np.isnan(values[0, 1:]).any() or np.isnan(values[1:, 0]).any():
        return None
    message = "its first cell is empty, so its first row and column may be labels"
    return Suspicion(f"{message}; {_EITHER_WAY.format('them', 'them')}", first_row=True, first_column=True)


def _row_numbers(table: Table, values: NDArray[Any]) -> Suspicion | None:
    if len(values) < 3 or values.shape[1] < 2 or not _are_whole(column := values[:, 0]):
        return None
    rows = table.spellings[1:]
    stands_out = all(row and is_whole(row[0]) for row in rows) and _has_only_fractions(rows, slice(1, None))
    is_named_so = bool(table.names and _LIKELY_INDEX_NAME.fullmatch(table.names[0]))
    is_nearly_a_count = len(column) > 4 and 0 <= column.real.min() <= column.real.max() < 2 * len(column)
    is_a_run = _is_count(column) or (len(column) > 4 and _rises_by_one(column))
    if not (is_a_run or ((stands_out or is_named_so or is_nearly_a_count) and _are_labels(column))):
        return None
    message = "its first column may be data or number the rows"
    return Suspicion(f"{message}; {_EITHER_WAY.format('it', 'it')}", first_column=True)


def _axis(values: NDArray[Any]) -> Suspicion | None:
    """Whether the first column is a camera's pixel or wavelength, which starts anew with each frame."""
    if values.shape[1] < 2 or len(values) < 6:
        return None
    column = values[:, 0]
    period = int(np.argmax(column[1:] == column[0])) + 1
    if period < 3 or not _rises(column[:period]) or (column[period:] != column[:-period]).any():
        return None
    # So does one coordinate of a raster, which has the other unchanged beside it, or has fractions.
    if values.shape[1] < 5 and (np.ptp(values[:period, 1].real) == 0 or not _are_whole(column)):
        return None
    message = f"its first column repeats every {period} rows, and may number the pixels of a series of frames"
    return Suspicion(f"{message}; {_EITHER_WAY.format('it', 'it')}", first_column=True)


def _coordinates(values: NDArray[Any]) -> Suspicion | None:
    """Whether each row looks like a position and the value there."""
    if values.shape[1] not in (3, 4) or len(values) < 4:
        return None
    sample = values[:_SAMPLED_ROWS]
    places = sample[:, :2].real
    if not np.isfinite(places).all():
        return None
    pairs, levels = len(np.unique(places, axis=0)), [len(np.unique(axis)) for axis in places.T]
    # The first line of a list may give the matrix's size, which is then also a place in it.
    if pairs < len(sample) - 1 or min(levels) < 2:
        return None
    in_order = len(sample) >= 6 and any((axis[2:] >= axis[1:-1]).all() for axis in places.T)
    on_grid = in_order and min(levels) <= len(sample) / 2 and math.prod(levels) <= 2 * len(sample)
    numbered = (
        _are_whole(places)
        and places.min() >= 0
        and (not _are_whole(sample[:, 2]) or (in_order and max(levels) < len(sample)))
    )
    if not (on_grid or numbered):
        return None
    return Suspicion(
        "it looks like a list of (row, column, value), but was read as a table; save the full matrix or a "
        "Matrix Market file, or add :all to the name to confirm"
    )
