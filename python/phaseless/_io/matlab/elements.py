"""The tagged elements of a MATLAB v5 to v7 variable, read as a stream.

SciPy's reader is no use here: it unpacks a whole struct to get at one field, cannot list a file that holds
an object, and crashes the interpreter on a damaged tag.
"""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

MATRIX, COMPRESSED = 14, 15
TAG_BYTES = 8
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",
}
_PIECE_BYTES = 2**20
_PACKED_BYTES = 2**16


class Variable:
    """The bytes of one variable, unpacked as far as they are asked for. Going back starts afresh."""

    def __init__(self, path: Path, start: int, size: int, compressed: bool, order: str) -> None:
        self._path, self._start, self._size, self._compressed = path, start, size, compressed
        self.order = order
        self._end = 0
        self._rewind()

    def _rewind(self) -> None:
        self.position = self._consumed = 0
        self._inflater = zlib.decompressobj()

    def _from_file(self, offset: int, most: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(self._start + offset)
            return file.read(max(0, min(most, self._size - offset)))

    def _next(self, most: int) -> bytes:
        """At most so many bytes; none at the end."""
        piece = b"" if self._compressed else self._from_file(self.position, most)
        while self._compressed and not piece and not self._inflater.eof:
            if not (packed := self._inflater.unconsumed_tail):
                packed = self._from_file(self._consumed, _PACKED_BYTES)
                self._consumed += len(packed)
            piece = self._inflater.decompress(packed, most)
            if not packed:
                break
        self.position += len(piece)
        return piece

    def seek(self, position: int) -> None:
        if not self._compressed:
            self.position = position
        elif position < self.position:
            self._rewind()
        while self.position < position and self._next(min(position - self.position, _PIECE_BYTES)):
            pass

    def read(self, count: int) -> bytearray:
        content = bytearray()  # It grows with what is there, whatever a damaged tag claims.
        while len(content) < count:
            if not (piece := self._next(min(count - len(content), _PIECE_BYTES))):
                raise ValueError("a variable ends too soon")
            content += piece
        return content

    def verify(self) -> None:
        """Runs to the end, where zlib compares its checksum."""
        while self._compressed and self._next(_PIECE_BYTES):
            if self.position > self._end + TAG_BYTES:
                raise ValueError("a variable unpacks to more than its tag says")

    def open_matrix(self) -> int:
        """Steps into the array that starts here, and returns where it ends."""
        kind, size = struct.unpack(f"{self.order}II", self.read(TAG_BYTES))
        if kind != MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        self._end = max(self._end, self.position + size)
        return self.position + size

    def element(self) -> tuple[bytearray, np.dtype[Any]]:
        tag = self.read(TAG_BYTES)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # A small element keeps its size and its data inside the tag.
            kind, content = kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        else:
            content = self.read(size)
            self.seek(self.position + -size % 8)
        if kind not in _DTYPES:
            raise ValueError(f"a variable has an element of unknown type {kind}")
        return content, np.dtype(self.order + _DTYPES[kind])

    def numbers(self) -> NDArray[Any]:
        return np.frombuffer(*self.element())

    def text(self) -> str:
        return self.element()[0].decode(errors="replace").rstrip("\0")
