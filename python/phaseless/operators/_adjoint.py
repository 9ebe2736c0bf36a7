"""The dot-product test."""

import math
from typing import Any

import numpy as np

from .._base.validation import check_number
from ._foreign import as_operator


def check_adjoint(op: Any, *, tol: float | None = None, seed: int = 0) -> float:
    """Tests that <A x, u> = <x, A^H u> for random x and u, and raises ValueError if not.

    `op` is anything that `solve` takes as A. Returns the mismatch, relative to the typical size of
    either side. `tol` defaults to the square root of the precision's epsilon.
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
