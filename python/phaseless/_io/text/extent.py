"""Where the table lies among a file's lines: under any preamble and header, and above any footer."""

import re
from dataclasses import dataclass, field
from itertools import chain, compress, groupby, takewhile

from ..complaints import Refusal
from .delimiters import SPACES, find_delimiter, split
from .lines import Line
from .numerals import counts, is_number, is_numbers

_PRINTED_IN_PIECES = re.compile(r"\s*(?:Columns? \d+(?: (?:through|to|and) \d+)?:?|\w*\(:,:,[\d,]+\) =)\s*")
_SPOILT_NUMBER = re.compile(r"[-+]?[\d.,]++(?:[eE][-+]?\d++)?\D*|.*[;|\t].*")  # with a unit, or badly split
_LONGEST_STRAY_BLOCK = 3


@dataclass
class Extent:
    lines: list[Line]  # from the first row of numbers to the last, with any empty lines between
    delimiter: str
    above: list[Line] = field(default_factory=list)
    below: list[Line] = field(default_factory=list)
    names: list[str] = field(default_factory=list)  # the cells of the line above
    scale: float = 1.0
    doubts: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[Line]:
        return [line for line in self.lines if not line.is_empty]


def find_extent(lines: list[Line], decimal: str | None) -> Extent:
    filled = [place for place, line in enumerate(lines) if not line.is_empty]
    runs = groupby(filled, lambda place: is_numbers(lines[place].opening))
    blocks = [list(run) for numeric, run in runs if numeric]
    if sum(map(len, blocks)) <= 1:
        written = [lines[place] for place in filled]
        if labelled := _labelled(written) or _annotated(written):
            return labelled
    if not blocks:
        example = f" (line {lines[filled[-1]].number} is {lines[filled[-1]].text[:60]!r})" if filled else ""
        raise Refusal(f"no line consists of numbers alone{example}; remove any column of labels")
    for line in lines if len(blocks) > 1 else ():
        if _PRINTED_IN_PIECES.fullmatch(line.opening):
            raise Refusal(f"line {line.number}: MATLAB printed the array in pieces; use its save command")

    # A few numbers apart from the table, and of another width, are an instrument's settings.
    main = max(blocks, key=len)
    width = _word_count(lines[main[0]]) if len(blocks) > 1 else None
    strays = [
        block
        for block in blocks
        if len(block) < min(len(main), _LONGEST_STRAY_BLOCK + 1) and _word_count(lines[block[-1]]) != width
    ]
    own = sorted(set(chain(*blocks)) - set(chain(*strays)))
    header = next((lines[place] for place in reversed(filled) if place < own[0]), None)
    delimiter = find_delimiter([lines[place] for place in own], header, decimal)
    extent = Extent(lines[own[0] : own[-1] + 1], delimiter, lines[: own[0]], lines[own[-1] + 1 :])
    for block in strays[:1]:
        extent.doubts.append(
            f"line {lines[block[0]].number} has numbers, but lies outside the table, and was left out; "
            "start it with # to confirm"
        )
    _take_rows_beside_settings(extent)
    return extent


def _word_count(line: Line) -> int:
    return len(re.findall(r'[^\s,;|"]+', line.text))


def _labelled(filled: list[Line]) -> Extent | None:
    """A table with a header, in which every row starts with a label, such as a name or a time."""
    for delimiter in ";", "\t", "|", ",", SPACES:

        def has_label(line: Line, delimiter: str = delimiter) -> bool:
            label, *cells = split(line.opening, delimiter) or [""]
            return not is_number(label) and any(cells) and all(map(is_number, cells))

        rows = list(takewhile(has_label, reversed(filled)))[::-1]
        if not 2 <= len(rows) < len(filled):
            continue
        header, width = filled[-len(rows) - 1], len(split(rows[0].text, delimiter))
        names = split(header.text, delimiter)
        is_header = not is_numbers(header.opening) or names[:1] == [""] or counts(names)
        # A lone word between labelled rows is more likely a row without its values.
        is_row = len(names) < width and any(map(has_label, filled[: -len(rows) - 1][-1:]))
        if is_row or not is_header or len(names) not in (width, width - 1):
            continue
        mark = re.escape(delimiter) or r"\s"
        label = re.compile(rf'\s*+(?:"[^"]*"|[^{mark}]*+) *?{mark}')
        extent = Extent([Line(row.number, label.sub("", row.text, 1)) for row in rows], delimiter)
        extent.names = names[1 - width :]
        if names[0] and not rows[0].text.startswith(('"', "[")):
            extent.doubts.append(
                "its first column holds labels, and was left out; add :all to the name to confirm"
            )
        return extent
    return None


def _annotated(filled: list[Line]) -> Extent | None:
    """A log with a header, in which some columns hold text, such as a status or a frame's file."""
    for delimiter in (";", "\t", "|", ",", SPACES) if filled else ():

        def numeric(line: Line, delimiter: str = delimiter) -> list[bool]:
            return [is_number(cell) for cell in split(line.text, delimiter)]

        if all(kept := numeric(filled[-1])) or not any(kept):
            continue
        count = next((place for place, line in enumerate(reversed(filled)) if numeric(line) != kept), 0)
        if count < 2 or numeric(filled[-count - 1]) != [False] * len(kept):
            continue
        names, *cells = (split(line.text, delimiter) for line in filled[-count - 1 :])
        words = [column for column, is_kept in enumerate(kept) if not is_kept]
        if any(_SPOILT_NUMBER.fullmatch(cells[0][column]) for column in words):
            continue
        rows = [
            Line(line.number, delimiter.ljust(1).join(f'"{cell}"' for cell in compress(own, kept)))
            for line, own in zip(filled[-count:], cells, strict=True)
        ]
        remark = (
            f"its column {names[words[0]]!r} holds text, and was left out; delete it, or add :all to confirm"
        )
        return Extent(rows, delimiter, names=list(compress(names, kept)), doubts=[remark])
    return None


def _take_rows_beside_settings(extent: Extent) -> None:
    """Some oscilloscopes list their settings to the left of the first rows."""
    delimiter = extent.delimiter
    margin = len(list(takewhile(lambda cell: not cell, split(extent.lines[0].opening, delimiter))))
    if margin < 2 or any(split(extent.lines[-1].opening, delimiter)[:margin]):
        return
    while extent.above:
        number, text = extent.above[-1]
        cells = split(text, delimiter)[margin:]
        if not any(cells) or not all(map(is_number, cells)):
            break
        extent.above.pop()
        extent.lines.insert(
            0, Line(number, delimiter * margin + delimiter.join(f'"{cell}"' for cell in cells))
        )


def is_empty_row(line: Line, delimiter: str) -> bool:
    """A row of empty cells, as opposed to a blank line."""
    return line.is_empty and (line.text == '""' or (delimiter != SPACES and delimiter in line.text))
