"""The pass over A for a loss that is the user's function, which no kernel can call."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._backends.protocol import SUMS, VALUE
from .._base.arrays import Array
from .._maps import LinearMap
from .._maps.blocks import Block
from .._maps.counts import Amplitudes
from .._maps.detector import Detector
from ..losses import Custom


@dataclass(frozen=True)
class CustomPass:
    """`y` is negative where the measured intensity is. `weights` has one row, or one for each signal."""

    loss: Custom
    map: LinearMap
    y: Amplitudes
    weights: Array | None
    level: Array
    ceiling: float
    detector: Detector | None

    def __call__(self, z: Array, v: Array | None, scale: float) -> list[Array]:
        """The sums, and the gradient or else its derivative along v, as in `LinearMap.evaluate`."""
        sums = np.zeros((len(z), SUMS))

        def responses() -> Iterator[tuple[Block, Array]]:
            for block, u in self.map.images(z if v is None else np.concatenate([z, v])):
                values, psi = self._respond(block, u[: len(z)], None if v is None else u[len(z) :])
                sums[:, VALUE] += values
                yield block, np.ascontiguousarray(psi, u.dtype)

        result = self.map.gather(responses()) * scale
        return [self.map.ranks.sum(sums), result]

    def _respond(self, block: Block, u: Array, v: Array | None) -> tuple[Array, Array]:
        gain, background = (
            self.detector.expanded(block.exposures, u.shape[1], self.map.pixels)
            if self.detector
            else (None, None)
        )
        gains = 1.0 if gain is None else gain
        y, u = self.y[:, block.rows].astype(float), u.astype(np.result_type(u.dtype, float))
        light = gains * (u.real**2 + u.imag**2) + self.level[:, None]
        light += 0 if background is None else background
        counted = (y < self.ceiling) | (light < y**2)  # both fail for NaN
        arguments = np.maximum(light[counted], 0), (y * abs(y))[counted]

        def spread(values: Array) -> Array:
            whole = np.zeros(y.shape)
            whole[counted] = values
            return whole if self.weights is None else whole * self.weights[:, block.rows]

        terms, slopes = map(spread, self.loss._terms(*arguments))
        pull = 2 * gains * (light >= 0)  # a negative background cannot make an intensity negative
        if v is None:
            return terms.sum(axis=1), pull * slopes * u
        change = 2 * gains * (u.conj() * v).real * spread(self.loss._curvatures(*arguments))
        return terms.sum(axis=1), pull * (slopes * v + change * u)
