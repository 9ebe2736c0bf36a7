"""Sparse matrices, and operators that only offer products. Each is a single block."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, Rng, gaussian, norm
from .._base.validation import not_finite, warn
from ..operators._foreign import ForeignOperator
from .base import LinearMap, Setting
from .blocks import Block

_PROBES = 16
_POWER_STEPS = 12
_ADJOINT_TRIALS = 5
_ROUNDED, _APPROXIMATE = 3e-3, 0.15  # mismatches of an adjoint


class _Whole(Block):
    rows = slice(None)

    def __init__(
        self, forward: Callable[[Array], Array], adjoint: Callable[[Array], Array], dtype: Any
    ) -> None:
        self._forward, self._adjoint, self._dtype = forward, adjoint, dtype

    def forward(self, z: Array) -> Array:
        return np.array(self._forward(z), self._dtype, order="C")

    def adjoint(self, u: Array, total: Array | None) -> Array:
        return np.array(self._adjoint(u), self._dtype, order="C")


class _OneBlockMap(LinearMap):
    _whole: _Whole

    def _blocks(self) -> list[Block]:
        return [self._whole]

    def _sweep_blocks(self, rng: Rng) -> list[Block]:
        self._whole.load = self._squared_norm
        return [self._whole]

    @cached_property
    def _squared_norm(self) -> float:
        z, largest = gaussian(np.random.default_rng(0), (1, self.n), self.dtype), 0.0
        for _ in range(_POWER_STEPS):
            u = self._whole.forward(z / (norm(z)[0] or 1))
            largest = float(norm(u)[0])
            z = self.as_signal(self._whole.adjoint(u / (largest or 1), None))
        self.passes += _POWER_STEPS
        return largest**2


def _adjoint_factor(operator: ForeignOperator, real: bool) -> float:
    """What the user's adjoint has to be multiplied by. Raises ValueError if no factor makes it right."""
    rng = np.random.default_rng(0)
    left, right, _ = np.array([operator.dot_products(rng, real) for _ in range(_ADJOINT_TRIALS)]).T
    size = np.linalg.norm(left)
    if not np.isfinite([size, *right]).all() or np.linalg.norm(left - right) <= _ROUNDED * size:
        return 1.0  # what is not finite has an error of its own
    factor = float(np.vdot(right, left).real / (np.vdot(right, right).real or 1))
    mismatch = np.linalg.norm(left - factor * right) / (size or 1)
    if not (factor > 0 and mismatch <= _APPROXIMATE):
        raise ValueError(
            "A's adjoint product does not match its forward product: <A x, u> and <x, A^H u> differ. "
            "Look for a missing conjugate, shift or transpose; operators.check_adjoint repeats this test"
        )
    if mismatch <= _ROUNDED:
        fault = f"is {1 / factor:.4g} times the true one, as with an FFT without norm='ortho'; it is rescaled"
    else:
        fault = f"is off by about {mismatch:.1%}, which slows the solve and biases a fit to noisy data"
    warn(f"A's adjoint product {fault}")
    return factor


class ForeignMap(_OneBlockMap):
    threads_by_blas = True

    def __init__(self, A: Any, setting: Setting) -> None:
        operator = ForeignOperator(A)
        is_complex = operator.dtype.kind == "c"
        if operator.on_real_signals and setting.field is None:
            setting = replace(setting, field="real")
        super().__init__(setting, operator.dtype, is_complex, operator.input_shape, operator.output_shape)
        # An adjoint that keeps only the real part gives half the energy of a column.
        self._energy_factor = 2 if operator.on_real_signals and not self.complex_signal else 1
        pixels = self.ranks.collect(math.prod(operator.output_shape[1:]))
        self.pixels = int(pixels[0]) if (pixels == pixels[0]).all() else 1
        factor = _adjoint_factor(operator, real=not self.complex_signal)

        def forward(x: Array) -> Array:
            if is_complex and not operator.on_real_signals:
                real = operator.takes_real and not self.complex_signal
                return operator.forward(x if real else x.astype(self.measured_dtype, copy=False))
            # It may drop or refuse imaginary parts.
            parts = [operator.forward(part) for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
            parts = parts if is_complex else [part.real for part in parts]
            return parts[0] + 1j * parts[1] if parts[1:] else parts[0]

        def adjoint(u: Array) -> Array:
            if is_complex:
                both = operator.on_real_signals and self.complex_signal
                return operator.adjoint(u) + 1j * operator.adjoint(-1j * u) if both else operator.adjoint(u)
            if u.dtype.kind == "c":
                return operator.adjoint(u.real).real + 1j * operator.adjoint(u.imag).real
            return operator.adjoint(u).real

        self._whole = _Whole(
            lambda z: np.array([forward(x) for x in z]),
            lambda batch: np.array([adjoint(u) for u in batch]) * factor,
            self.measured_dtype,
        )

    def check_finite(self) -> None:
        self.column_energy()

    def column_energy(self, weights: Array | None = None) -> Array:
        return self._estimated_energy

    @cached_property
    def _estimated_energy(self) -> Array:
        rng, total = np.random.default_rng(self.ranks.rank), np.zeros(self.n)
        # Small operators get more probes: published step sizes need the mean to a few percent.
        probes = max(_PROBES, min(256, 4096 // self.n))
        for _ in range(probes):
            back = self._whole.adjoint(gaussian(rng, (1, self.m), self.measured_dtype), None)[0]
            total += np.abs(back) ** 2 * self._energy_factor
        self.passes += probes / 2
        if not np.isfinite(total).all():
            raise ValueError("A's adjoint product of a finite vector holds NaN or infinity; A must be finite")
        energy = self.ranks.sum(total / probes)
        touched = energy > 0
        # A spread that the probes' own noise explains would only spoil a well-scaled A.
        if touched.any() and np.log(energy[touched]).std() < 2 / np.sqrt(probes):
            return touched * energy[touched].mean()
        return energy


class SparseMap(_OneBlockMap):
    def __init__(self, A: Any, setting: Setting) -> None:
        if A.ndim != 2 or 0 in A.shape:
            raise ValueError(f"A has shape {A.shape}; it must be a matrix with rows and columns")
        if A.dtype.kind not in "biufc":
            raise TypeError(f"A has dtype {A.dtype}; it must hold numbers")
        super().__init__(setting, A.dtype, A.dtype.kind == "c", A.shape[1:], A.shape[:1])
        from scipy.sparse import csr_array

        # A copy, since SciPy sorts and merges entries in place.
        matrix = csr_array(A, dtype=self.measured_dtype if self.complex_entries else self.real, copy=True)
        matrix.sum_duplicates()
        if not np.isfinite(matrix.data).all():
            at = int(np.argmax(~np.isfinite(matrix.data)))
            row = int(np.searchsorted(matrix.indptr, at, side="right")) - 1
            raise not_finite("A", matrix.data[at], (row, int(matrix.indices[at])))
        self.matrix, transposed = matrix, matrix.T
        self._row_energy = abs(matrix).power(2).sum(axis=1)
        self._whole = _Whole(
            lambda z: (matrix @ z.T).T, lambda u: (transposed @ u.conj().T).T.conj(), self.measured_dtype
        )

    def cost(self) -> float:
        return 8.0 * float(self.ranks.sum(self.matrix.nnz))

    def row_energy(self) -> Array:
        return self._row_energy

    def column_energy(self, weights: Array | None = None) -> Array:
        return self.ranks.sum(abs(self.matrix).power(2).T @ (np.ones(self.m) if weights is None else weights))
