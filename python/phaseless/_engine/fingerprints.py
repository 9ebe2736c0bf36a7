"""Telling whether a signal of an earlier result is finished here too, so that `init` can leave it alone.

A verdict carries over only to the same settings, the same size of y, and the same residual under this A.
"""

import zlib
from typing import Any

import numpy as np

from .._base.arrays import Array, ratio, scaled
from .._instruments.setup import Setup
from .._model.problem import Problem
from .._version import __version__

# The lowest bits hold what a result does not tell of each signal. The size of its y counts to so many bits.
_NOTE_BITS, _SIZE_BITS = 4, 20
_ROUNDING = 16  # of a residual, in units of the precision


def sizes_of(plain: Problem) -> Array:
    """The root mean square of each signal's amplitudes."""
    return plain.unit / plain.geometry.scale


def fingerprints(settings: tuple[Any, ...], sizes: Array, notes: Any) -> Array:
    """0 where the settings hold a function or a basis, which could change unseen."""
    method, prior, constraints, *others = settings
    values = [*vars(method).values(), *(vars(prior).values() if prior else ()), *constraints.functions]
    if not all(each is None or isinstance(each, str | int | float | tuple | np.number) for each in values):
        return np.zeros(len(sizes), np.int64)
    words = repr([__version__, method, prior, constraints.nonnegative, *others])
    code = zlib.crc32(b"".join([words.encode(), *(each.tobytes() for each in constraints.supports)]))
    digits = (np.log2(np.where(sizes > 0, sizes, 1)) * 2**_SIZE_BITS).astype(np.int64) % 2**32
    return (code << 24 ^ digits) << _NOTE_BITS | notes


def notes_in(marks: Array) -> Array:
    return marks % 2**_NOTE_BITS


def unchanged(setup: Setup, settings: tuple[Any, ...], plain: Problem) -> Array:
    """Which of these signals `setup.init` has solved already. It costs half a pass."""
    assert isinstance(setup.start, np.ndarray)
    marks, residual = (np.ravel(each)[plain.index] for each in (setup.init._fingerprint, setup.init.residual))
    same = (marks != 0) & (marks == fingerprints(settings, sizes_of(plain), notes_in(marks)))
    if same.any():
        z = scaled(ratio(1, plain.unit), setup.map.as_signal(setup.start[plain.index]))
        same &= abs(plain.residual(z) - residual) <= _ROUNDING * plain.eps * np.maximum(residual, 1)
    return same
