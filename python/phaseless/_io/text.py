"""Tables of numbers in text files, however they were saved. Ambiguous files are refused."""

import codecs
import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal
from .numerals import NAME_THE_MARK, decimal_mark, parse
from .stored import Stored, check_memory

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_COMMENT = re.compile(r"(?:^|\s)(?:#(?!N/A|NV|[A-Z/0]+[!?])|%|//).*")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) *([-+]) +(?=[\d.,]+(?:[eE][-+]?\d+)?\*?[ijIJ]\b)")
_SPLIT_COMPLEX = re.compile(r"(?<!\S)[-+]?[\d.,]+(?:[eE][-+]?\d+)? [-+][\d.,]+(?:[eE][-+]?\d+)?[ijIJ]\b")
_ALMOST_NUMBER = re.compile(r"[-+(]?\d+[^\w\s][\d.,]*\S?\d*|#.*")
_SPACES = " "


class _Line(NamedTuple):
    number: int
    text: str


def text_arrays(path: Path, decimal: str | None) -> dict[str, Stored]:
    table = _table(_lines(_read_text(path)), decimal)
    # As in numpy.loadtxt, a single row or column is a vector.
    array = table.ravel() if 1 in table.shape else table
    return {"": Stored.whole(array.shape, lambda: array)}


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if encoding == "utf-8" and high_bytes.count(0) > 0.6 * len(high_bytes):
            encoding = name
    if _CONTROL.search(head.decode(encoding, "replace")):
        raise Refusal("it is not a NumPy, MATLAB, HDF5, TIFF or text file")
    check_memory((path.stat().st_size,), np.uint8)
    data = path.read_bytes()
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
        # Digits are the same in every legacy code page, so only a header can come out wrong.
        return data.decode("cp1252", "replace")


def _lines(text: str) -> list[_Line]:
    """The lines that hold something, without their comments."""
    lines = _INVISIBLE.sub("", text).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if any(mark in text for mark in ("#", "%", "//")):
        lines = [
            _COMMENT.sub("", line) if "#" in line or "%" in line or "/" in line else line for line in lines
        ]
    if "+ " in text or "- " in text:
        lines = [_SPACED_COMPLEX.sub(r"\1", line) for line in lines]
    numbered = [_Line(number, line) for number, line in enumerate(lines, 1)]
    filled = [line for line in numbered if re.search(r'[^\s,;|"]', line.text)]
    if '""' in lines and filled and _is_number(filled[-1].text.strip('"')):
        number = lines.index('""') + 1
        # pandas marks a missing value in a file of one column just as csv marks a blank line.
        raise Refusal(
            f'line {number} is ambiguous: "" may be a blank line or a missing value; delete it, or write NaN'
        )
    return filled


def _table(lines: list[_Line], decimal: str | None) -> NDArray[Any]:
    first = next((position for position, line in enumerate(lines) if _is_numbers(line.text)), None)
    if first is None:
        example = f" (line {lines[-1].number} is {lines[-1].text[:60]!r})" if lines else ""
        raise Refusal(f"no line consists of numbers alone{example}; remove any column of labels")
    header, body = lines[:first], lines[first:]
    delimiter = _delimiter(body, header, decimal)
    rows = [_split(line.text, delimiter) for line in body]
    for line in header:
        _check_is_header(line, delimiter, len(rows[0]))
    rows = _without_index(rows, _split(header[-1].text, delimiter) if header else None, body[0])
    body = body[-len(rows) :]
    rows = _without_margins(rows, delimiter)
    if decimal is None:
        doubtful = delimiter == ";" or any("," in "".join(row) for row in rows)
        cells = ((line.number, cell) for line, row in zip(body, rows, strict=True) for cell in row if cell)
        decimal = decimal_mark(list(cells), delimiter == ";") if doubtful else "."
    values = [_values(line, row, decimal) for line, row in zip(body, rows, strict=True)]
    for line, row in zip(body, rows, strict=True):
        if len(row) != len(rows[0]):
            raise Refusal(
                f"line {line.number} has {len(row)} values, but line {body[0].number} has {len(rows[0])}; "
                "every row needs the same number (write NaN for a missing value)"
            )
    return np.array(values)


def _is_number(cell: str) -> bool:
    return any(parse(cell, decimal) is not None for decimal in ".,")


def _is_numbers(text: str) -> bool:
    """Whether a line is data, whatever its delimiter and decimal mark turn out to be."""
    words = re.split(r'[\s;|"]+', text)
    return all(_is_number(word) or all(map(_is_number, word.split(","))) for word in words)


def _delimiter(body: list[_Line], header: list[_Line], decimal: str | None) -> str:
    # Quoted cells say nothing about the delimiter, and MATLAB users end rows with a semicolon.
    bare = [re.sub(r'"[^"]*"', "0", line.text) for line in body]
    ends_rows = all(text.rstrip().endswith(";") for text in bare[:-1]) and not any(
        ";" in t.rstrip()[:-1] for t in bare
    )
    for delimiter in "|" if ends_rows else ";|":
        if any(delimiter in text for text in bare):
            return delimiter
    bare = [text.rstrip("; ") for text in bare]
    if any("," in text for text in bare) and _commas_separate(body, bare, header, decimal):
        return ","
    if len({text.count("\t") for text in bare}) == 1 and not any(re.search(r"\d +[-+.\d]", t) for t in bare):
        return "\t" if "\t" in bare[0] else _SPACES
    for line in body:
        if line.text.rstrip()[-1] in "ijIJ" and (pair := _SPLIT_COMPLEX.search(line.text)):
            raise Refusal(
                f"line {line.number} is ambiguous: {pair[0]!r} may be one number or two; "
                "remove the space, or separate the columns with commas"
            )
    return _SPACES


def _commas_separate(body: list[_Line], bare: list[str], header: list[_Line], decimal: str | None) -> bool:
    """Whether the commas stand between numbers, and not inside them."""
    if any(
        re.search(r"[\d)ij]\s+[-+(]?(?!,)[\d.,]*\d(?![\d.]*(?:[eE][-+]?\d+)?[ij])", text)
        for text in bare[:50]
    ):
        return False
    if decimal == "." or any(parse(word, ",") is None for text in bare for word in text.split()):
        return True
    rows = [text.strip().split(",") for text in bare]
    if decimal == "," or any(len(row) != 2 or not all(map(_is_number, row)) for row in rows):
        return False
    if any(re.match(r"0\d", after) or before == "-0" for before, after in rows):
        return False
    if header and re.fullmatch(r"[^,]*[^,\s\d],[^,\s][^,]*|\w+,\w+", header[-1].text.strip()):
        return True
    raise Refusal(
        f"line {body[0].number} is ambiguous: {body[0].text.strip()!r} may be two numbers, or one with a "
        f"decimal comma; {NAME_THE_MARK}"
    )


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter != ";":
        text = text.rstrip("; ")
    if delimiter == _SPACES:
        if not re.search('["\xa0\u202f]', text):
            return text.split()
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|[^ \t]+', text.strip())]
    quoted = '"' in text
    cells = (
        next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        if quoted
        else text.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _check_is_header(line: _Line, delimiter: str, width: int) -> None:
    """Refuse to skip a line that is more likely a row of data with a slip in it."""
    cells = _split(line.text, delimiter)
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if not _is_number(cell)]
    mostly_numbers = len(cells) == width and 2 * len(words) <= len(filled)
    almost_number = len(cells) == width and _ALMOST_NUMBER.fullmatch(line.text.strip())
    if words and (mostly_numbers or almost_number):
        raise Refusal(
            f"line {line.number} is ambiguous: {words[0]!r} is not a number, yet the line looks like data; "
            "correct it, or start the line with # if it is a header"
        )


def _without_index(rows: list[list[str]], names: list[str] | None, first: _Line) -> list[list[str]]:
    """Drop the row and column numbers that pandas and R write, which an empty corner gives away."""
    top, rest = rows[0], rows[1:]
    if names is not None:
        indexed = len(names) > 1 and names[0] == "" and _counts([row[0] for row in rows])
        return [row[1:] for row in rows] if indexed else rows
    if rest and top[0] == "" and _counts(top[1:]) and _counts([row[0] for row in rest]):
        return [row[1:] for row in rest]
    counts_columns = len(top) > 2 and len(rest) > 1 and top[0] == "0" and _counts(top)
    if counts_columns and not any(cell.lstrip("-").isdigit() for row in rest for cell in row):
        raise Refusal(
            f"line {first.number} is ambiguous: 0, 1, 2, ... may be data or number the columns; "
            "start the line with # if it is a header, or write 0.0 for 0 if it is data"
        )
    return rows


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def _without_margins(rows: list[list[str]], delimiter: str) -> list[list[str]]:
    """Drop empty columns at either side, and those that come of aligning with several tabs."""
    width = max(map(len, rows))
    used = [column for column in range(width) if any(column < len(row) and row[column] for row in rows)]
    kept = used if delimiter == "\t" or not used else range(used[0], used[-1] + 1)
    if len(kept) in (0, width):
        return rows
    return [[row[column] for column in kept if column < len(row)] for row in rows]


def _values(line: _Line, cells: list[str], decimal: str) -> NDArray[Any]:
    if decimal == "." and "_" not in line.text:
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass  # Not plain real numbers: go cell by cell.
    values = [parse(cell, decimal) for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
        mark = " with a decimal comma, which this file uses" if decimal == "," and "." in cell else ""
        raise Refusal(
            f"line {line.number}: {cell[:60]!r} is not a number{mark}; correct it, or start the line with #"
        )
    return np.array(values)
