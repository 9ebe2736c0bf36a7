"""How a solve can end."""

from enum import StrEnum

import numpy as np

from .arrays import Array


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
