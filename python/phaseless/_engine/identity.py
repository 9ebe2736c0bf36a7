"""What a checkpoint belongs to: digests of A, y and the settings."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, gaussian, spans
from .._instruments.setup import Setup
from .._verdict.checks import CHECKS
from ..operators._framed import FramedOperator

_SLAB = 2**20  # entries that are copied at a time
_SKETCH = 16  # sums of A z
_ROUNDING = 1e-4  # by which those may differ from run to run
_DIFFERENCES = {"y": "another y or mask", "A": "another A", "settings": "other settings"}


class Identity:
    """It reads all of the data, so it waits until it is needed. Every rank must use it."""

    def __init__(self, setup: Setup, settings: tuple[Any, ...]) -> None:
        self._map = given = setup.given
        stored = given.matrix if isinstance(given.matrix, np.ndarray) else given.operator
        self._is_opaque = stored is None
        self._parts = {
            "y": setup.data.contents,
            "A": (stored, given.input_shape, given.output_shape),
            "settings": (settings, str(given.dtype), [check.name for check in CHECKS]),
        }

    @cached_property
    def header(self) -> dict[str, Any]:
        ranks, digests = self._map.ranks, {}
        for name, part in self._parts.items():
            digest = hashlib.sha256()
            for piece in _pieces(part):
                digest.update(piece)
            everyone = ranks.collect(np.frombuffer(digest.digest(), np.uint8).astype(int))
            digests[name] = hashlib.sha256(everyone.astype(np.uint8).tobytes()).hexdigest()
        return digests | {"ranks": ranks.size, "sketch": ranks.join(self._sketch())}

    def difference(self, saved: dict[str, Any]) -> str:
        own = self.header
        if saved["ranks"] != own["ranks"]:
            return f"{saved['ranks']} rank{'s' * (saved['ranks'] > 1)}, not {own['ranks']}"
        for name, words in _DIFFERENCES.items():
            if saved[name] != own[name]:
                return words
        gap, size = (np.linalg.norm(each) for each in (saved["sketch"] - own["sketch"], own["sketch"]))
        return _DIFFERENCES["A"] if gap > _ROUNDING * size else ""

    def _sketch(self) -> Array:
        """An A whose entries cannot be read is known by what it does."""
        if not self._is_opaque:
            return np.zeros(1)
        u = self._map.forward(gaussian(np.random.default_rng(0), (1, self._map.n), self._map.dtype))[0]
        signed = (u.real + u.imag) * np.random.default_rng(1).choice([-1.0, 1.0], len(u))
        return np.bincount(np.arange(len(u)) % _SKETCH, signed, _SKETCH)


def _pieces(value: Any) -> Iterator[Any]:
    """Buffers. Of a function or any other foreign object, only the name is known."""
    if isinstance(value, np.ndarray):
        yield f"{value.dtype.str}{value.shape}".encode()
        table = np.atleast_1d(value.T if value.flags.f_contiguous else value)  # as it lies in memory
        for rows in spans(len(table), _SLAB * len(table) // max(table.size, 1)):
            yield np.ascontiguousarray(table[rows]).reshape(-1).view(np.uint8)
    elif isinstance(value, list | tuple):
        yield f"({len(value)}".encode()
        for each in value:
            yield from _pieces(each)
    elif isinstance(value, FramedOperator):
        kind = type(value)
        names = [name for name in vars(value) if not isinstance(getattr(kind, name, None), cached_property)]
        yield from _pieces([kind.__name__, *(getattr(value, name) for name in sorted(names))])
    elif is_dataclass(value) and type(value).__module__.startswith("phaseless"):
        yield from _pieces([type(value).__name__, *(getattr(value, each.name) for each in fields(value))])
    elif value is None or isinstance(value, str | int | float | complex | np.generic | np.dtype):
        yield f"{value},".encode()
    else:
        yield getattr(value, "__qualname__", type(value).__qualname__).encode()
