"""CBF images, as Pilatus and Eiger detectors write them. fabio unpacks the values.

Its reader of whole files is not used: it never returns from a file that is cut in its header, only logs a
wrong checksum, and passes over all images but the first.
"""

import base64
import hashlib
import math
import re
from collections.abc import Iterator
from email.message import Message
from email.parser import BytesHeaderParser
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal, required_module
from .stored import DEFAULT, Arrays, Stored, check_memory, native_copy, stacked

_SECTION = re.compile(rb"--CIF-BINARY-FORMAT-SECTION--\r?\n")
_START_OF_VALUES = b"\x0c\x1a\x04\xd5"
_ELEMENT = re.compile(r"(un)?signed (8|16|32|64)-bit (integer|real IEEE)")
_CONVERT = "convert it with CBFlib's cif2cbf -c byte_offset -e none"
_LONGEST_CODE = 15  # bytes, for one value


def cbf_arrays(path: Path) -> Arrays:
    images = [_image(header, packed) for header, packed in _sections(path.read_bytes())]
    if not images:
        raise Refusal("it is a CBF file that is truncated, or has no image")
    if len({image.shape for image in images}) > 1:
        return {str(number): image for number, image in enumerate(images)}
    labels = [f"image {number}" for number in range(len(images))]
    return {DEFAULT: stacked(labels, images.__getitem__) if images[1:] else images[0]}


def _sections(content: bytes) -> Iterator[tuple[Message, bytes]]:
    end = 0
    while True:
        section, start = _SECTION.search(content, end), content.find(_START_OF_VALUES, end)
        if start >= 0 and (not section or start < section.end()):
            raise Refusal("it is a damaged CBF file: one of its images has lost its header")
        if not section:
            return
        header = BytesHeaderParser().parsebytes(content[section.end() : start])
        if (coding := header.get("Content-Transfer-Encoding", "BINARY").strip()).upper() != "BINARY":
            raise Refusal(f"it is a CBF file whose values are {coding} text; {_CONVERT}")
        if start < 0:
            raise Refusal("it is a CBF file that is truncated before its values")
        start += len(_START_OF_VALUES)
        end = start + max(int(header.get("X-Binary-Size", "")), 0)
        if end > len(content):
            raise Refusal(f"it is a truncated CBF file: its values lack {end - len(content):,} bytes")
        yield header, content[start:end]


def _image(header: Message, packed: bytes) -> Stored:
    sides = [header.get(f"X-Binary-Size-{axis}-Dimension") for axis in ("Third", "Second", "Fastest")]
    if not all(sides[1:]):
        raise Refusal(f"it is a CBF file whose image does not give its own width and height; {_CONVERT}")
    depth, height, width = (int(side or 1) for side in sides)
    shape = (depth,) * (depth > 1) + (height, width)
    if min(shape) < 1 or int(header.get("X-Binary-Number-of-Elements", math.prod(shape))) != math.prod(shape):
        raise Refusal(f"it is a damaged CBF file: its number of values does not fit its shape {shape}")
    return Stored.whole(shape, partial(_read, header, packed, shape))


def _read(header: Message, packed: bytes, shape: tuple[int, ...]) -> NDArray[Any]:
    digest = hashlib.md5(packed, usedforsecurity=False).digest()
    if "Content-MD5" in header and base64.b64decode(header["Content-MD5"]) != digest:
        raise Refusal("it is a damaged CBF file: its values do not match their checksum")
    element = header.get("X-Binary-Element-Type", "unsigned 32-bit integer")
    if not (match := _ELEMENT.search(element)):
        raise Refusal(f"it is a CBF file of {element}; integers or real numbers are needed")
    dtype = np.dtype(f"{'u' * bool(match[1])}{'int' if match[3] == 'integer' else 'float'}{match[2]}")
    check_memory(shape, np.int64)
    compression = str(header.get_param("conversions", "x-CBF_NONE"))
    if compression.upper() == "X-CBF_NONE":
        is_big = "BIG" in header.get("X-Binary-Element-Byte-Order", "").upper()
        return native_copy(np.frombuffer(packed, dtype.newbyteorder(">" if is_big else "<")).reshape(shape))
    if compression.upper() != "X-CBF_BYTE_OFFSET" or dtype.kind == "f":
        raise Refusal(f"it is a CBF file with the compression {compression}; {_CONVERT}")
    unpack, count = required_module("fabio.compression", "a CBF file").decByteOffset, math.prod(shape)
    # Each added zero is one more value. They keep fabio inside the buffer if the last code is cut.
    values = unpack(packed + bytes(_LONGEST_CODE), count + _LONGEST_CODE, "int64")
    if len(values) < count + _LONGEST_CODE:
        raise Refusal(f"it is a damaged CBF file: it has too few values for its shape {shape}")
    return np.asarray(values[:count]).astype(dtype).reshape(shape)
