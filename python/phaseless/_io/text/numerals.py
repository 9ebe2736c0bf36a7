"""Numbers as people spell them."""

import contextlib
import math
import re

from ..complaints import Refusal

TRUTH = dict.fromkeys(["true", "wahr", "vrai"], 1.0) | dict.fromkeys(["false", "falsch", "faux"], 0.0)
_MISSING = ["", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "missing", "nan(ind)", "-nan(ind)"]
_WORDS = TRUTH | dict.fromkeys(_MISSING, math.nan)
_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "d": "e", "_": "?"})
_HAS_VALUE = re.compile(r"\d|nan|inf")
_EXPONENT = re.compile(r"\*\^|(?<=\d)f(?=-?\d)")  # Mathematica's, and Julia's in single precision
_IMAGINARY_UNIT = re.compile(r"\*?(?:%?i|j|im)$")
_UNIT_FIRST = re.compile(r"(?<![a-z])%?[ij]\*?([\d.][^ij]*)$")

_REAL = r"(?:[\d.,]++(?:(?:[eEdDf]|\*\^)[-+]?\d++)?|NaN|Inf)"
_PART = r"([-+]?(?:[\d.]++(?:[eEdD][-+]?\d++)?|nan|inf))"
_PAIR = re.compile(rf"\( *+{_PART} *+, *+{_PART} *+\)|< *+{_PART}; *+{_PART}>", re.IGNORECASE)
_PLACE_AND_VALUE = re.compile(r"\s*+\(\d++, *+\d++\)\s++(?:[-+\d]|\([^,]*\))")
_SPACED_UNIT = re.compile(
    rf"(?<=[\d.]) *+([-+]) *+({_REAL}) (?=[ijI](?:[\s,;|\")]|$))"
)  # LabVIEW, Mathematica
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.Nf]) *+([-+]) ++(?={_REAL}\*?(?:%?[ijIJ]|im)\b|%?[ij]\*?[\d.])")
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED_BY = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} '\u2019\xa0\u202f]\d{{3}})+(?:[{other}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}

NAME_THE_MARK = "name the decimal mark with decimal='.' or decimal=',' (--decimal point or --decimal comma)"


def parse(cell: str, decimal: str) -> float | complex | None:
    """The cell's value, NaN if it is marked as missing, or None if it is no number."""
    text = cell.strip().lower()
    if text in _WORDS:
        return _WORDS[text]
    if decimal == "." and "_" not in text:
        with contextlib.suppress(ValueError):
            return float(text)
    if not _HAS_VALUE.search(text):
        return None
    text = _EXPONENT.sub("e", text).translate(_SPELLINGS)
    if _GROUPED_BY[_OTHER_MARK[decimal]].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    if _OTHER_MARK[decimal] in text or (decimal == "," and re.search(r",(?!\d)", text)):
        return None
    text = text.replace(",", ".")
    if text.startswith("(") and text.endswith(")") and re.search(r"[ij]\s*\)|.[-+]", text[1:]):
        text = text[1:-1].strip()
    text = _UNIT_FIRST.sub(r"\1j", text) if len(text) < 100 else text
    try:
        if not (unit := _IMAGINARY_UNIT.search(text[-4:])):
            return float(text)
        # In a file, "i1" is a column's name.
        if cell.strip()[0] in "ijIJ" and not text.startswith("inf"):
            return None
        parts = re.split(r"([-+])", text.removesuffix(unit[0]))
        return complex("".join(map(str.strip, parts)).replace("+-", "-") + "j")
    except ValueError:
        return None


def join_complex(line: str, number: int) -> str:
    """With each complex number as one word: 1 + 2i, and the (1,2) of C++ and Fortran."""
    if "(" in line or "<" in line:
        if _PLACE_AND_VALUE.match(line):
            raise Refusal(
                f"line {number} gives a position and a value, as a sparse matrix is printed; save the matrix "
                "itself, as a .mat, .npz or Matrix Market file"
            )
        line = _PAIR.sub(
            lambda pair: "{}+{}j".format(*filter(None, pair.groups())).replace("++", "+").replace("+-", "-"),
            line,
        )
    if " i" in line or " I" in line or " j" in line or "+ " in line or "- " in line:
        line = _SPACED_COMPLEX.sub(r"\1", _SPACED_UNIT.sub(r"\1\2", line))
    return line


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_numbers(text: str) -> bool:
    """Whether a line is data, whatever its delimiter and decimal mark turn out to be."""
    if "_" not in text:
        with contextlib.suppress(ValueError):
            return bool(list(map(float, text.replace(",", " ").replace(";", " ").split())))
    words = re.split(r'[\s;|"]+', text)
    return all(is_number(word) or all(map(is_number, word.split(","))) for word in words)


def is_whole(cell: str) -> bool:
    return cell.removeprefix("-").isdecimal()


def counts(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def decimal_mark(cells: list[tuple[int, str]], semicolons: bool) -> str:
    """Tell from (line number, cell) pairs which of point and comma is the decimal mark."""
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    for mark in ",.":
        if any(not _GROUPED_BY[mark].fullmatch(cell) for _, cell in marked[mark]):
            return mark
    # Every mark that is left could be grouping thousands.
    for mark, other in _OTHER_MARK.items():
        if any(cell.count(mark) > 1 for _, cell in marked[mark]):
            return other
    if marked[","] and not semicolons:
        doubtful = marked[","]
    elif marked["."] and semicolons and len(marked["."]) < len(cells):
        doubtful = marked["."]
    else:
        return "," if marked[","] else "."
    line, cell = doubtful[0]
    raise Refusal(
        f"line {line} is ambiguous: {cell[:60]!r} may have three decimals or a thousands separator; "
        f"{NAME_THE_MARK}"
    )
