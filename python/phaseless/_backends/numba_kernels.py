"""The fallback backend: Numba's loops on plain threads, which unlike its own pool survive a fork."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._base.arrays import Array, complex_dtype, ratio, real_view, spans
from . import numba_loops as loops
from .protocol import MISFIT, PARAMETERS, SUMS
from .workers import side_by_side

_T = TypeVar("_T")
_BYTES_PER_THREAD = 2**20  # handing work to a Python thread costs about this much reading
_TILE_BYTES = 2**20


def _linear_pass(a: Array, index: Array, planes: Array, given: Array, out: Array) -> Array:
    """Adds A^H `given` to `out`, and returns A `planes`."""
    products, coefficients = np.zeros((2, 1, len(index) + 1, len(planes)), planes.dtype)
    coefficients[0, :-1] = given
    nothing = np.zeros(0, planes.dtype)
    no_loss = 0, np.zeros(PARAMETERS), nothing, nothing, products[0], products[0], products[0], np.zeros(SUMS)
    loops.fuse(a, index, planes[None], products, coefficients, out[None], *no_loss)
    return products[0, :-1]


def _tiles(matrix: Array, rows: Array, part: slice, real: Any) -> Iterator[tuple[Array, Array, slice]]:
    """(contiguous scalars, row numbers in them, which of `rows` those are), to cover rows[part]."""
    if part.start == part.stop:
        return
    own = complex_dtype(real) if matrix.dtype.kind == "c" else real
    stored = matrix.view(np.uint8) if matrix.dtype == bool else matrix
    if stored.flags.c_contiguous and stored.flags.aligned and (stored.dtype == own or stored.itemsize == 1):
        scalars = real_view(stored).view()
        scalars.flags.writeable = False  # one compiled version serves both kinds
        yield scalars, rows[part], part
        return
    for span in spans(part.stop - part.start, max(16, _TILE_BYTES // (matrix.shape[1] * own.itemsize))):
        here = slice(part.start + span.start, part.start + span.stop)
        scalars = real_view(np.ascontiguousarray(matrix[rows[here]], own))
        scalars.flags.writeable = False
        yield scalars, np.arange(len(scalars)), here


def _to_planes(matrix: Array, z: Array) -> Array:
    z = z.reshape(-1)
    if matrix.dtype.kind == "c":
        conjugate = z.conj().astype(complex_dtype(z.dtype))
        return real_view(np.array([conjugate, 1j * conjugate]))
    return np.array([z.real, z.imag] if z.dtype.kind == "c" else [z])


def _from_planes(matrix: Array, planes: Array, is_complex: bool) -> Array:
    if matrix.dtype.kind == "c":
        planes = planes.view(complex_dtype(planes.dtype)).conj()
    z = planes[0] if len(planes) == 1 else planes[0] + 1j * planes[1]
    return z if is_complex else np.ascontiguousarray(z.real)


class NumbaKernels:
    """See `Kernels` for what each method does."""

    name = "numba"

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def _in_parallel(self, matrix: Array, count: int, work: Callable[[slice], _T]) -> list[_T]:
        """work(part) for equal parts of range(count), in order."""
        size = count * matrix.shape[1] * matrix.itemsize
        threads = max(1, min(self.threads, size // _BYTES_PER_THREAD))
        parts = spans(count, -(-count // threads)) or [slice(0, 0)]
        return side_by_side(work, parts)

    def _fuse(
        self,
        matrix: Array,
        rows: Array,
        loss: int,
        parameters: Array,
        y: Array,
        weigh: Callable[[Array, Array, slice], Array],
        z: Array,
        v: Array | None,
    ) -> tuple[Array, list[Array]]:
        """Sums and [gradient, product] over `rows`; weigh(*tile) gives a tile's weights."""
        planes = np.array([_to_planes(matrix, signal) for signal in ([z] if v is None else [z, v])])

        def work(part: slice) -> tuple[Array, Array]:
            sums, out = np.zeros(SUMS), np.zeros_like(planes)
            for a, index, here in _tiles(matrix, rows, part, y.dtype):
                data = parameters.ravel(), y[here], weigh(a, index, here)
                values = np.zeros((len(planes), len(index) + 1, planes.shape[1]), y.dtype)
                u, tangent = values[0], values[1:].reshape(-1, planes.shape[1])
                loops.fuse(a, index, planes, values, values, out, loss, *data, u, tangent, u[:0], sums)
            return sums, out

        (sums, out), *others = self._in_parallel(matrix, len(rows), work)
        for more_sums, more_out in others:
            sums += more_sums
            out += more_out
        return sums, [_from_planes(matrix, each, z.dtype.kind == "c") for each in out]

    def evaluate(
        self,
        matrix: Array,
        loss: int,
        parameters: Array,
        y: Array,
        weights: Array | None,
        z: Array,
        v: Array | None,
        scale: float,
        /,
    ) -> tuple[Array, Array, Array | None]:
        y = y.reshape(-1)
        shares = np.ones_like(y) if weights is None else weights
        sums, outputs = self._fuse(
            matrix, np.arange(len(y)), loss, parameters, y, lambda _a, _index, here: shares[here], z, v
        )
        factor = y.dtype.type(scale)
        return sums[None], factor * outputs[0][None], None if v is None else factor * outputs[1][None]

    def sweep(
        self,
        matrix: Array,
        loss: int,
        parameters: Array,
        y: Array,
        z: Array,
        v: Array | None,
        row_energy: Array,
        measure: bool,
        order: Array,
        block: int,
        step: float,
        goal: float,
        /,
    ) -> tuple[int, float]:
        visited, misfit = 0, 0.0
        for span in spans(len(order), block):
            rows = order[span]

            def weigh(a: Array, index: Array, here: slice, rows: Array = rows) -> Array:
                energy = row_energy[rows[here]]
                if measure:
                    loops.measure(a, index, energy)
                    row_energy[rows[here]] = energy
                return ratio(1, energy)

            sums, changes = self._fuse(matrix, rows, loss, parameters, y.reshape(-1)[rows], weigh, z, v)
            z -= step * changes[0]
            if v is not None:
                v -= step * changes[1]
            visited, misfit = span.stop, misfit + float(sums[MISFIT])
            if sums[MISFIT] < goal * len(rows):
                break
        return visited, misfit

    def forward(self, matrix: Array, z: Array, /) -> Array:
        planes, rows = _to_planes(matrix, z), np.arange(len(matrix))
        u = np.zeros((len(rows), len(planes)), planes.dtype)

        def work(part: slice) -> None:
            for a, index, here in _tiles(matrix, rows, part, planes.dtype):
                u[here] = _linear_pass(a, index, planes, u[here], np.zeros_like(planes))

        self._in_parallel(matrix, len(rows), work)
        return (u.view(complex_dtype(u.dtype)) if len(planes) == 2 else u).reshape(-1)

    def adjoint(self, matrix: Array, u: Array, /) -> Array:
        parts, rows = real_view(u.reshape(-1, 1)), np.arange(len(matrix))

        def work(part: slice) -> Array:
            planes = _to_planes(matrix, np.zeros(matrix.shape[1], u.dtype))
            for a, index, here in _tiles(matrix, rows, part, parts.dtype):
                _linear_pass(a, index, np.zeros_like(planes), parts[here], planes)
            return planes

        planes = np.sum(self._in_parallel(matrix, len(rows), work), axis=0)
        return _from_planes(matrix, planes, u.dtype.kind == "c")

    def row_energy(self, matrix: Array, out: Array, /) -> None:
        rows = np.arange(len(matrix))

        def work(part: slice) -> None:
            for a, index, here in _tiles(matrix, rows, part, out.dtype):
                loops.measure(a, index, out[here])

        self._in_parallel(matrix, len(rows), work)

    def pointwise(
        self,
        loss: int,
        parameters: Array,
        y: Array,
        weights: Array | None,
        u: Array,
        v: Array | None,
        gain: Array | None,
        background: Array | None,
        tallies: Array | None,
        /,
    ) -> Array:
        sums, ones, absent = np.zeros((len(y), SUMS)), np.ones(y.shape[1], y.dtype), np.zeros((0, 1), y.dtype)
        shares, detector = ones if weights is None else weights, absent
        if gain is not None or background is not None:
            detector = np.array(
                [ones if gain is None else gain, 0 * ones if background is None else background]
            )
        out = absent if tallies is None else tallies
        u_parts = real_view(u.reshape(*y.shape, 1))
        v_parts = u_parts[:, :0] if v is None else real_view(v.reshape(*y.shape, 1))
        for k in range(len(y)):
            loops.respond(
                loss, parameters[k], y[k], shares, u_parts[k], v_parts[k], detector, out, sums[k], 0, 1
            )
        return sums

    def variation(self, image: Array, corner: float, weight: float, gradient: Array, /) -> float:
        z, out = (real_view(each.reshape(-1, 1)) for each in (image, gradient))
        shape, scratch = np.array(image.shape, np.int64), np.zeros(len(z), z.dtype)
        return loops.variation(z, shape, corner, weight, scratch, out)
