"""MATLAB's versions 5 to 7. Listing a file keeps no values, and reading one array unpacks no other."""

import math
import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..sparse import from_columns
from ..stored import Arrays, Index, Stored, check_memory
from .containers import Cells, Opaque, Structs, Value, named_arrays
from .elements import COMPRESSED, TAG_BYTES, Variable

_FILE_HEADER_BYTES = 128
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
_DTYPES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6)) | {_SPARSE: "f8"}
_LAST_CLASS = 18
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


class _Header(NamedTuple):
    kind: int
    flags: int
    shape: tuple[int, ...]
    name: str


def v5_arrays(path: Path, wanted: str) -> Arrays:
    variables = []
    for variable in _variables(path):
        variable.open_matrix()
        header = _header(variable)
        if header.name == re.split(r"[.({]", wanted)[0] != "":
            variables = [(variable, header)]
            break
        if header.name:  # The one without a name is the private storage of objects.
            variables.append((variable, header))
    arrays: Arrays = {}
    for variable, header in variables:
        arrays |= named_arrays(header.name, _value(variable, header, alone=True))
    return arrays or (v5_arrays(path, "") if wanted else {})


def _variables(path: Path) -> Iterator[Variable]:
    with path.open("rb") as file:
        order = "<" if file.read(_FILE_HEADER_BYTES).endswith(b"IM") else ">"
        while (tag := file.read(TAG_BYTES)).strip(b"\0"):
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise ValueError("a variable runs past the end of the file")
            start = file.tell() - (0 if kind == COMPRESSED else TAG_BYTES)
            yield Variable(path, start, end - start, kind == COMPRESSED, order)
            file.seek(end)


def _header(variable: Variable) -> _Header:
    flags = int(variable.numbers()[0])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(map(int, variable.numbers()))
    if not 0 < kind <= _LAST_CLASS or min(shape, default=0) < 0:
        raise ValueError("an array has an unknown class or a negative size")
    return _Header(kind, flags, shape, variable.text())


def _value(variable: Variable, header: _Header, alone: bool) -> Value:
    """What follows `header`, without its numbers. `alone` says that it is the whole variable."""
    if header.kind in _DTYPES:
        read = partial(_read, variable, variable.position, header, alone)
        # Members are not kept: a stack of them would hold each twice.
        return Stored.whole(header.shape, read) if alone else Stored(header.shape, partial(_part, read))
    if header.kind == _OPAQUE:
        variable.text()  # the type system
        return Opaque(variable.text())
    if header.kind not in (_CELL, _STRUCT, _OBJECT):
        return None
    if header.kind == _OBJECT:  # an old kind, which is a struct with the name of its class in front
        variable.text()
    fields = [""] if header.kind == _CELL else _field_names(variable)
    items = [_member(variable) for _ in range(math.prod(header.shape) * len(fields))]
    if alone:
        variable.verify()
    if header.kind == _CELL:
        return Cells(header.shape, items)
    return Structs(header.shape, {name: items[place :: len(fields)] for place, name in enumerate(fields)})


def _field_names(variable: Variable) -> list[str]:
    width, names = int(variable.numbers()[0]), variable.element()[0]
    starts = range(0, len(names), max(width, 1))
    return [names[start : start + width].partition(b"\0")[0].decode(errors="replace") for start in starts]


def _member(variable: Variable) -> Value:
    end = variable.open_matrix()
    value = _value(variable, _header(variable), alone=False) if end > variable.position else None
    if variable.position > end:
        raise ValueError("an array is longer than its tag says")
    variable.seek(end)
    return value


def _part(read: Any, index: Index) -> NDArray[Any]:
    return read()[index]


def _read(variable: Variable, position: int, header: _Header, alone: bool) -> NDArray[Any]:
    dtype = np.dtype(bool if header.flags & _LOGICAL_FLAG else _DTYPES[header.kind])
    if header.flags & _COMPLEX_FLAG:
        dtype = np.result_type(dtype, np.complex64)
    check_memory(header.shape, dtype)
    variable.seek(position)
    if header.kind == _SPARSE:
        rows, starts = variable.numbers(), variable.numbers()
        # The values of a logical one are bytes, though their tag may call them doubles.
        values = np.ones(len(rows), bool) if dtype.kind == "b" else _numbers(variable, dtype)
        array = from_columns(header.shape, values, rows, starts)
    else:
        array = _numbers(variable, dtype).reshape(header.shape, order="F")
    if alone:
        variable.verify()
    return array


def _numbers(variable: Variable, dtype: np.dtype[Any]) -> NDArray[Any]:
    # MATLAB stores whole numbers in the narrowest type that holds them, whatever their class.
    values = variable.numbers().astype(dtype, copy=False)
    if dtype.kind == "c":
        values.imag = variable.numbers().reshape(values.shape)
    return values
