"""What all signals share: A and its scale, the weights of its rows, and the constraints."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, ratio
from .._maps import LinearMap
from .._maps.factoring import Whiteners
from .constraints import Constraints

_UNEVEN_ROWS = 8.0  # the ratio of row energies from which equalising them is worth a second factorisation


class Geometry:
    def __init__(
        self, linear_map: LinearMap, scale: float, constraints: Constraints, weights: Array | None = None
    ) -> None:
        """`scale` gives the entries of A a mean square of 1."""
        self.map, self.scale, self.constraints, self.weights = linear_map, scale, constraints, weights
        self.support = constraints.support(linear_map.input_shape)
        self.whiteners = Whiteners(linear_map, weights, self.support)
        self.isotropic = False  # a descent has found the spectrum of a Gaussian matrix
        self._known: dict[str, Any] = {}

    def once(self, name: str, make: Callable[[], Any]) -> Any:
        """Something about A that need not be worked out for every signal and start."""
        if name not in self._known:
            self._known[name] = make()
        return self._known[name]

    def renewed(self, linear_map: LinearMap) -> "Geometry":
        """For a changed A. All that is known of the old one stays behind, in its map and its whiteners."""
        linear_map.meter = self.map.meter
        return Geometry(linear_map, self.scale, self.constraints)

    @cached_property
    def lit_unknowns(self) -> int:
        """Those in the support, less the pixels that an imaging operator leaves dark."""
        lit = self.map.column_energy() > 0 if self.map.framed else np.ones(self.map.n, bool)
        return min(int(np.count_nonzero(lit if self.support is None else lit & self.support)), self.map.rank)

    def equalised(self) -> "Geometry":
        """With weights that give every row of A the same norm."""
        return self._evened or self

    @cached_property
    def _evened(self) -> "Geometry | None":
        energy = self.map.row_energy()
        if energy is None or self.weights is not None:
            return None
        everyone = self.map.ranks.join(energy)
        if everyone.max() <= _UNEVEN_ROWS * everyone.min(initial=np.inf, where=everyone > 0):
            return None
        weights = ratio(self.map.n / self.scale**2, energy).astype(self.map.real)
        return Geometry(self.map, self.scale, self.constraints, weights)
