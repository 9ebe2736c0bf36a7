"""A matrix in memory or in a memory map, read where it lies."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._backends.protocol import Pointwise
from .._backends.workers import side_by_side
from .._base.arrays import Array, Rng, first_position, private_rng, ratio, real_view, spans
from .._base.machine import require_memory, usable_memory
from .._base.validation import not_finite, numeric_array
from .base import LinearMap, Setting
from .blocks import Block
from .counts import Amplitudes, Counts, is_mapped
from .detector import Detector
from .orders import count_rounds, rounds_of_blocks, shuffled_rows, sweep_block
from .products import FEW_SIGNALS, adjoint_times, times

_SLAB = 2**28  # entries in one kernel call: Ctrl-C is heard between calls
_TILE = 2**20  # entries that NumPy may convert at a time
_SAMPLE_ROWS = 32
_WORTH_NARROWING = 2**24, 2**30  # bytes. A smaller A stays in cache, and for a larger one memory counts more

# (rows, block, step, goal, z, perhaps v) -> (rows visited, their misfit), as `Kernels.sweep`
_SweepOver = Callable[..., tuple[int, float]]


class _Rows(Block):
    def __init__(self, owner: "DenseMap", rows: slice | Array) -> None:
        self._owner, self.rows = owner, rows

    def forward(self, z: Array) -> Array:
        matrix = self._owner.matrix[self.rows]
        if len(z) <= FEW_SIGNALS:
            return times(self._owner.kernels, matrix, z)
        parts = [times(self._owner.kernels, matrix[rows], z) for rows in self._owner.tiles(len(matrix))]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def adjoint(self, u: Array, total: Array | None) -> Array:
        matrix = self._owner.matrix[self.rows]
        for rows in [slice(None)] if len(u) <= FEW_SIGNALS else self._owner.tiles(len(matrix)):
            part = adjoint_times(self._owner.kernels, matrix[rows], u[:, rows])
            total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        return total


class DenseMap(LinearMap):
    _base_load = 1.0
    _wide: "DenseMap | None" = None  # of which this is a copy

    def __init__(self, A: Any, setting: Setting) -> None:
        matrix = numeric_array("A", A)
        if matrix.ndim != 2:
            raise ValueError(
                f"A has shape {matrix.shape}; it must be a matrix with one row for each measurement"
            )
        if matrix.dtype.char in "egG":  # half and extended precision, which no kernel reads
            readable = np.dtype({"e": np.float32, "g": np.float64, "G": np.complex128}[matrix.dtype.char])
            require_memory(matrix.size * readable.itemsize, f"converting A from {matrix.dtype} to {readable}")
            matrix = matrix.astype(readable)
        super().__init__(setting, matrix.dtype, matrix.dtype.kind == "c", matrix.shape[1:], matrix.shape[:1])
        self.matrix = matrix
        self._slabs = spans(self.m, _SLAB // self.n)
        self._in_one_call = len(self._slabs) == 1 and self.ranks.size == 1
        self._energy: Array | None = None

    def tiles(self, rows: int) -> list[slice]:
        return spans(rows, _TILE // self.n)

    def cost(self) -> float:
        return float(self.total_rows) * self.n

    def _sample(self, rows: slice, columns: Array) -> Array:
        return self.matrix[rows, columns]

    def _blocks(self) -> list[Block]:
        return [_Rows(self, rows) for rows in self._slabs]

    def gains_by_narrowing(self, kept: bool) -> bool:
        matrix, (least, most) = self.matrix, _WORTH_NARROWING
        least //= 8 if kept else 1  # then the copy is paid for once
        plain = matrix.dtype.char in "dD" and matrix.flags.forc and not is_mapped(matrix)
        return (
            plain
            and self._in_one_call
            and least <= matrix.nbytes <= most
            and 2 * matrix.nbytes < usable_memory()
        )

    def in_single_precision(self) -> LinearMap:
        wide = self.matrix if self.matrix.flags.c_contiguous else self.matrix.T
        copy = np.empty(wide.shape, wide.dtype.char.replace("d", "f").replace("D", "F"))
        parts = spans(len(wide), -(-len(wide) // self.kernels.threads))
        side_by_side(lambda rows: np.copyto(copy[rows], wide[rows]), parts)
        self.passes += 0.5
        narrow = self.with_matrix(copy if wide is self.matrix else copy.T)
        assert isinstance(narrow, DenseMap)
        narrow._wide = self
        return narrow

    # Norms, which double as the check that A is finite

    def row_energy(self) -> Array:
        if self._energy is None:
            energy = np.empty(self.m, self.real)
            for rows in self._slabs:
                self.kernels.row_energy(self.matrix[rows], energy[rows])
            self.passes += 0.5
            self._accept(energy)
        assert self._energy is not None
        return self._energy

    def _accept(self, energy: Array) -> None:
        if self._wide and not (np.isfinite(energy).all() and energy.min() > 1e-30):
            self._wide.check_finite()  # and if it is, this copy has only left the range of its type
        elif self._wide:
            self._wide._energy = energy.astype(float) if self._wide._energy is None else self._wide._energy
        elif not np.isfinite(energy).all():
            i = int(np.argmax(~np.isfinite(energy)))
            bad = ~np.isfinite(self.matrix[i])
            if bad.any():
                (j,) = first_position(bad)
                raise not_finite("A", self.matrix[i, j], (i, j))
            raise ValueError(f"row {i} of A is too large to square in {self.real}; scale A down")
        self._energy = energy

    def entry_size(self, y: Amplitudes | None, exact: bool) -> float:
        return (
            super().entry_size(y, exact)
            if exact or not 0 < self._sampled_size < math.inf
            else self._sampled_size
        )

    @cached_property
    def _sampled_size(self) -> float:
        sample = self.matrix[:: max(1, self.m // _SAMPLE_ROWS)]
        energy = np.empty(len(sample), self.real)
        self.kernels.row_energy(sample, energy)
        return self._root_mean_energy(energy)

    @cached_property
    def _sweep_block(self) -> int:
        return sweep_block(self.matrix)

    def column_energy(self, weights: Array | None = None) -> Array:
        return self._plain_column_energy if weights is None else self._weighted_column_energy(weights)

    @cached_property
    def _plain_column_energy(self) -> Array:
        return self._weighted_column_energy(None)

    def _weighted_column_energy(self, weights: Array | None) -> Array:
        self.passes += 0.5
        total = np.zeros(self.n)
        for rows in self.tiles(self.m):
            tile = self.matrix[rows]
            squares = np.square(np.abs(tile) if self.complex_entries else tile, dtype=self.real)
            total += (squares if weights is None else squares * weights[rows, None]).sum(axis=0)
        return self.ranks.sum(total)

    # Fused passes

    def evaluate(
        self,
        loss: Pointwise,
        y: Amplitudes,
        weights: Array | None,
        z: Array,
        v: Array | None,
        scale: float,
        detector: Detector | None = None,
    ) -> list[Array]:
        if isinstance(y, Counts):
            y = y.whole()
        if len(z) > 1 or detector:
            return super().evaluate(loss, y, weights, z, v, scale, detector)
        self.passes += 1
        if self._in_one_call:
            sums, gradient, product = self.kernels.evaluate(self.matrix, *loss, y, weights, z, v, scale)
            return [sums, gradient] if product is None else [sums, gradient, product]
        totals: list[Any] = [0, 0] if v is None else [0, 0, 0]
        for rows in self._slabs:
            own = None if weights is None else weights[rows]
            parts = self.kernels.evaluate(self.matrix[rows], *loss, y[0, rows], own, z, v, scale)
            totals = [total + part for total, part in zip(totals, parts, strict=False)]
        return self.ranks.sum_each(totals)

    def misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None = None) -> Array:
        if len(z) > 1 or detector or not self._in_one_call or isinstance(y, Counts):
            return super().misfit(y, z, loss, detector)
        self.passes += 0.5
        u = self.kernels.forward(self.matrix, z)[None]
        return self.kernels.pointwise(*loss, y, None, u, None, None, None, None)

    def _shuffled(self, rng: Rng, block: int, least_run: int) -> Array:
        if (block, least_run) not in self._shuffles:
            self._shuffles[block, least_run] = shuffled_rows(self.matrix, rng, block, least_run)
        return self._shuffles[block, least_run]

    def _sweep_blocks(self, rng: Rng) -> list[Block]:
        size = max(1, min(self.n // (2 * self.ranks.size), max(64, _TILE // self.n)))
        order, weights = self._shuffled(rng, size, 8), ratio(1, self.row_energy())
        blocks: list[Block] = [_Rows(self, order[span]) for span in spans(self.m, size)]
        for block in blocks:
            block.weights, block.load = weights[block.rows], size / self.n
        return blocks

    def sweep(
        self,
        loss: Pointwise,
        y: Amplitudes,
        z: Array,
        v: Array | None,
        step: float,
        goal: float,
        rng: Rng,
        project: Callable[[Array], Array] | None,
    ) -> tuple[Array, bool]:
        if isinstance(y, Counts):
            y = y.whole()
        if len(z) > 1 or project:
            return super().sweep(loss, y, z, v, step, goal, rng, project)
        # The first sweep measures the rows as it goes, so that the check of A costs no read of its own.
        measure = self._energy is None
        energy = np.empty(self.m, self.real) if self._energy is None else self._energy

        def over(rows: Array, block: int, step: float, goal: float, *vectors: Array) -> tuple[int, float]:
            tangent = vectors[1] if vectors[1:] else None
            return self.kernels.sweep(
                self.matrix, *loss, y, vectors[0], tangent, energy, measure, rows, block, step, goal
            )

        sweep = self._shared_sweep if self.ranks.size > 1 else self._own_sweep
        share, misfit = sweep(over, [z] if v is None else [z, v], step, 0.0 if measure else goal, rng)
        if measure:
            self._accept(energy)
        self.passes += share
        return np.array([misfit / share]), share < 1

    def _own_sweep(
        self, over: _SweepOver, vectors: list[Array], step: float, goal: float, rng: Rng
    ) -> tuple[float, float]:
        """Returns the share of the rows that it visited, and their misfit."""
        block = self._sweep_block
        step /= self._base_load + block / self.n
        order = self._shuffled(rng, block, 1)
        visited, misfit = 0, 0.0
        for span in spans(self.m, block * max(1, _SLAB // (block * self.n))):
            rows, part = over(order[span], block, step, goal, *vectors)
            visited, misfit = visited + rows, misfit + part
            if visited < span.stop:
                break
        return visited / self.m, misfit

    def _shared_sweep(
        self, over: _SweepOver, vectors: list[Array], step: float, goal: float, rng: Rng
    ) -> tuple[float, float]:
        """In each round the ranks sweep some of their rows, and then add up their changes."""
        rounds = count_rounds(self.total_rows, self.n, self.measured_dtype.itemsize, self.ranks.size)
        block, edges = rounds_of_blocks(self.matrix, rounds)
        step /= self._base_load + ((self.total_rows - self.m) / rounds + block) / self.n
        order = self._shuffled(private_rng(rng), block, 1)
        # A round may last only microseconds, so all that it exchanges lies in one array: the misfit last.
        agreed = np.append(real_view(np.concatenate(vectors)), self.real.type(0))
        moved = agreed.copy()
        views = np.split(moved[:-1].view(self.dtype), len(vectors))
        visited, misfit = 0, 0.0
        with np.errstate(invalid="ignore"):  # from an A that is not finite, which is refused afterwards
            for first, end in pairwise(edges):
                moved[-1] = over(order[first:end], block, step, 0.0, *views)[1]
                moved -= agreed
                changes = self.ranks.sum_scalars(moved)
                agreed[:-1] += changes[:-1]
                moved[:] = agreed
                part = float(changes[-1])
                visited, misfit = visited + 1, misfit + part
                if part < goal * self.total_rows / rounds:
                    break
        for vector, view in zip(vectors, views, strict=True):
            vector[0] = view
        return visited / rounds, misfit
