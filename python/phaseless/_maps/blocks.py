"""Parts of the measurements, and the sweep that takes a step after each."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._base.arrays import STRIP, Array, spans
from .._base.ranks import Ranks


class Block(ABC):
    """Some of the measurements. A pass takes one block at a time, so its working memory stays small."""

    rows: slice | Array
    weights: Array | None = None  # of its rows, in a sweep
    load: float = 1.0  # what it adds to the squared norm of the blocks that a sweep applies at once

    @property
    def exposures(self) -> slice | Array:
        return self.rows

    @abstractmethod
    def forward(self, z: Array) -> Array:
        """A new, contiguous array."""

    @abstractmethod
    def adjoint(self, u: Array, total: Array | None) -> Array:
        """Adds to `total` if there is one. It may overwrite u."""


def sweep_in_rounds(
    blocks: list[Block],
    respond: Callable[[Block], tuple[Array, list[Array]]],
    vectors: list[Array],
    step: float,
    base_load: float,
    ranks: Ranks,
    project: Callable[[Array], Array] | None,
) -> Array:
    """Updates the vectors in place, and returns each signal's misfit on the way.

    `respond` gives a block's misfit, and the direction in which it moves each vector. A round adds up those
    of one block on each rank. A rank with fewer blocks than another sits out some rounds.
    """
    signals, n = vectors[0].shape
    rounds = int(ranks.collect(len(blocks)).max())
    turns = {i * rounds // len(blocks): block for i, block in enumerate(blocks)}

    def take(block: Block | None) -> Array:
        own, changes = respond(block) if block else (np.zeros(signals), list(map(np.zeros_like, vectors)))
        misfit, load, *changes = ranks.sum_each([own, np.array(block.load if block else 0.0), *changes])
        length = step / (base_load + float(load) or 1)
        for vector, change in zip(vectors, changes, strict=True):
            for strip in spans(n, STRIP):
                vector[:, strip] -= length * change[:, strip]
        return misfit

    total = np.zeros(signals)
    for turn in range(rounds):
        total += take(turns.get(turn))
        if project:
            for vector in vectors:
                vector[...] = project(vector)
    return total
