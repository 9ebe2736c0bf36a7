"""How a solve can end."""

from typing import ClassVar

import numpy as np

from .arrays import Array


class Status(str):
    """Not an enum, which NumPy takes several times as long to compare with an array."""

    EXACT: ClassVar["Status"]
    FITTED: ClassVar["Status"]
    STATIONARY: ClassVar["Status"]
    AMBIGUOUS: ClassVar["Status"]
    LIMIT: ClassVar["Status"]
    DIVERGED: ClassVar["Status"]
    STOPPED: ClassVar["Status"]


for _name in Status.__annotations__:
    setattr(Status, _name, Status(_name.lower()))

STATUS_DTYPE = np.dtype(f"U{max(map(len, Status.__annotations__))}")


def succeeded(status: Array) -> Array:
    return (status == Status.EXACT) | (status == Status.FITTED)
