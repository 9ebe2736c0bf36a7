"""Tables of numbers in text files, however they were saved. What is ambiguous is refused or warned of."""

from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..complaints import Refusal, doubt
from ..stored import DEFAULT, Arrays, Stored
from .bulk import long_table
from .lines import read_text, split_lines
from .numbering import Suspicion, suspicions, without_index
from .table import read_table


def text_arrays(path: Path, decimal: str | None) -> Arrays:
    """The table; the two answers to a doubt about its numbering; and each column that has a name."""
    text = read_text(path)
    table = without_index(long_table(text, decimal) or read_table(split_lines(text), decimal))
    found = suspicions(table)
    first_row, first_column = any(each.first_row for each in found), any(each.first_column for each in found)
    remarks = [Suspicion(message) for message in table.doubts]
    named = {
        name: _stored(table.values[:, column], remarks)
        for column, name in enumerate(table.names)
        if name and table.names.count(name) == 1
    }
    named["all"] = _stored(table.values, [])
    named["unnumbered"] = _stored(table.values[int(first_row) :, int(first_column) :], remarks)
    on_request = {name: stored.only_on_request() for name, stored in named.items()}
    return {DEFAULT: _stored(table.values, remarks + found)} | on_request


def _stored(values: NDArray[Any], remarks: list[Suspicion]) -> Stored:
    # As in numpy.loadtxt, a single row or column is a vector.
    array = values.reshape(-1) if 1 in values.shape else values
    return Stored.whole(array.shape, partial(_with_remarks, array, remarks))


def _with_remarks(array: NDArray[Any], remarks: list[Suspicion]) -> NDArray[Any]:
    for remark in remarks:
        if remark.is_strong:
            raise Refusal(remark.message)
        doubt(remark.message)
    return array
