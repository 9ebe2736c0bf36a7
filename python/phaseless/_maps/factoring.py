"""Exact whiteners from the Gram matrix of a stored A, shared by all signals and starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import blas
from .._base.arrays import Array, ratio, spans
from .._base.machine import usable_memory
from .base import LinearMap
from .products import adjoint_times, times
from .whitening import Whitener

# Beyond this a factorisation takes seconds in one call that Ctrl-C cannot interrupt.
_MAX_COLUMNS = 3000
_MAX_SPECTRUM_COLUMNS = 1200
_MAX_PLAIN_COLUMNS = 512  # up to here, importing SciPy's LAPACK would take longer than the solve
_WORKING_COPIES = 4


def _upper_inverse(upper: Array) -> Array:
    if (half := len(upper) // 2) < 16:
        return np.linalg.inv(upper)
    inverse = np.zeros_like(upper)
    first, second = slice(half), slice(half, None)
    for part in first, second:
        inverse[part, part] = _upper_inverse(upper[part, part])
    inverse[first, second] = -inverse[first, first] @ upper[first, second] @ inverse[second, second]
    return inverse


def _plain_factor(gram: Array, negligible: float) -> Array | None:
    """The inverse of Cholesky's factor, unless some eigenvalue may be negligible, which calls for pivots."""
    try:
        factor = _upper_inverse(np.linalg.cholesky(gram, upper=True))
    except np.linalg.LinAlgError:
        return None
    return factor if np.linalg.norm(factor) ** 2 * negligible < 1 else None


class Whiteners:
    """Makes each whitener of one weighted A at most once, and only when it is asked for."""

    def __init__(self, linear_map: LinearMap, weights: Array | None, support: Array | None) -> None:
        self._map, self._weights, self._support = linear_map, weights, support
        self._made: dict[str, Any] = {}

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]

    def affordable(self) -> Whitener:
        """The exact one as soon as it costs little more than the passes made so far."""
        if (
            "cholesky" in self._made
            or self._once("price", self._price) <= self._map.passes + self._map.meter.earlier + 16
        ):
            return self.best()
        return self._approximate()

    def best(self) -> Whitener:
        return self._once("cholesky", self._cholesky) if self._can_factor() else self._approximate()

    def orthogonal(self) -> Whitener:
        """Exact with a unitary W where that is feasible, so that white c means white z."""
        if self._map.n <= _MAX_SPECTRUM_COLUMNS and self._can_factor():
            return self._once("eigenvectors", self._eigenvectors)
        return self.best()

    def root(self) -> Array:
        """W^H G for the exact W: a square root of the Gram matrix G."""
        return self._once("root", lambda: self.best().adjoint(self._gram().astype(self._map.dtype)).T)

    def _approximate(self) -> Whitener:
        return self._once("approximate", lambda: self._map.whitener(self._weights, self._support))

    def _price(self) -> float:
        """Of the Gram matrix, in passes: its products run some 24 times faster, but skip no zeros."""
        return self._map.total_rows * self._map.n**2 / (24 * max(self._map.cost(), 1))

    def _can_factor(self) -> bool:
        def decide() -> bool:
            n = self._map.n
            fits = n <= _MAX_COLUMNS and _WORKING_COPIES * 16 * n * n < usable_memory() / 2
            return bool(self._map.ranks.collect(self._map.matrix is not None and fits).all())

        return self._once("can factor", decide)

    def _gram(self) -> Array:
        """In double precision: forming it squares the condition number."""
        linear_map = self._map
        linear_map.check_finite()
        wide = np.complex128 if linear_map.complex_entries else np.float64
        gram = np.zeros((linear_map.n, linear_map.n), wide)
        for rows in spans(linear_map.m, max(256, 2**19 // linear_map.n)):
            tile = linear_map.matrix[rows].astype(wide)
            if self._weights is not None:
                tile = tile * np.sqrt(self._weights[rows, None])
            gram += blas.gram(tile)
        linear_map.passes += 1
        gram = linear_map.ranks.sum(gram if linear_map.complex_signal else gram.real)
        return gram if self._support is None else gram * np.outer(self._support, self._support)

    def _negligible(self) -> float:
        """Below this share of a column's energy, what sets it apart from the others is rounding."""
        return 1e-11 if self._map.real == np.float32 else 1e-14 * self._map.n**0.5

    def _cholesky(self) -> Whitener:
        gram = self._gram()
        scale = ratio(1, np.sqrt(gram.diagonal().real))
        gram *= scale
        gram *= scale[:, None]
        if (
            len(gram) <= _MAX_PLAIN_COLUMNS
            and (factor := _plain_factor(gram, self._negligible())) is not None
        ):
            return self._from_matrix(factor * scale[:, None], np.ones(len(gram)))
        from scipy.linalg import get_lapack_funcs

        blas.blas_threads.include_new()
        pstrf, trtri = get_lapack_funcs(("pstrf", "trtri"), (gram,))
        upper, pivots, rank, _ = pstrf(gram, tol=self._negligible(), overwrite_a=True)
        factor = np.zeros_like(gram)
        if rank:
            factor[pivots[:rank] - 1, :rank] = np.triu(trtri(upper[:rank, :rank], overwrite_c=True)[0])
        factor *= scale[:, None]
        return self._from_matrix(factor, np.ones(rank))

    def _eigenvectors(self) -> Whitener:
        values, vectors = np.linalg.eigh(self._gram())
        values, vectors = values[::-1], vectors[:, ::-1]
        kept = values > self._negligible() * values[0]
        mean = values[kept].mean() if kept.any() else 1.0
        inside = 1 if self._support is None else self._support[:, None]
        return self._from_matrix(vectors * kept * inside / np.sqrt(mean), values[kept] / mean)

    def _from_matrix(self, factor: Array, spectrum: Array) -> Whitener:
        kernels = self._map.kernels
        matrix = np.ascontiguousarray(factor, self._map.dtype if factor.dtype.kind == "c" else self._map.real)
        return Whitener(
            lambda c: times(kernels, matrix, c), lambda g: adjoint_times(kernels, matrix, g), spectrum
        )
