"""The loss and its derivatives, for other people's optimisers."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import losses
from .._backends.protocol import VALUE, Pointwise
from .._base.arrays import Array, first_position, ratio, scaled
from .._base.machine import require_memory
from .._base.validation import as_array, numeric_array
from .._maps import LinearMap, split_off_ranks
from .._maps.counts import Amplitudes, Counts
from .._maps.detector import Detector
from .custom_loss import CustomPass
from .inputs import detector_of, measurements_for, prepare, signal_batch
from .measurements import Measurements
from .model import Model
from .spec import ceiling_of

# (z, v, scale) -> [sums, ..., scale times the gradient or else times its derivative along v]
_Pass = Callable[[Array, Array | None, float], list[Array]]


def _measured(data: Measurements, linear_map: LinearMap, loss: losses.Loss) -> tuple[Amplitudes, float]:
    """The amplitudes, negative where the intensity is and the loss can use that, and the shift of all
    intensities that the kernels then need."""
    real = linear_map.real
    if data.can_stream(linear_map):
        return data.as_stored(slice(None), real), 0.0
    reach = np.inf if isinstance(loss, losses.Intensity | losses.Custom) else getattr(loss, "offset", 0.0)
    y = data.amplitudes(slice(None), real, signed=reach > 0)
    deepest = float(np.fmin.reduce(y, axis=None, initial=0)) ** 2
    if not 0 < deepest <= reach:
        data.warn_of_clipping()
        return np.maximum(y, 0, out=y).astype(real, copy=False), 0.0
    return y, deepest


def _weights_of(weights: Array, data: Measurements, y: Amplitudes, real: np.dtype[Any]) -> Array:
    """One row for all signals, or one for each."""
    if weights.dtype.kind == "c":
        raise TypeError("weights is complex; it must be real")
    try:
        shaped = np.broadcast_to(
            weights[..., None] if data.many and weights.shape == data.shape[:-1] else weights, data.shape
        )
    except ValueError:
        raise ValueError(
            f"weights has shape {weights.shape}; it must broadcast against y, of shape {data.shape}"
        ) from None
    if not (weights.min() >= 0 and weights.max() <= np.finfo(real).max):
        # The inverse of a variance is often infinite just where there is no measurement.
        shaped = np.where(np.isnan(y[:, :]).T.reshape(data.shape), 0, shaped)
        if (bad := ~((shaped >= 0) & (shaped <= np.finfo(real).max))).any():
            at = first_position(bad)
            raise ValueError(f"weights is {shaped[at]} at y{list(at)}; it must be finite and not negative")
    rows = np.moveaxis(shaped, -1, 0) if data.many else shaped[None]
    rows = rows[:1] if rows.strides[0] == 0 else rows
    require_memory(rows.size * real.itemsize, "weights")
    return np.ascontiguousarray(rows, real).reshape(len(rows), -1)


def _with_levels(loss: losses.Loss, level: Array, shift: float, ceiling: float) -> Pointwise:
    even = np.ones(len(level))
    pointwise = Model(level, shift * even, 0 * even, ceiling * even).with_levels(loss._pointwise())
    if shift and isinstance(loss, losses.Poisson):  # the shift is part of its offset
        pointwise.parameters[:, 0] -= shift
    return pointwise


def _kernel_pass(
    linear_map: LinearMap, loss: Pointwise, y: Amplitudes, weights: Array | None, detector: Detector | None
) -> _Pass:
    if weights is None or not linear_map.ranks.sum(len(weights) - 1):
        shared = None if weights is None else weights[0]
        return lambda z, v, scale: linear_map.evaluate(loss, y, shared, z, v, scale, detector)
    # The kernels take one row of weights, so each signal gets a pass of its own.
    parameters, own = loss.for_signals(len(y)), np.broadcast_to(weights, y.shape)
    rows = [slice(k, k + 1) for k in range(len(y))]
    passes = [
        _kernel_pass(linear_map, loss._replace(parameters=parameters[k]), y[k], own[k], detector)
        for k in rows
    ]

    def in_turn(z: Array, v: Array | None, scale: float) -> list[Array]:
        parts = [each(z[k], None if v is None else v[k], scale) for k, each in zip(rows, passes, strict=True)]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    return in_turn


class Objective:
    """A loss F(z) for your own optimiser: the mean over the good measurements, in the units of A and y.

    The gradient g satisfies `F(z + d) = F(z) + Re<g, d> + ...`, for real and complex signals alike. With k
    signals, z has a last axis of length k and F is the sum of their losses.

    A is not copied, nor are an imaging operator's frames and mask if the frames are small integers or a
    memory map: do not change these while the objective is in use. A pickle holds a copy of them all.

    Args:
        A: A matrix or an operator, as in `solve`.
        y: The measurements.
        loss: `"saf"`, `"amplitude"`, `"intensity"`, `"poisson"`, or an object from `phaseless.losses`.
        field: What z is, `"real"` or `"complex"`. By default, what A is.
        intensity: Whether y holds intensities.
        mask: True for good measurements, broadcast against y.
        weights: They multiply the terms, and broadcast as `mask` does. Finite and not negative wherever y is
            good. Signals with weights of their own take a read of A each.
        gain: Multiplies the predicted intensity. It is held fixed, and shaped as in `Result.model`.
        background: Likewise, and is then added.
        saturation: Values of y from here on mean "at least this".
        backend: As in `solve`.
        threads: As in `solve`.

    Example:
        >>> from scipy.optimize import minimize
        >>> A, x, y = phaseless.gaussian_problem(n=16, m=200, field="real", seed=0)
        >>> found = minimize(phaseless.Objective(A, y), np.ones(16), jac=True)
        >>> phaseless.relative_error(found.x, x) < 1e-3
        True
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
        weights: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        background: ArrayLike | None = None,
        saturation: float | None = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        local, ranks = split_off_ranks(A)
        self._together: Callable[[], AbstractContextManager[None]] = ranks.together
        with ranks.together():
            arrays = {"weights": weights, "gain": gain, "background": background}
            door: dict[str, Any] = {
                "field": field,
                "intensity": intensity,
                "backend": backend,
                "threads": threads,
            }
            self._settings: dict[str, Any] = {"loss": losses._resolve(loss), "saturation": saturation, **door}
            self._settings |= {
                name: numeric_array(name, value).copy() for name, value in arrays.items() if value is not None
            }
            self._map, data = prepare(local, y, ranks, mask=mask, **door)
            self._map.check_finite()
            self._take(data)
        self._stored_as = self._y.values.dtype.name if isinstance(self._y, Counts) else None
        self._A = None if local is not A else A if self._map.matrix is None else self._map.matrix

    @classmethod
    def _within_solve(cls, linear_map: LinearMap, y: Amplitudes, loss: str | losses.Loss) -> Self:
        """Of one signal's checked amplitudes. The solve already shares errors among the ranks."""
        self = object.__new__(cls)
        self._map, self._A, self._together = linear_map, None, nullcontext
        self._settings = {"loss": losses._resolve(loss), "intensity": False}
        self._shape = linear_map.input_shape
        self._bind(y, 0.0, None, np.zeros(1), None)
        return self

    def _take(self, data: Measurements) -> None:
        linear_map, given = self._map, self._settings.get
        y, shift = _measured(data, linear_map, self._settings["loss"])
        weights = given("weights")
        self._y_shape = data.shape
        self._shape = (*linear_map.input_shape, data.signals) if data.many else linear_map.input_shape
        self._bind(
            y,
            shift,
            None if weights is None else _weights_of(weights, data, y, linear_map.real),
            *detector_of(linear_map, data, given("gain"), given("background")),
        )

    def _bind(
        self, y: Amplitudes, shift: float, weights: Array | None, level: Array, detector: Detector | None
    ) -> None:
        linear_map, loss = self._map, self._settings["loss"]
        ceiling = ceiling_of(self._settings.get("saturation"), self._settings["intensity"])
        counts = y.good_counts() if isinstance(y, Counts) else (~np.isnan(y)).sum(axis=1)
        self._y, self._shares = y, ratio(1, linear_map.ranks.sum(counts))
        self._single, self._share = len(y) == 1, float(self._shares[0])
        self._pass: _Pass
        if isinstance(loss, losses.Custom):
            self._pass = CustomPass(loss, linear_map, y, weights, level, ceiling, detector)
            return
        if shift and not isinstance(y, Counts):
            y = np.sqrt(np.maximum(y * abs(y) + shift, 0)).astype(linear_map.real)
        self._pass = _kernel_pass(linear_map, _with_levels(loss, level, shift, ceiling), y, weights, detector)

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
        """The kernels in use: "native" or "numba"."""
        return self._map.kernels.name

    def __call__(self, z: ArrayLike) -> tuple[float, Array]:
        """The loss and its gradient, in one read of A.

        Args:
            z: The signal. It may also be flat.

        Returns:
            The value, and the gradient in the shape of z.

        Example:
            >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
            >>> value, gradient = phaseless.Objective(A, y)(x)
            >>> value < 1e-20, gradient.shape
            (True, (16,))
        """
        return self._evaluate(as_array(z, "z"), None)

    def hessp(self, z: ArrayLike, v: ArrayLike) -> Array:
        """The Hessian at z times v, in one read of A. For a complex signal it is linear over the reals.

        Args:
            z: The signal.
            v: A direction, of the same shape.

        Returns:
            The product, in that shape.

        Example:
            >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
            >>> np.allclose(phaseless.Objective(A, y).hessp(x, 1j * x), 0)  # the global phase is free
            True
        """
        return self._evaluate(as_array(z, "z"), as_array(v, "v"))[1]

    def with_data(self, y: ArrayLike, mask: ArrayLike | None = None) -> Self:
        """The objective of other data, with any number of signals. It shares A, which is not read again,
        and keeps the precision and every setting but `mask`.

        Args:
            y: The new measurements.
            mask: True for the good ones.

        Returns:
            A new `Objective`.

        Example:
            >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
            >>> brighter = phaseless.Objective(A, y).with_data(2 * y)
            >>> brighter(2 * x)[0] < 1e-20
            True
        """
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        with self._together():
            other._take(measurements_for(self._map, y, mask, self._settings["intensity"]))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """The arguments that make it again, so that a pickle holds nothing private."""
        if self._A is None:
            raise TypeError(
                "this Objective belongs to MPI ranks or to a solve in progress, and cannot be pickled; "
                "make one from A and y in each process"
            )
        y = self._y
        if isinstance(y, Counts) and y.values.dtype.name != self._stored_as:
            y = y.whole()  # the first data may have set the precision, which these would not
        if isinstance(y, Counts):
            values, good = y.values, y.good
        else:
            values, good = y * abs(y) if self._settings["intensity"] else y, ~np.isnan(y)

        def as_given(batch: Array) -> Array:
            return np.moveaxis(batch, 0, -1).reshape(self._y_shape)

        mask = None if good is None or good.all() else as_given(good)
        return {"A": self._A, "y": as_given(values), "mask": mask, **self._settings}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Objective.__init__(self, **arguments)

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
            results = self._pass(self._batch("z", z), None if v is None else self._batch("v", v), self._share)
            return results[0].item(VALUE) * self._share, results[-1].reshape(shape)
        with self._together():
            scale = self._share if self._single else 1.0
            sums, *results = self._pass(
                self._batch("z", z), None if v is None else self._batch("v", v), scale
            )
        result = results[-1] if self._single else scaled(self._shares, results[-1]).T
        return float(sums[:, VALUE] @ self._shares), result.reshape(shape)
