"""What stands between the cells of a table."""

import csv
import re

from ..complaints import Refusal
from .lines import Line
from .numerals import NAME_THE_MARK, is_number, parse

SPACES, SINGLE_SPACE = "", " "  # any run of spaces and tabs; exactly one space

_SPLIT_COMPLEX = re.compile(r"(?<!\S)[-+]?[\d.,]++(?:[eE][-+]?\d++)? [-+][\d.,]++(?:[eE][-+]?\d++)?[ijIJ]\b")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d)ij]\s++[-+(]?(?!,)[.,]*+\d(?![\d.,]*+(?:[eE][-+]?\d++)?[ij])")
# "Intensity, counts" is one name.
_TWO_NAMES = re.compile(
    r"[^,]*[^,\s\d] *,[^,\s][^,]*|\w*,\w+|(?i:(?:[xy]|row|col)\w* *, *(?:[xy]|row|col)\w*)"
)


def find_delimiter(body: list[Line], header: Line | None, decimal: str | None) -> str:
    # Quoted cells say nothing about the delimiter, and MATLAB users end rows with a semicolon.
    bare = [re.sub(r'"[^"]*"', "nan", line.opening) for line in body]
    ends_rows = all(text.rstrip().endswith(";") for text in bare[:-1]) and not any(
        ";" in text.rstrip()[:-1] for text in bare
    )
    for delimiter in "|" if ends_rows else ";|":
        if any(delimiter in text for text in bare):
            return delimiter
    bare = [text.rstrip("; ") for text in bare]
    if any("," in text for text in bare) and _commas_separate(body, bare, header, decimal):
        return ","
    tabs = {line.text.count("\t") for line in body}
    spaced = (cell.strip() for text in bare for cell in text.split("\t") if " " in cell.strip())
    if len(tabs) == 1 and tabs != {0} and all(map(is_number, spaced)):
        return "\t"
    for line in body:
        if line.text.rstrip()[-1] in "ijIJ" and (pair := _SPLIT_COMPLEX.search(line.opening)):
            raise Refusal(
                f"line {line.number} is ambiguous: {pair[0]!r} may be one number or two; "
                "remove the space, or separate the columns with commas"
            )
    return SINGLE_SPACE if header and _has_gaps_under(header, body) else SPACES


def _has_gaps_under(header: Line, body: list[Line]) -> bool:
    """Whether cells are missing between single spaces, which only a header can tell from alignment."""
    names = header.text.split(" ")
    if len(names) < 2 or not all(names[1:]) or any(line.text.count(" ") != len(names) - 1 for line in body):
        return False
    has_corner = not names[0] and not body[0].text.startswith(" ")
    return has_corner or any("  " in line.text.strip() for line in body)


def _commas_separate(body: list[Line], bare: list[str], header: Line | None, decimal: str | None) -> bool:
    """Whether the commas stand between numbers, and not inside them."""
    if any(map(_SPACE_BETWEEN_NUMBERS.search, bare[:50])) or re.search(r"nan\s+\d|\d\s+nan", bare[0]):
        return False
    if decimal == "." or any(parse(word, ",") is None for text in bare for word in text.split()):
        return True
    rows = [text.strip().split(",") for text in bare]
    if decimal == "," or any(len(row) != 2 or not all(map(is_number, row)) for row in rows):
        return False
    if any(re.match(r"0\d", after) or before == "-0" for before, after in rows):
        return False
    if bare[0] == ",0" or (header and _TWO_NAMES.fullmatch(header.opening.strip())):
        return True
    raise Refusal(
        f"line {body[0].number} is ambiguous: {body[0].text.strip()[:60]!r} may be two numbers, "
        f"or one with a decimal comma; {NAME_THE_MARK}"
    )


def split(text: str, delimiter: str) -> list[str]:
    if delimiter not in (";", SINGLE_SPACE):
        text = text.rstrip("; ")
    if delimiter == SPACES:
        if text.isascii() and '"' not in text:
            return text.split()
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|[^ \t]+', text.strip())]
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=delimiter != SINGLE_SPACE))
    except csv.Error:  # An open quote has made one huge cell, which is no number either way.
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]
