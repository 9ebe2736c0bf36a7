"""Numbers as people spell them."""

import re

from .complaints import Refusal

_MISSING = {"", "na", "n/a", "#n/a", "#nv", "<na>", "null"}
_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "d": "e", "_": "?"})
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED_BY = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} '\u2019\xa0\u202f]\d{{3}})+(?:[{other}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}

NAME_THE_MARK = "name the decimal mark with decimal='.' or decimal=',' (--decimal point or --decimal comma)"


def parse(cell: str, decimal: str) -> float | complex | None:
    """The cell's value, NaN if it is marked as missing, or None if it is no number."""
    text = cell.strip().lower()
    if text in _MISSING:
        return float("nan")
    text = text.translate(_SPELLINGS)
    if _GROUPED_BY[_OTHER_MARK[decimal]].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    if _OTHER_MARK[decimal] in text or (decimal == "," and re.search(r",(?!\d)", text)):
        return None
    text = text.replace(",", ".")
    if text.startswith("(") and text.endswith(")") and re.search(r"[ij]\s*\)|.[-+]", text):
        text = text[1:-1].strip()
    try:
        if not text.endswith(("i", "j")):
            return float(text)
        # Python takes a bare "j" for a number, but in a file it is a column's name.
        if not re.search(r"\d|nan|inf", text):
            return None
        return complex(re.sub(r"\s*([-+])\s*", r"\1", text[:-1]).replace("+-", "-").rstrip("*") + "j")
    except ValueError:
        return None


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
        f"line {line} is ambiguous: {cell!r} may have three decimals or a thousands separator; "
        f"{NAME_THE_MARK}"
    )
