"""The loss and its derivatives, for other people's optimisers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import losses
from .._backends.protocol import VALUE, Pointwise
from .._base.arrays import Array, ratio, scaled
from .._base.validation import as_array
from .._maps import LinearMap, split_off_ranks
from .._maps.counts import Amplitudes, Counts
from .inputs import detector_of, prepare, signal_batch
from .measurements import Measurements
from .model import Model
from .wishes import ceiling_of


def _measured(data: Measurements, linear_map: LinearMap, loss: losses.Loss) -> tuple[Amplitudes, float]:
    """The amplitudes, and a shift of all intensities that lets a loss on intensities use negative ones."""
    real = linear_map.real
    if data.can_stream(linear_map):
        return data.as_stored(slice(None), real), 0.0
    reach = np.inf if isinstance(loss, losses.Intensity) else getattr(loss, "offset", 0.0)
    y = data.amplitudes(slice(None), real, signed=reach > 0)
    deepest = float(np.fmin.reduce(y, axis=None, initial=0)) ** 2
    if not 0 < deepest <= reach:
        data.warn_of_clipping(stacklevel=3)
        return np.maximum(y, 0, out=y).astype(real, copy=False), 0.0
    return np.sqrt(np.maximum(y * abs(y) + deepest, 0)).astype(real), deepest


def _with_levels(loss: losses.Loss, level: Array, shift: float, ceiling: float) -> Pointwise:
    even = np.ones(len(level))
    pointwise = Model(level, shift * even, 0 * even, ceiling * even).with_levels(loss._pointwise())
    if shift and isinstance(loss, losses.Poisson):  # the shift is part of its offset
        pointwise.parameters[:, 0] -= shift
    return pointwise


class Objective:
    """A loss F(z), the mean over the good measurements, in the units of A and y.

    The gradient g satisfies F(z + d) = F(z) + Re<g, d> + ..., for real and complex signals alike. With
    k signals, z has a last axis of length k and F is the sum of their losses. The arguments are those of
    `solve`, and `gain` and `background` are held fixed, shaped as in `Result.model`. A is not copied, nor are
    an imaging operator's frames and mask if the frames are small integers or a memory map: do not change
    these while the objective is in use.
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        loss: str | losses.Loss = "saf",
        *,
        field: str | None = None,
        intensity: bool = False,
        mask: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        background: ArrayLike | None = None,
        saturation: float | None = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        local, ranks = split_off_ranks(A)
        with ranks.together():
            chosen = losses._resolve(loss)
            self._map, data = prepare(
                local, y, ranks, field=field, intensity=intensity, mask=mask, backend=backend, threads=threads
            )
            self._map.check_finite()
            self._y, shift = _measured(data, self._map, chosen)
            level, self._detector = detector_of(self._map, data, gain, background)
            self._loss = _with_levels(chosen, level, shift, ceiling_of(saturation, intensity))
            counts = (
                self._y.good_counts() if isinstance(self._y, Counts) else (~np.isnan(self._y)).sum(axis=1)
            )
            self._shares = ratio(1, ranks.sum(counts))
        self._shape = (*self._map.input_shape, data.signals) if data.many else self._map.input_shape
        self._single = data.signals == 1
        self._share = float(self._shares[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of z."""
        return self._shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of z and of the gradient."""
        return self._map.dtype

    @property
    def backend(self) -> str:
        return self._map.kernels.name

    def __call__(self, z: ArrayLike) -> tuple[float, Array]:
        """The value and the gradient, in one read of A. z may also be flat; the gradient has its shape."""
        return self._evaluate(as_array(z), None)

    def hessp(self, z: ArrayLike, v: ArrayLike) -> Array:
        """The Hessian at z times v, in one read of A. For a complex signal it is linear over the reals."""
        return self._evaluate(as_array(z), as_array(v))[1]

    def _batch(self, name: str, a: Array) -> Array:
        if self._single and a.shape == self._shape and a.dtype == self._map.dtype and a.flags.carray:
            return a.reshape(1, -1)
        signals = len(self._y)
        shaped = a.reshape(self._shape) if a.shape == (signals * self._map.n,) else a
        if signals > 1 and shaped.shape != self._shape:
            raise ValueError(f"{name} has shape {a.shape}; it must have the shape of x, {self._shape}")
        return self._map.as_signal(signal_batch(name, shaped, self._map, signals, finite=False)).copy()

    def _evaluate(self, z: Array, v: Array | None) -> tuple[float, Array]:
        """The value, and the gradient or else the product with v."""
        shape = z.shape if v is None else v.shape
        if self._single and self._map.ranks.size == 1:  # spares small problems the cost of the general case
            tangent = None if v is None else self._batch("v", v)
            results = self._map.evaluate(
                self._loss, self._y, None, self._batch("z", z), tangent, self._share, self._detector
            )
            return results[0].item(VALUE) * self._share, results[-1].reshape(shape)
        with self._map.ranks.together():
            tangent = None if v is None else self._batch("v", v)
            scale = self._share if self._single else 1.0
            sums, *results = self._map.evaluate(
                self._loss, self._y, None, self._batch("z", z), tangent, scale, self._detector
            )
        result = results[-1] if self._single else scaled(self._shares, results[-1]).T
        return float(sums[:, VALUE] @ self._shares), result.reshape(shape)
