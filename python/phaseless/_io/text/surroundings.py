"""What the lines around a table say about it. None that may be data is skipped in silence."""

import re
from itertools import dropwhile, pairwise, takewhile

from ..complaints import Refusal
from .delimiters import SPACES, split
from .extent import Extent, is_empty_row
from .lines import Line
from .numerals import counts, is_number, is_numbers, is_whole

_ALMOST_NUMBER = re.compile(r"[-+(]?\d+[^\w\s][\d.,]*+\S?\d*|#.*")
_DATE_OR_TIME = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?:\d\d(?::\d\d)?")
_SCALE = re.compile(r"(1(?:\.0*)?e[-+]?\d\d?) *\*|Common scale factor is (1(?:\.0*)?e[-+]?\d\d?|10{1,9})")
_OPENS_A_LIST = re.compile(r"=\s*+[\[{]\s*+[-\d.]")
_SAMPLED_ROWS = 50


def read_surroundings(extent: Extent) -> None:
    """Sets the extent's names and scale, and adds to its doubts."""
    for line in extent.above:
        if match := _scale(line):
            extent.scale = float(match[1] or match[2])
            extent.doubts.append(
                "it is a printed display, with few digits; its values were multiplied by the "
                f"{extent.scale:g} on line {line.number}. Save the array itself if you can"
            )
    if any(line.text.strip(" ") for line in extent.above + extent.below):
        width = len(split(extent.lines[0].text, extent.delimiter))
        _read_side(extent, extent.above[::-1], width, is_above=True)
        _read_side(extent, extent.below, width, is_above=False)
        _check_is_the_table(extent, width)
    _take_numbered_header(extent)
    _take_printed_header(extent)


def _scale(line: Line) -> re.Match[str] | None:
    """MATLAB and Octave print a common factor above the values."""
    return _SCALE.fullmatch(line.opening.strip())


def _read_side(extent: Extent, side: list[Line], width: int, *, is_above: bool) -> None:
    """`side` runs away from the table."""
    gap = list(takewhile(lambda line: line.is_empty, side))
    is_under_title = False
    for line in side[len(gap) :][:1]:
        if _scale(line) or not (cells := split(line.text, extent.delimiter)):
            continue
        if is_above and not is_numbers(line.opening):
            extent.names, is_under_title = cells, not all(cells[1:])
        double_spaced = all(one.is_empty or other.is_empty for one, other in pairwise(extent.lines))
        if is_above and len(cells) == width and _numbers_its_columns(cells):
            extent.names = ["", *cells[1:]]
        elif double_spaced or not gap or is_number(cells[0]):
            _check_is_not_data(extent, line, cells, width, is_above)
    row = next((line for line in gap if is_empty_row(line, extent.delimiter)), None)
    if row and not is_under_title:
        extent.doubts.append(
            f"line {row.number}, at the edge of the table, has only empty cells, and was left out; "
            "delete it, or write NaN in it if it is a missing row"
        )


def _numbers_its_columns(cells: list[str]) -> bool:
    """Whether this is pandas's header for an index that has a name: words, and then 0, 1, 2, ..."""
    numbers = list(dropwhile(lambda cell: not re.match(r"[-+.\d]", cell), cells))
    return 2 <= len(numbers) < len(cells) and numbers[0] == "0" and counts(numbers)


def _check_is_not_data(extent: Extent, line: Line, cells: list[str], width: int, is_above: bool) -> None:
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if not is_number(cell)]
    if not words or (len(filled) == 1 and _DATE_OR_TIME.fullmatch(words[0])):
        return
    numbers, fits = len(filled) - len(words), len(cells) == width
    # As in "Gain,10" or "Total,3,4". In a wide row, a word with digits is more likely a slip.
    has_label = words == cells[:1] and re.fullmatch(r"[^\W\d]\D*" if width > 2 else r"[^\W\d].*", words[0])
    if fits and not has_label and (numbers >= len(words) or _ALMOST_NUMBER.fullmatch(line.opening.strip())):
        raise Refusal(
            f"line {line.number}{' is ambiguous' * is_above}: {words[0][:60]!r} is not a number, "
            "yet the line looks like data; correct it, or start the line with # if it is not data"
        )
    if is_above:
        is_suspect = (fits and numbers > 0) or bool(_OPENS_A_LIST.search(line.opening))
    else:
        is_suspect = fits or (bool(cells[0]) and is_number(cells[0]))
    if is_suspect or numbers >= max(width - 1, 2):
        extent.doubts.append(
            f"line {line.number} was left out, as {words[0][:60]!r} is not a number; "
            "correct it if the line is data, or start it with # if not"
        )


def _check_is_the_table(extent: Extent, width: int) -> None:
    """A few clean lines among many spoilt ones are not what the file is about."""
    outside = [
        cells for line in extent.above if len(cells := split(line.text, extent.delimiter)) == width > 1
    ]
    outside += [split(line.text, extent.delimiter) for line in extent.below]
    alike = sum(any(cells[-1:]) and is_number(cells[-1]) for cells in outside)
    if alike > len(rows := extent.rows):
        extent.doubts.append(
            f"lines {rows[0].number} to {rows[-1].number} were taken as the table, though {alike} others end "
            "in numbers too; start those with # to confirm"
        )


def _take_numbered_header(extent: Extent) -> None:
    """pandas numbers its columns, and leaves the corner above its row numbers empty."""
    top, *rest = extent.rows
    opening = split(top.opening, extent.delimiter)
    if not rest or opening[:1] != [""] or len(opening) < 2:
        return
    names = split(top.text, extent.delimiter)
    labels = list(dropwhile(lambda name: not name, names if names[-1] else names[:-1]))
    index = [[*split(row.opening, extent.delimiter), ""][0] for row in rest[:_SAMPLED_ROWS]]
    if not labels or not all(map(is_whole, labels + index)) or len(set(labels)) < len(labels):
        return
    # One run of counting might be chance, unless it starts at 0 or is long.
    runs = [each for each in (labels, index) if counts(each)]
    if len(runs) == 2 or any(each[0] == "0" or len(each) > 3 for each in runs):
        extent.names = names
        extent.lines = extent.lines[extent.lines.index(rest[0]) :]


def _take_printed_header(extent: Extent) -> None:
    """pandas and R print each name flush right with its column, and nothing above the row numbers."""
    rows = extent.rows[:_SAMPLED_ROWS]
    if extent.delimiter != SPACES or len(rows) < 2:
        return
    if counts(rows[0].text.split()) and (names := _names_above(rows[0], rows[1:])):
        extent.names, extent.lines = names, extent.lines[extent.lines.index(rows[1]) :]
    elif extent.above and (names := _names_above(extent.above[-1], rows)):
        extent.names = names


def _names_above(header: Line, rows: list[Line]) -> list[str]:
    def ends(line: Line) -> list[int]:
        return [word.end() for word in re.finditer(r"\S+", line.text)]

    if not header.text.startswith("  ") or len(columns := ends(rows[0])) < 2:
        return []
    own = ends(header)
    if own[-1:] != columns[-1:] or not set(columns[1:]) <= set(own) or header.text[: columns[0]].strip():
        return []
    if any(ends(row)[1:] != columns[1:] for row in rows):
        return []
    return [header.text[start:end].strip() for start, end in pairwise([0, *columns])]
