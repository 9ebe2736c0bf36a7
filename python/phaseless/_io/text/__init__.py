"""Tables of numbers in text files, however they were saved. What is ambiguous is refused or warned of."""

import re
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..complaints import Refusal, doubt
from ..stored import DEFAULT, Arrays, Stored
from .bulk import long_table
from .lines import read_text, split_lines
from .numbering import Suspicion, suspicions, without_index
from .table import Table, read_table

_OCTAVE_VARIABLE = re.compile(r"(?m)^# name: .*\n# type: ")
_OCTAVE_TABLE = re.compile(r"# type: (?:float )?(?:complex )?(?:scalar|matrix\n# rows:)")


def text_arrays(path: Path, decimal: str | None, wanted: str = "") -> Arrays:
    """The table; the two answers to a doubt about its numbering; its named columns; and the `wanted` ones."""
    text = read_text(path)
    _check_is_one_table(text)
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
    if wanted and wanted not in named and (columns := _columns(table, wanted)):
        named[wanted] = _stored(
            table.values[:, columns], remarks + [each for each in found if each.first_row]
        )
    on_request = {name: stored.only_on_request() for name, stored in named.items()}
    return {DEFAULT: _stored(table.values, remarks + found)} | on_request


def _columns(table: Table, wanted: str) -> list[int]:
    """Several, by their names or by their numbers from 0. None unless the table has them all."""
    known = {str(column): column for column in range(table.values.shape[1])}
    known |= {name: column for column, name in enumerate(table.names) if table.names.count(name) == 1}
    names = [name.strip() for name in wanted.split(",")]
    return [known[name] for name in names] if known.keys() >= set(names) else []


def _check_is_one_table(text: str) -> None:
    """Some programs tell their arrays apart by comments alone."""
    variables = _OCTAVE_VARIABLE.findall(text) if "# name: " in text else []
    if variables[1:] or (variables and not _OCTAVE_TABLE.search(text)):
        raise Refusal(
            "it is in Octave's text format, with several variables or one that is no table; save it with "
            "save -v7"
        )
    if "#S " in text and (scans := len(re.findall(r"(?m)^#S \d+\s", text))) > 1:
        raise Refusal(f"it is a SPEC file with {scans} scans; copy one of them into a file of its own")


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
