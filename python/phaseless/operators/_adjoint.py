"""The dot-product test."""

import math
from typing import Any

import numpy as np

from .._base.validation import check_number
from ._foreign import as_operator


def check_adjoint(op: Any, *, tol: float | None = None, seed: int = 0) -> float:
    """Tests that `<A x, u> = <x, A^H u>` for random x and u.

    Args:
        op: Anything that `solve` takes as A.
        tol: The largest mismatch allowed; by default the square root of the precision's epsilon.
        seed: For x and u.

    Returns:
        The mismatch, relative to the typical size of either side.

    Raises:
        ValueError: The mismatch is above `tol`.

    Example:
        >>> from scipy.sparse.linalg import LinearOperator
        >>> running_sum = LinearOperator((8, 8), np.cumsum, lambda u: np.cumsum(u[::-1])[::-1], dtype=float)
        >>> phaseless.operators.check_adjoint(running_sum) < 1e-12
        True
    """
    if tol is not None:
        check_number("tol", tol)
    operator = as_operator(op)
    rng = np.random.default_rng(seed)
    trials = [operator.dot_products(rng, real=False) for _ in range(3)]
    mismatches = [abs(left - right) / typical for left, right, typical in trials]
    mismatch, allowed = float(np.max(mismatches)), tol or math.sqrt(np.finfo(operator.floating_dtype).eps)
    if not mismatch <= allowed:
        raise ValueError(
            f"op fails the adjoint test: <A x, u> and <x, A^H u> differ by {mismatch:.2g} of their size, "
            f"above {allowed:.2g}. Look for a missing conjugate, or an FFT without norm='ortho'"
        )
    return mismatch
