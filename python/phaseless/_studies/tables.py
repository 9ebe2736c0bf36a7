"""Plain tables: NumPy record arrays, as text and as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._io import replacing

Table: TypeAlias = Any  # a record array: NumPy's stubs forget its columns on indexing


def make_table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    arrays = [np.array(column) for column in zip(*rows, strict=True)]
    return np.rec.fromarrays(arrays, [(name, each.dtype) for name, each in zip(columns, arrays, strict=True)])


def _cells(table: Table, digits: int) -> list[list[str]]:
    def cell(value: Any) -> str:
        return f"{value:.{digits}g}" if isinstance(value, float) else str(value)

    return [list(table.dtype.names), *([cell(value) for value in row] for row in table.tolist())]


def as_text(table: Table) -> str:
    rows = _cells(table, 4)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def write_csv(table: Table, path: Path) -> None:
    def as_label(cell: str, value: object) -> str:
        """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
        return f"'{cell}" if isinstance(value, str) and cell.lstrip().startswith(tuple("=+-@")) else cell

    rows = zip(_cells(table, 10), [table.dtype.names, *table.tolist()], strict=True)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(as_label, *row) for row in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())
