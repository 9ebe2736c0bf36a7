"""What a backend provides. The compiled core and the Numba fallback give the same answers."""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from .._base.arrays import Array


class Kind(IntEnum):
    """The pointwise losses, numbered as `LossKind` in cpp/interface.hpp."""

    SMOOTHED_AMPLITUDE = 0
    AMPLITUDE = 1
    INTENSITY = 2
    TRUNCATED_INTENSITY = 3
    TRUNCATED_AMPLITUDE = 4
    REWEIGHTED_AMPLITUDE = 5
    PERTURBED_AMPLITUDE = 6
    ACTIVATED_INTENSITY = 7
    QUADRATIC = 8
    POISSON = 9
    CAUCHY = 10
    LINEARISED = 11


# Columns of `sums`: the loss, the unweighted sum of squared amplitude residuals, a statistic that the loss
# defines, and the derivative of the loss by the background level.
VALUE, MISFIT, EXTRA, SLOPE, SUMS = range(5)
# Columns of the parameters, after the loss's own three.
LEVEL, CEILING, PARAMETERS = range(3, 6)
# Rows of tallies: the derivatives of the loss by gain and by background, and the misfit.
BY_GAIN, BY_BACKGROUND, SQUARES, TALLIES = range(4)


class Pointwise(NamedTuple):
    """A loss as the kernels take it: parameters in one row for all signals, or in one for each.

    `level` adds to every predicted intensity. An amplitude at or above `ceiling` only says "at least this".
    """

    kind: int
    parameters: Array

    @classmethod
    def of(
        cls, kind: Kind, *own: float | Array, level: float | Array = 0.0, ceiling: float | Array = np.inf
    ) -> "Pointwise":
        columns = [*enumerate(own), (LEVEL, level), (CEILING, ceiling)]
        table = np.zeros((max(getattr(values, "size", 1) for _, values in columns), PARAMETERS))
        for column, values in columns:
            table[:, column] = values
        return cls(int(kind), table)

    def for_signals(self, count: int) -> Array:
        return self.parameters if len(self.parameters) == count else self.parameters.repeat(count, axis=0)


class Kernels(Protocol):
    """`matrix` may have any layout. Other arrays are contiguous and of one precision, except the
    parameters and sums, which are double. A NaN in `y` drops that measurement."""

    @property
    def name(self) -> str: ...

    @property
    def threads(self) -> int: ...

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
        """Sums, scale * A^H psi(A z) and, given v, its derivative along v: a batch of one, in one read."""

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
        """For each block of `order`, in place: z -= step * sum of conj(a_i) psi_i / |a_i|^2.

        v follows the linearised update. `row_energy` holds |a_i|^2, or receives it if `measure`.
        Ends after a block whose mean misfit is below `goal`. Returns the rows visited and their misfit.
        """

    def forward(self, matrix: Array, z: Array, /) -> Array:
        """A z."""

    def adjoint(self, matrix: Array, u: Array, /) -> Array:
        """A^H u."""

    def row_energy(self, matrix: Array, out: Array, /) -> None:
        """out[i] = |a_i|^2."""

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
        """Replaces a batch u by psi(u), and v by the derivative along v. Returns each signal's sums.

        The predicted intensity is gain * |u|^2 + background + level. All signals share gain and background,
        and add to `tallies`, of shape (TALLIES, measurements).
        """

    def variation(self, image: Array, corner: float, weight: float, gradient: Array, /) -> float:
        """The sum of sqrt(|forward differences|^2 + corner^2) - corner. Adds `weight` times its gradient."""
