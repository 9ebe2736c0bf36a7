"""Cell arrays and structs, and the names that MATLAB gives to what is in them."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..stored import Arrays, Stored, stacked

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {name: name for name in _INTEGERS}
_ARRAYS_IN_DISGUISE = ("gpuArray", "dlarray", "distributed", "half", "embedded.fi")


@dataclass(frozen=True)
class Cells:
    shape: tuple[int, ...]
    items: list["Value"]  # in MATLAB's order, column by column


@dataclass(frozen=True)
class Structs:
    shape: tuple[int, ...]
    fields: dict[str, list["Value"]]


@dataclass(frozen=True)
class Opaque:
    """An object, such as a string or a table, whose content only MATLAB can decode."""

    kind: str


Value: TypeAlias = Stored | Cells | Structs | Opaque | None


def named_arrays(name: str, value: Value) -> Arrays:
    if isinstance(value, Stored):
        return {name: value}
    if isinstance(value, Opaque):
        problem = f"it is a MATLAB {value.kind}; save it as a plain array, with gather or table2array"
        stored = Stored.unreadable(name, problem)
        return {name: stored if value.kind in _ARRAYS_IN_DISGUISE else stored.only_on_request()}
    if isinstance(value, Cells):
        return _elements(name, "{}", "", value.shape, value.items)
    arrays: Arrays = {}
    for field, items in value.fields.items() if value else ():
        if len(items) == 1:
            arrays |= named_arrays(f"{name}.{field}", items[0])
        elif value:
            arrays |= _elements(name, "()", f".{field}", value.shape, items)
    return arrays


def _elements(name: str, brackets: str, field: str, shape: tuple[int, ...], items: list[Value]) -> Arrays:
    """Each element by its number and its subscripts, and all as one stack if they are alike."""
    arrays: Arrays = {}
    labels = [f"{name}{brackets[0]}{number}{brackets[1]}{field}" for number in range(1, len(items) + 1)]
    for position, (label, item) in enumerate(zip(labels, items, strict=True)):
        subscripts = ",".join(str(each + 1) for each in np.unravel_index(position, shape, order="F"))
        alias = f"{name}{brackets[0]}{subscripts}{brackets[1]}{field}"
        for key, stored in named_arrays(label, item).items():
            arrays |= {key: stored, alias + key.removeprefix(label): stored.only_on_request()}
    if not arrays:
        return {}
    members = [item for item in items if isinstance(item, Stored)]
    if len(members) < len(items) or len({member.shape for member in members}) > 1:
        example = next(iter(arrays))
        problem = f"its elements are not all arrays of one shape; name one, such as {example}"
        return arrays | {name + field: Stored.unreadable(name + field, problem).only_on_request()}
    stack = _arranged(stacked(labels, members.__getitem__), shape)
    # A single number from each element is metadata, as it is beside a plain array.
    is_metadata = bool(field) and math.prod(members[0].shape) <= 1
    whole = stack.only_on_request() if is_metadata else stack
    return {name + field: whole} | {key: stored.only_on_request() for key, stored in arrays.items()}


def _arranged(stack: Stored, shape: tuple[int, ...]) -> Stored:
    """A row or column of elements is one axis; a grid of them keeps its own."""
    grid = tuple(length for length in shape if length != 1)
    if len(grid) < 2:
        return stack
    whole = grid + stack.shape[1:]
    return Stored.whole(whole, lambda: stack.read().reshape(whole, order="F"))
