"""From a file's bytes to its lines, without comments and with each complex number as one word."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..complaints import Refusal
from ..stored import check_memory
from .numerals import join_complex

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_INVISIBLE = "\ufeff\u200b\x1a"
_COMMENT = re.compile(r"(?:^|\s)(?:#(?!N/A|NV|[A-Z/0]+[!?])|%(?!i\b)|//).*")
_FILLED = re.compile(r'[^\s,;|"]')
_OPENING_CHARACTERS = 300


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_empty(self) -> bool:
        return not _FILLED.search(self.text)

    @property
    def opening(self) -> str:
        """Enough of a long line to tell how it is written; it ends between two cells."""
        if len(self.text) <= _OPENING_CHARACTERS:
            return self.text
        start = self.text[:_OPENING_CHARACTERS]
        start = start[: start.rfind('"')] if start.count('"') % 2 else start
        cut = next((place for mark in ";|\t ," if (place := start.rfind(mark)) > len(start) // 2), len(start))
        return self.text if Line(0, start[:cut]).is_empty else start[:cut]


def read_text(path: Path) -> str:
    """With "\\n" for every line ending."""
    with path.open("rb") as file:
        head = file.read(4096)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if encoding == "utf-8" and high_bytes.count(0) > 0.6 * len(high_bytes):
            encoding = name
    if _CONTROL.search(head.decode(encoding, "replace")):
        raise Refusal(
            "it is not a NumPy, MATLAB, HDF5, image, detector or text file; save it as one of these"
        )
    check_memory((path.stat().st_size, 4), np.uint8)
    data = path.read_bytes()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise Refusal(
                f"it begins as {encoding} text, but is cut or damaged at byte {error.start}"
            ) from None
        # Digits are the same in every legacy code page, so only a header can come out wrong.
        text = data.decode("cp1252", "replace")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def split_lines(text: str, first_number: int = 1) -> list[Line]:
    if re.fullmatch(r"[TF\s,;]++", text):  # Fortran's logicals; among anything else they are names
        text = text.replace("T", "true").replace("F", "false")
    lines = []
    for number, line in enumerate(text.split("\n"), first_number):
        if ("#" in line or "%" in line or "/" in line) and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
            if not line.strip():
                continue
        lines.append(Line(number, join_complex(line, number)))
    return lines
