"""The orthonormal basis in which a signal is sparse."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.blas import product
from .._base.arrays import Array, gaussian, norm
from .._base.validation import finite_array
from .._maps import LinearMap
from ..operators._foreign import as_operator, is_operator

Transform = Callable[[Array], Array]


def _unchanged(batch: Array) -> Array:
    return batch


@dataclass(frozen=True)
class Basis:
    """Both take a batch."""

    signals: Transform = _unchanged
    coefficients: Transform = _unchanged

    @property
    def is_identity(self) -> bool:
        return self.signals is _unchanged

    @classmethod
    def parse(cls, given: Any, linear_map: LinearMap) -> "Basis":
        if given is None:
            return cls()
        n, dtype = linear_map.n, linear_map.dtype
        dense = not is_operator(given) and not hasattr(given, "tocsr")
        if dense and (given := finite_array("basis", given)).ndim != 2:
            raise ValueError(
                f"basis has shape {given.shape}; it must be ({n}, {n}), a column for each vector"
            )
        operator = as_operator(given)
        shape = math.prod(operator.output_shape), math.prod(operator.input_shape)
        if shape != (n, n):
            raise ValueError(f"basis has shape {shape}; it must be ({n}, {n}), a column for each vector")
        if operator.dtype.kind == "c" and not linear_map.complex_signal:
            raise ValueError('basis is complex, but x is real; give a real basis, or pass field="complex"')

        def batched(product: Transform) -> Transform:
            def one(v: Array) -> Array:
                split = v.dtype.kind == "c" and operator.dtype.kind != "c"  # it may drop imaginary parts
                return product(v.real) + 1j * product(v.imag) if split else product(v)

            return lambda batch: np.array([one(v) for v in batch], dtype)

        if dense:
            matrix = given.astype(dtype, copy=False)
            basis = cls(lambda c: product(c, matrix.T), lambda z: product(z.conj(), matrix).conj())
        else:
            basis = cls(batched(operator.forward), batched(operator.adjoint))
        tracer = gaussian(np.random.default_rng(0), (1, n), dtype)
        if (
            not (change := norm(basis.coefficients(basis.signals(tracer)) - tracer)[0] / norm(tracer)[0])
            < 1e-4
        ):
            raise ValueError(
                f"basis is not orthonormal: its adjoint undoes it only to a relative error of {change:.2g}"
            )
        return basis
