"""One view of everything else that can be A: a matrix, a LinearOperator, or a user's own operator."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, Rng, gaussian
from .._base.validation import check_shape, numeric_array


def is_operator(candidate: Any) -> bool:
    """Whether it has SciPy's LinearOperator protocol, or that of `phaseless.operators`."""
    return hasattr(candidate, "matvec") or hasattr(candidate, "input_shape")


class ForeignOperator:
    """Gives flat vectors to the user's code, and checks what comes back."""

    def __init__(self, operator: Any) -> None:
        own = hasattr(operator, "input_shape")
        needed = ("forward", "adjoint", "output_shape") if own else ("matvec", "rmatvec", "shape")
        if missing := [name for name in needed if not hasattr(operator, name)]:
            raise TypeError(f"A, of type {type(operator).__name__}, lacks {' and '.join(missing)}")
        self._forward: Callable[[Array], Any]
        self._adjoint: Callable[[Array], Any]
        if own:
            self.input_shape = check_shape("A.input_shape", operator.input_shape)
            self.output_shape = check_shape("A.output_shape", operator.output_shape)
            self._forward = lambda x: operator.forward(x.reshape(self.input_shape))
            self._adjoint = lambda u: operator.adjoint(u.reshape(self.output_shape))
        else:
            m, n = check_shape("A.shape", operator.shape)
            # PyLops keeps the shapes of images under these names.
            self.input_shape = check_shape("A.dims", getattr(operator, "dims", n))
            self.output_shape = check_shape("A.dimsd", getattr(operator, "dimsd", m))
            self._forward, self._adjoint = operator.matvec, operator.rmatvec
        declared = getattr(operator, "dtype", None)
        self.dtype = np.dtype(declared or np.float64)
        self.takes_real = self.dtype.kind != "c"  # real signals are handed over as real arrays
        if self.takes_real:  # an operator may call itself real for its input alone
            trial = np.ones(math.prod(self.input_shape), self.dtype if self.dtype.kind == "f" else np.float64)
            found = self.forward(trial).dtype
            self.dtype = found if declared is None or found.kind == "c" else self.dtype

    @property
    def floating_dtype(self) -> np.dtype[Any]:
        return np.result_type(self.dtype, np.float32 if self.dtype.kind in "fc" else np.float64)

    @cached_property
    def on_real_signals(self) -> bool:
        """Whether it takes real signals to complex measurements, as one built on rfft does: then its adjoint
        gives real ones, and it is linear over the reals alone."""
        if self.dtype.kind != "c":
            return False
        trial = gaussian(np.random.default_rng(0), (math.prod(self.output_shape),), self.dtype)
        return self.adjoint(trial).dtype.kind != "c"

    def dot_products(self, rng: Rng, real: bool) -> tuple[complex, complex, float]:
        """<A x, u> and <x, A^H u> for random x and u, and the typical size of either."""
        dtype = self.floating_dtype
        real = self.on_real_signals or (real and self.takes_real)
        x = gaussian(rng, (math.prod(self.input_shape),), np.finfo(dtype).dtype if real else dtype)
        u = gaussian(rng, (math.prod(self.output_shape),), dtype)
        image, back = self.forward(x).astype(complex), self.adjoint(u).astype(complex)
        sides = np.array([np.vdot(u, image), np.vdot(back, x)])
        left, right = sides.real if real else sides
        return left, right, max(float(np.linalg.norm(image)), float(np.linalg.norm(back))) or 1.0

    def forward(self, x: Array) -> Array:
        return self._checked("A's forward product", self._forward(x.copy()), self.output_shape)

    def adjoint(self, u: Array) -> Array:
        try:
            result = self._adjoint(u.copy())
        except NotImplementedError:
            raise TypeError("A has no adjoint; give the LinearOperator an rmatvec") from None
        return self._checked("A's adjoint product", result, self.input_shape)

    @staticmethod
    def _checked(name: str, result: Any, shape: tuple[int, ...]) -> Array:
        array = numeric_array(name, result)
        if array.size != math.prod(shape):
            raise ValueError(f"{name} has shape {array.shape}; it must have shape {shape}")
        return array.reshape(-1)


def as_operator(A: Any) -> ForeignOperator:
    """Matrices too."""
    if not is_operator(A):
        from scipy.sparse.linalg import aslinearoperator

        A = aslinearoperator(A)
    return ForeignOperator(A)
