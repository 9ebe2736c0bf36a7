"""What `solve` returns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from ._base.arrays import Array


class Status(StrEnum):
    EXACT = "exact"
    FITTED = "fitted"
    STATIONARY = "stationary"
    AMBIGUOUS = "ambiguous"
    LIMIT = "limit"
    DIVERGED = "diverged"
    STOPPED = "stopped"


STATUS_DTYPE = np.dtype(f"U{max(map(len, Status))}")


def succeeded(status: Array) -> Array:
    return (status == Status.EXACT) | (status == Status.FITTED)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """With k signals, `x` has a last axis of length k, and `success`, `status` and `residual` are arrays.

    x          the recovered signal, up to a global phase
    success    whether `status` is "exact" or "fitted"
    status     "exact", "fitted", "stationary", "ambiguous", "limit", "diverged" or "stopped"
    message    what happened, and what to try
    residual   norm(abs(A @ x) - y) / norm(y) over the good measurements
    iterations updates made; with many signals, the most that any one chunk of them took
    passes     forward-and-adjoint applications of all of A, set-up and checks included, for each signal
    seconds    wall-clock time
    history    a record array with a row for each iteration: stage, residual, passes, seconds
    method     the method's name
    backend    "native" or "numba"
    seed       the integer that repeats this run, or None if a Generator was given
    """

    x: Array
    success: Any
    status: Any
    message: str
    residual: Any
    iterations: int
    passes: float
    seconds: float
    history: "np.recarray[Any, Any]"
    method: str
    backend: str
    seed: int | None

    def __repr__(self) -> str:
        if np.ndim(self.status):
            counts = zip(*np.unique(self.status, return_counts=True), strict=True)
            verdict = ", ".join(f"{count} {status}" for status, count in counts)
            residual = f"median residual={np.median(self.residual):.2e}"
        else:
            verdict, residual = f"status={self.status!r}", f"residual={self.residual:.2e}"
        return (
            f"Result({verdict}, {residual}, x of shape {self.x.shape}, method={self.method!r}, "
            f"iterations={self.iterations}, seconds={self.seconds:.3g})"
        )
