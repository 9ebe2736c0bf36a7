"""A linear map in the user's units, applied to batches: z is (signals, n) and u is (signals, m)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backends.protocol import MISFIT, SUMS, TALLIES, Kernels, Pointwise
from .._base.arrays import Array, Rng, complex_dtype, gaussian, private_rng
from .._base.ranks import Ranks
from .blocks import Block, sweep_in_rounds
from .counts import Amplitudes
from .detector import Detector
from .structure import Structure, structure_of, telling_columns
from .whitening import Whitener, column_whitener

_FEW_PIXELS = 64


@dataclass(frozen=True)
class Setting:
    kernels: Kernels
    ranks: Ranks
    field: str | None
    single_data: bool  # decides the precision where A does not
    single: bool = False  # whatever A and the data are


@dataclass
class Meter:
    passes: float = 0.0  # summed over the signals
    earlier: float = 0.0  # the same, of a solver's earlier solves


class LinearMap(ABC):
    matrix: Any = None  # this rank's rows, where A is stored as a dense or a sparse matrix
    operator: Any = None  # where it is one of the built-in ones
    for_complex_signals: Callable[[], "LinearMap"]
    with_matrix: Callable[[Any], "LinearMap"]  # another A, in the same setting and field
    trivial_ambiguities = ""  # what even perfect data leave open, beyond the global phase
    non_uniqueness = ""  # why no data can determine x
    # Traits, which are all that a solver or a check may ask about the kind of A; see also `framed`, `mixing`.
    local = False  # it forms images, so an error in x shows nearby, and a constant is a good first guess
    self_calibrating = False  # parts of it are fitted with x, so it fits noise unless frames are held out
    in_free_space = False  # its frames are planes at known distances, so it is known what they hardly see
    centered: bool | None = None  # whether its frames are; None unless they are in the far field
    threads_by_blas = False  # its products may be large ones of BLAS, which only BLAS can share out
    # Of Parameter: other coordinates for the slow modes of a lone x, which a descent moves beside it.
    slow_modes: tuple[Any, ...] = ()
    pixels = 1  # measurements in an exposure
    # A sweep divides its step by this plus the load of the blocks that are applied at once.
    _base_load = 0.0

    def __init__(
        self,
        setting: Setting,
        entries: np.dtype[Any] | None,
        complex_entries: bool,
        input_shape: tuple[int, ...],
        output_shape: tuple[int, ...],
    ) -> None:
        self.kernels, self.ranks = setting.kernels, setting.ranks
        self.input_shape, self.output_shape = input_shape, output_shape
        self.n, self.m = math.prod(input_shape), math.prod(output_shape)
        floating = entries is not None and entries.kind in "fc"
        single = np.finfo(entries).bits <= 32 if entries is not None and floating else setting.single_data
        single = single or setting.single
        self.follows_data = not floating  # in its precision
        self.real: np.dtype[Any] = np.dtype(np.float32 if single else np.float64)
        self.eps = float(np.finfo(self.real).eps)
        self.complex_entries = complex_entries
        self.complex_signal = complex_entries if setting.field is None else setting.field == "complex"
        self.dtype = complex_dtype(self.real) if self.complex_signal else self.real
        self.measured_dtype = complex_dtype(self.real) if complex_entries else self.dtype
        self.meter = Meter()  # a map that stands in for this one takes it over
        # One serves every sweep: a new one would bring rows round too soon.
        self._shuffles: dict[Any, Any] = {}
        self.total_rows, self._rows_before = self.m, 0
        if self.ranks.size > 1:
            self._join(bool(single))

    def _join(self, single: bool) -> None:
        sizes = self.ranks.collect([self.m, self.n, single, self.complex_entries, self.complex_signal])
        if (sizes[:, 1:] != sizes[0, 1:]).any():
            raise ValueError(
                f"the ranks' parts of A have {sizes[:, 1].tolist()} columns; all must have the same "
                "number, dtype and field"
            )
        self.total_rows = int(sizes[:, 0].sum())
        self._rows_before = int(sizes[: self.ranks.rank, 0].sum())

    @property
    def passes(self) -> float:
        return self.meter.passes

    @passes.setter
    def passes(self, count: float) -> None:
        self.meter.passes = count

    def start_over(self) -> None:
        """For another solve, which has a count of its own, and shuffles by its own seed."""
        self.meter.earlier, self.meter.passes = self.meter.earlier + self.passes, 0.0
        self._shuffles = {}

    @property
    def curvature(self) -> float:
        """Of the loss near a fit, through a Gaussian A. A magnitude sees half of a complex measurement."""
        return 0.5 if self.measured_dtype.kind == "c" else 1.0

    @property
    def framed(self) -> bool:
        """Whether it is optics with a camera: its symmetries are known, and dim unknowns are no surprise."""
        return self.pixels > 1

    @property
    def windowed(self) -> bool:
        """Whether each frame sees a part of x through a known window. False minima then stay in some."""
        return self.local and self.pixels < self.n and not self.self_calibrating

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """A single frame may lack the axis that counts them."""
        shape = self.output_shape
        return (shape[1:] if math.prod(shape[1:]) == self.pixels else shape) * self.framed

    @property
    def total_exposures(self) -> int:
        return self.total_rows // self.pixels

    @property
    def exposures(self) -> slice:
        """This rank's, among those of all."""
        return slice(self._rows_before // self.pixels, (self._rows_before + self.m) // self.pixels)

    @property
    def relaxation(self) -> float:
        """The step of a sweep. A magnitude fixes only one of the two parts of a complex measurement."""
        return 1.3 if self.complex_signal else 1.1

    # What each kind of map supplies

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """All measurements, in order."""

    @abstractmethod
    def _sweep_blocks(self, rng: Rng) -> list[Block]:
        """All measurements, shuffled."""

    @abstractmethod
    def column_energy(self, weights: Array | None = None) -> Array:
        """The diagonal of A^H diag(weights) A, or an estimate that keeps its zeros."""

    def enter(self, z: Array) -> Array:
        """From signals to what the blocks take."""
        return z

    def leave(self, total: Array) -> Array:
        return total

    def row_energy(self) -> Array | None:
        """|a_i|^2 of this rank's rows; None where they are all alike or unknown."""
        return None

    def check_finite(self) -> None:
        """Raises ValueError if A holds NaN or infinity. It may read all of A."""
        self.row_energy()

    def entry_size(self, y: Amplitudes | None, exact: bool) -> float:
        """The root mean square of the entries in the rows that y has; an estimate will do unless `exact`."""
        energy = self.row_energy()
        if energy is None:
            return math.sqrt(self.column_energy().mean(dtype=np.float64) / self.total_rows)
        return self._root_mean_energy(energy if y is None else energy[~np.isnan(y[:, :]).all(axis=0)])

    def _root_mean_energy(self, rows: Array) -> float:
        total, count = self.ranks.sum([rows.sum(dtype=np.float64), len(rows)])
        return math.sqrt(total / max(count, 1) / self.n)

    def cost(self) -> float:
        """Roughly, the multiplications in one product with A."""
        return 32.0 * self.total_rows

    def _sample(self, rows: slice, columns: Array) -> Array:
        """These entries of this rank's part of A."""
        return self.forward((np.arange(self.n) == columns[:, None]).astype(self.dtype)).T[rows]

    @cached_property
    def structure(self) -> Structure:
        def rows_of(count: int) -> Array:
            rows = slice(None, None, max(1, self.total_rows // count))
            sample = self._sample(rows, telling_columns(self.n)).T
            return self.ranks.join(sample.astype(complex if sample.dtype.kind == "c" else float)).T

        if self.framed:
            # Masks of a few pixels often share a symmetry by accident. Trivial ones are named anyway.
            suspect = self.n <= _FEW_PIXELS and not self.trivial_ambiguities
            return Structure.PATTERNED if suspect else Structure.RANDOM
        return structure_of(rows_of, self.complex_signal, self.eps)

    @cached_property
    def mixing(self) -> bool:
        """Whether every unknown meets every measurement in a way of its own, as with random masks. A wrong x
        is then wrong all over, and cannot hide in a part of the data."""
        return self.structure is Structure.RANDOM and not self.trivial_ambiguities and not self.local

    @property
    def scrambles(self) -> bool:
        """Whether, moreover, an error of the model acts on x as noise does."""
        return self.mixing

    @property
    def has_twins(self) -> bool:
        """Whether each x fits exactly as well as its complex conjugate."""
        return self.complex_signal and (not self.complex_entries or self.structure is Structure.REAL)

    @property
    def rank(self) -> int:
        """A bound of it."""
        return self.n

    def seen(self, z: Array) -> Array:
        """Without what A is known to be blind to, and `rank` does not count."""
        return z

    def well_lit(self) -> Array:
        """The unknowns that x is judged by. The rim of a scan is mostly noise."""
        light = self.column_energy()
        return light > 0.2 * np.median(light[light > 0.01 * light.max()])

    def with_islands_flipped(self, z: Array) -> Array | None:
        """A lone z, negated in all well-lit regions but one; None unless dim gaps are known to part them."""
        return None

    def gains_by_narrowing(self, kept: bool) -> bool:
        return False

    def in_single_precision(self) -> "LinearMap":
        return self

    def has_orthogonal_columns(self) -> bool:
        """False where that is not known."""
        return False

    def whitener(self, weights: Array | None, support: Array | None) -> Whitener:
        """An approximate one, made from a few passes."""
        return column_whitener(self.column_energy(weights), support, self.dtype, self._gram_product(weights))

    def _gram_product(self, weights: Array | None) -> Callable[[Array], Array]:
        return lambda z: self.adjoint(self.forward(z) * (1 if weights is None else weights))

    # What all maps share

    def as_signal(self, a: Array) -> Array:
        return np.ascontiguousarray(a if self.complex_signal else a.real, self.dtype)

    def as_frames(self, values: Array) -> Array:
        """Each signal's run of whole exposures, as (signals, exposures, *frame)."""
        return values.reshape(len(values), -1, *self.frame_shape)

    def forward(self, z: Array) -> Array:
        self.passes += len(z) / 2
        entered, blocks = self.enter(z), self._blocks()
        if len(blocks) == 1:
            return blocks[0].forward(entered)
        u = np.empty((len(z), self.m), self.measured_dtype)
        for block in blocks:
            u[:, block.rows] = block.forward(entered)
        return u

    def images(self, z: Array) -> Iterator[tuple[Block, Array]]:
        """Each block, and its part of A z, so that the whole need not fit in memory. A lone signal may have
        a row for each of several incoherent modes."""
        self.passes += len(z) / 2
        entered = self.enter(z)
        return ((block, block.forward(entered)) for block in self._blocks())

    def amplitudes(self, u: Array) -> Array:
        """Of one of `images`."""
        return np.abs(u)

    def responses(
        self, loss: Pointwise, y: Amplitudes, z: Array, detector: Detector | None
    ) -> Iterator[tuple[Block, Array]]:
        """Each block, and its part of psi(A z)."""
        self.passes += len(z) / 2
        entered = [self.enter(z)]
        return (
            (each, self._respond(each, loss, y, None, entered, detector)[1][0]) for each in self._blocks()
        )

    def adjoint(self, u: Array) -> Array:
        return self.gather(
            (each, u[:, each.rows].astype(self.measured_dtype, order="C")) for each in self._blocks()
        )

    def gather(self, parts: Iterable[tuple[Block, Array]]) -> Array:
        """A^H u from each block's part of u, which it may overwrite."""
        total = None
        for block, u in parts:
            total = block.adjoint(u, total)
        assert total is not None
        self.passes += len(total) / 2
        return self.ranks.sum(self.as_signal(self.leave(total)))

    def _respond(
        self,
        block: Block,
        loss: Pointwise,
        y: Amplitudes,
        weights: Array | None,
        entered: list[Array],
        detector: Detector | None = None,
    ) -> tuple[Array, list[Array]]:
        """The block's sums, and [psi] or [psi, its derivative along the second vector]."""
        u = [block.forward(vector) for vector in entered]
        return self.pointwise(block, loss, y, weights, detector, *u), u

    def pointwise(
        self,
        block: Block,
        loss: Pointwise,
        y: Amplitudes,
        weights: Array | None,
        detector: Detector | None,
        u: Array,
        v: Array | None = None,
    ) -> Array:
        """As the kernels', on this block's data."""
        rows = block.rows
        if isinstance(y, np.ndarray) and not isinstance(rows, slice):
            measured = y.take(rows, axis=1)  # faster than indexing
        else:
            measured = np.ascontiguousarray(y[:, rows])
        arguments = loss.kind, loss.for_signals(len(y)), measured, weights, u, v
        if detector is None:
            return self.kernels.pointwise(*arguments, None, None, None)
        count, pixels = measured.shape[1], self.pixels
        exposures = block.exposures
        each = np.zeros((TALLIES, count), self.real) if detector.tallies else None
        sums = self.kernels.pointwise(*arguments, *detector.expanded(exposures, count, pixels), each)
        if detector.tallies and each is not None:
            detector.tallies.add(exposures, each)
        return sums

    def misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None = None) -> Array:
        """The sums alone, for half a pass."""
        self.passes += len(z) / 2
        entered = [self.enter(z)]
        return self.ranks.sum(
            sum(self._respond(block, loss, y, None, entered, detector)[0] for block in self._blocks())
        )

    def least_misfit(self, y: Amplitudes, z: Array, loss: Pointwise, detector: Detector | None) -> Array:
        """A lower bound of each signal's misfit, for a small part of a pass."""
        return np.zeros(len(z))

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
        """[sums, scale * A^H psi(A z)] and, given v, the derivative of the latter along v."""
        entered = [self.enter(vector) for vector in ((z,) if v is None else (z, v))]
        self.passes += len(entered) * len(z)
        sums = np.zeros((len(z), SUMS))
        totals: list[Any] = [None] * len(entered)
        for block in self._blocks():
            own = None if weights is None else weights[block.rows]
            part, u = self._respond(block, loss, y, own, entered, detector)
            sums += part
            totals = [block.adjoint(each, total) for each, total in zip(u, totals, strict=True)]
        return self.ranks.sum_each([sums, *(self.as_signal(self.leave(total)) * scale for total in totals)])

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
        """One Kaczmarz-like pass that updates z, and v by the linearised rule, in place.

        Returns each signal's misfit on the way, and whether the sweep ended early because a block's
        mean misfit fell below `goal`, which a map is free to ignore.
        """
        vectors = [z] if v is None else [z, v]
        self.passes += len(vectors) * len(z)

        def respond(block: Block) -> tuple[Array, list[Array]]:
            sums, changes = self._changes(block, loss, y, vectors)
            return sums[:, MISFIT], [self.as_signal(self.leave(change)) for change in changes]

        blocks = self._sweep_blocks(private_rng(rng))
        return sweep_in_rounds(blocks, respond, vectors, step, self._base_load, self.ranks, project), False

    def _changes(
        self, block: Block, loss: Pointwise, y: Amplitudes, vectors: list[Array]
    ) -> tuple[Array, list[Array]]:
        """The block's sums, and the direction that it gives each vector of a sweep, in the entered basis."""
        sums, u = self._respond(block, loss, y, block.weights, [self.enter(each) for each in vectors])
        return sums, [block.adjoint(each, None) for each in u]

    def touched(self, y: Amplitudes, rng: Rng) -> Array:
        """For each signal, the unknowns that at least one of its good measurements depends on."""
        local = private_rng(rng)

        def noise(block: Block) -> Array:
            good = ~np.isnan(y[:, block.rows])
            return gaussian(local, good.shape, self.measured_dtype) * good

        return self.gather((block, noise(block)) for block in self._blocks()) != 0
