"""Test problems, and the error of a solution whose truth is known."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, gaussian, phase
from .._base.machine import require_memory
from .._base.validation import as_array, check_choice, check_count, check_flag, check_number, numeric_array


def gaussian_problem(
    n: int = 1000,
    m: int | None = None,
    field: str = "complex",
    noise: float = 0.0,
    seed: "int | np.random.Generator | None" = None,
) -> tuple[Array, Array, Array]:
    """A random problem, as in the SAF paper.

    Args:
        n: How many unknowns.
        m: How many measurements; by default 8 n.
        field: `"real"` or `"complex"`, for both A and x.
        noise: The standard deviation of Gaussian noise on y.
        seed: An integer or a `Generator`.

    Returns:
        (A, x, y). A has Gaussian entries of mean square 1. The real and, if any, imaginary parts of x are
        standard normal. y is `abs(A @ x)` plus the noise, clipped at 0.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> A.shape, np.allclose(y, abs(A @ x))
        ((128, 16), True)
    """
    check_count("n", n)
    m = 8 * n if m is None else m
    check_count("m", m)
    check_choice("field", field, ("real", "complex"))
    check_number("noise", noise, allow_low=True)
    if seed is not None and not isinstance(seed, np.random.Generator):
        check_count("seed", seed, 0)
    dtype = np.dtype(np.complex128 if field == "complex" else np.float64)
    require_memory(int(m) * int(n) * dtype.itemsize, f"A, of shape ({m}, {n}),")
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (m, n), dtype)
    x = gaussian(rng, (n,), dtype) * (2**0.5 if field == "complex" else 1)
    return A, x, np.maximum(np.abs(A @ x) + noise * rng.standard_normal(m), 0)


def _pair(estimate: ArrayLike, truth: ArrayLike, axis: Any) -> tuple[Array, Array, Any]:
    # Watching the error of a tensor that is being trained loses no gradient that anyone wants.
    estimate, truth = (as_array(each) if hasattr(each, "detach") else each for each in (estimate, truth))
    z, x = numeric_array("estimate", estimate), numeric_array("truth", truth)
    if z.shape != x.shape:
        raise ValueError(f"estimate has shape {z.shape} and truth has shape {x.shape}; they must be the same")
    return z, x, (0 if z.ndim == 2 else None) if isinstance(axis, str) and axis == "auto" else axis


def _length(a: Array, axis: Any) -> Array:
    return np.sqrt(np.sum(np.abs(a).astype(np.float64) ** 2, axis=axis, keepdims=True))


def align(estimate: ArrayLike, truth: ArrayLike, *, conjugate: bool = False, axis: Any = "auto") -> Array:
    """`estimate`, turned by the global phase (or sign) that brings it nearest to `truth`.

    Args:
        estimate: A signal, or several.
        truth: Of the same shape.
        conjugate: Whether to take the complex conjugate where that is nearer, as a real A needs.
        axis: The axes that make up one signal. By default each column of a 2-D array is a signal of its own,
            so pass None for one image.

    Returns:
        The turned estimate.

    Example:
        >>> phaseless.align([-1.0, -2.1], [1.0, 2.0]).tolist()
        [1.0, 2.1]
    """
    check_flag("conjugate", conjugate)
    z, x, axes = _pair(estimate, truth, axis)
    precise = x.astype(np.result_type(x.dtype, np.float64))
    turned = [
        each * phase(np.sum(np.conj(each) * precise, axis=axes, keepdims=True))
        for each in ((z, np.conj(z)) if conjugate else (z,))
    ]
    nearest = np.where(_length(turned[0] - x, axes) <= _length(turned[-1] - x, axes), turned[0], turned[-1])
    return nearest.astype(np.result_type(z.dtype, x.dtype, np.float32))


def relative_error(
    estimate: ArrayLike, truth: ArrayLike, *, conjugate: bool = False, axis: Any = "auto"
) -> Any:
    """`norm(align(estimate, truth) - truth) / norm(truth)`, the error up to a global phase.

    Args:
        estimate: A signal, or several.
        truth: Of the same shape. Against a truth of 0 the error is 0 or infinite.
        conjugate: Whether the complex conjugate counts as right too.
        axis: As in `align`. Pass None for one image.

    Returns:
        A float, or an array with one for each signal.

    Example:
        >>> image = np.ones((4, 4))
        >>> round(phaseless.relative_error(1.1j * image, image, axis=None), 6)
        0.1
    """
    z, x, axes = _pair(estimate, truth, axis)
    distance, size = _length(align(z, x, conjugate=conjugate, axis=axes) - x, axes), _length(x, axes)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.squeeze(np.where(distance == 0, 0.0, distance / size), axis=axes)
    return error if error.ndim else float(error)
