"""A check of a MATLAB v5 variable's structure, because SciPy's reader segfaults on a damaged tag."""

import io
import struct
import zlib
from pathlib import Path

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# How many elements (flags, shape, name, then values) a real char, sparse or numeric array has.
_ELEMENTS_OF_CLASS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
_COMPLEX_FLAG = 0x800


def checked_variable(path: Path, position: int) -> io.BytesIO | Path:
    """An uncompressed MATLAB file that holds only the variable at this position in `path`."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if 0 in header[:4]:
            return path  # Version 4 has no tags.
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        for _ in range(position):
            file.seek(tag.unpack(file.read(tag.size))[1], io.SEEK_CUR)
        kind, size = tag.unpack(opening := file.read(tag.size))
        if file.tell() + size > path.stat().st_size:
            raise ValueError("a variable runs past the end of the file")
        content = header + (
            zlib.decompress(file.read(size)) if kind == _COMPRESSED else opening + file.read(size)
        )
    _check_matrix(memoryview(content)[_HEADER_BYTES + tag.size :], tag)
    return io.BytesIO(content)


def _check_matrix(content: memoryview, tag: struct.Struct) -> None:
    kinds, offset = [], 0
    while offset + tag.size <= len(content):
        kind, size = tag.unpack_from(content, offset)
        if kind >> 16:  # A small element keeps its size and its data inside the tag.
            kind, size = kind & 0xFFFF, 0
        offset += tag.size
        if kind == _MATRIX:
            _check_matrix(content[offset : offset + size], tag)
        kinds.append(kind)
        offset += size + -size % 8
    if not kinds:
        return
    flags = tag.unpack_from(content, tag.size)[0]
    if real_elements := _ELEMENTS_OF_CLASS.get(flags & 0xFF):
        sound = set(kinds) <= _VALUE_TYPES and len(kinds) >= real_elements + bool(flags & _COMPLEX_FLAG)
    else:
        sound = set(kinds) <= _VALUE_TYPES | {_MATRIX}
    if not sound:
        raise ValueError("a variable has missing or unknown elements")
