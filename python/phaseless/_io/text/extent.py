"""Where the table lies among a file's lines: under any preamble and header, and above any footer."""

import re
from dataclasses import dataclass, field
from itertools import chain, groupby, pairwise, takewhile

from ..complaints import Refusal
from .delimiters import SPACES, find_delimiter, split
from .lines import Line
from .numerals import counts, is_number, is_numbers

_ALMOST_NUMBER = re.compile(r"[-+(]?\d+[^\w\s][\d.,]*\S?\d*|#.*")
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d+\1\d+|\d+:\d\d(?::\d\d)?")
_SCALE = re.compile(
    r"\s*(1(?:\.0*)?e[-+]?\d\d?)\s*\*\s*|\s*Common scale factor is (1(?:\.0*)?e[-+]?\d\d?|10{1,9})\s*"
)
_PRINTED_IN_PIECES = re.compile(r"\s*(?:Columns? \d+(?: (?:through|to|and) \d+)?:?|\w*\(:,:,[\d,]+\) =)\s*")
_LONGEST_STRAY_BLOCK = 3


@dataclass
class Extent:
    lines: list[Line]  # from the first row of numbers to the last, with any empty lines between
    delimiter: str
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
    if sum(map(len, blocks)) <= 1 and (labelled := _labelled([lines[place] for place in filled])):
        return labelled
    if not blocks:
        example = f" (line {lines[filled[-1]].number} is {lines[filled[-1]].text[:60]!r})" if filled else ""
        raise Refusal(f"no line consists of numbers alone{example}; remove any column of labels")
    for line in lines if len(blocks) > 1 else ():
        if _PRINTED_IN_PIECES.fullmatch(line.opening):
            raise Refusal(
                f"line {line.number}: MATLAB printed the array in pieces; save it with save instead"
            )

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
    extent = Extent(lines[own[0] : own[-1] + 1], delimiter)
    for block in strays[:1]:
        extent.doubts.append(
            f"line {lines[block[0]].number} has numbers, but lies outside the table, and was left out; "
            "start it with # to confirm"
        )
    above = _take_rows_beside_settings(extent, lines[: own[0]])
    _read_surroundings(extent, above, lines[own[-1] + 1 :])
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


def _take_rows_beside_settings(extent: Extent, above: list[Line]) -> list[Line]:
    """Some oscilloscopes list their settings to the left of the first rows. Returns what is still above."""
    delimiter, top = extent.delimiter, split(extent.lines[0].opening, extent.delimiter)
    margin = len(list(takewhile(lambda cell: not cell, top)))
    if margin < 2 or any(any(split(row.opening, delimiter)[:margin]) for row in extent.rows[-1:]):
        return above
    taken = []
    for line in reversed(above):
        cells = split(line.text, delimiter)[margin:]
        if not any(cells) or not all(map(is_number, cells)):
            break
        taken.append(Line(line.number, delimiter * margin + delimiter.join(f'"{cell}"' for cell in cells)))
    extent.lines[:0] = reversed(taken)
    return above[: len(above) - len(taken)]


def _read_surroundings(extent: Extent, above: list[Line], below: list[Line]) -> None:
    delimiter, rows = extent.delimiter, extent.rows
    for line in above:
        if match := _SCALE.fullmatch(line.opening):
            extent.scale = float(match[1] or match[2])
            extent.doubts.append(
                "it is a printed display, with few digits; its values were multiplied by the "
                f"{extent.scale:g} on line {line.number}. Save the array itself if you can"
            )
    if not any(line.text.strip(" ") for line in above + below):
        return
    width = len(split(rows[0].text, delimiter))
    double_spaced = all(one.is_empty or other.is_empty for one, other in pairwise(extent.lines))
    for side, is_above in (above[::-1], True), (below, False):
        gap = list(takewhile(lambda line: line.is_empty, side))
        nearest = side[len(gap)] if len(gap) < len(side) else None
        cells = split(nearest.text, delimiter) if nearest and not _SCALE.fullmatch(nearest.opening) else []
        if is_above and not (nearest and is_numbers(nearest.opening)):
            extent.names = cells
        if nearest and cells and (double_spaced or not gap or is_number(cells[0])):
            _check_is_not_data(extent, nearest, cells, width, is_above)
        # An empty row under a title only sets it apart.
        under_title = is_above and nearest and not all(cells[1:])
        if not under_title and (row := next((line for line in gap if is_empty_row(line, delimiter)), None)):
            extent.doubts.append(
                f"line {row.number}, at the edge of the table, has only empty cells, and was left out; "
                "delete it, or write NaN in it if it is a missing row"
            )
    outside = [cells for line in above if len(cells := split(line.text, delimiter)) == width > 1]
    outside += [split(line.text, delimiter) for line in below if not line.is_empty]
    alike = sum(any(cells[-1:]) and is_number(cells[-1]) for cells in outside)
    if alike > len(rows):
        extent.doubts.append(
            f"lines {rows[0].number} to {rows[-1].number} were taken as the table, though {alike} others end "
            "in numbers too; start those with # to confirm"
        )


def is_empty_row(line: Line, delimiter: str) -> bool:
    """A row of empty cells, as opposed to a blank line."""
    return line.is_empty and (line.text == '""' or (delimiter != SPACES and delimiter in line.text))


def _check_is_not_data(extent: Extent, line: Line, cells: list[str], width: int, is_above: bool) -> None:
    """Never skip in silence a line that may be a row of data with a slip in it."""
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if not is_number(cell)]
    if not words or (len(filled) == 1 and _DATE_OR_TIME.fullmatch(words[0])):
        return
    has_label = words == cells[:1] and bool(re.match(r"[^\W\d]", words[0]))
    if is_above and has_label and len(cells) == width > 2 and counts(cells[1:]):
        extent.names = ["", *cells[1:]]  # pandas, with a name for its index
        return
    numbers = len(filled) - len(words)
    has_label &= width <= 2 or not re.search(r"\d", words[0])  # or it is a number with a slip in it
    if (
        len(cells) == width
        and not has_label
        and (numbers >= len(words) or _ALMOST_NUMBER.fullmatch(line.opening.strip()))
    ):
        raise Refusal(
            f"line {line.number}{' is ambiguous' * is_above}: {words[0][:60]!r} is not a number, "
            "yet the line looks like data; correct it, or start the line with # if it is not data"
        )
    like_a_row = len(cells) == width and (numbers or not is_above)
    opens_list = re.search(r"=\s*[\[{]\s*[-\d.]", line.opening)
    if (
        like_a_row
        or opens_list
        or numbers >= max(width - 1, 2)
        or (not is_above and cells[0] and is_number(cells[0]))
    ):
        extent.doubts.append(
            f"line {line.number} was left out, as {words[0][:60]!r} is not a number; "
            "correct it if the line is data, or start it with # if not"
        )
