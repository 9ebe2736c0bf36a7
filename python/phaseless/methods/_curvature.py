"""The memory of L-BFGS, for a batch, in the compact form of Byrd, Nocedal and Schnabel: a few matrix
products in place of a Python loop over the pairs."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, real_view


class Pairs(NamedTuple):
    """The latest steps s and changes of gradient y, in a ring. An empty slot has zeros in `inverse`."""

    steps: Array  # (signals, memory, real numbers in a signal)
    changes: Array
    curvatures: Array  # s_i . y_i
    inverse: Array  # of the triangular matrix that holds s_i . y_j where pair i is no newer than pair j

    @classmethod
    def empty(cls, z: Array, memory: int) -> "Pairs":
        signals, length = real_view(z).shape
        shapes = (memory, length), (memory, length), (memory, 1), (memory, memory)
        return cls(*(np.zeros((signals, *shape), z.real.dtype) for shape in shapes))

    def add(self, slot: int, step: Array, change: Array, curvature: Array, convex: Array) -> None:
        """Replaces the oldest pair. A signal whose loss was not convex along the step forgets all."""
        self.steps[:, slot], self.changes[:, slot] = real_view(step), real_view(change)
        self.curvatures[:, slot, 0] = curvature
        self.inverse[:, slot] = 0
        column = -(self.inverse @ (self.steps @ self.changes[:, slot, :, None]))[..., 0]
        column[:, slot] = 1
        self.inverse[:, :, slot] = column / curvature[:, None]
        if not convex.all():
            for table in self:
                table[~convex] = 0

    def newton_step(self, gradient: Array, scale: Array) -> Array:
        """-H gradient, where H starts from `scale` times the identity."""
        g = real_view(gradient)[:, :, None]
        shares = self.inverse @ (self.steps @ g)
        rest = (self.changes.mT @ shares - g) * scale.astype(g.dtype)[:, None, None]
        rest -= self.steps.mT @ (self.inverse.mT @ (self.curvatures * shares + self.changes @ rest))
        return rest[:, :, 0].view(gradient.dtype)
