"""Changes of variables z = W c that make the columns of A orthonormal, or nearly so."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, gaussian, inner, norm, ratio

_POWER_STEPS = 4
_DOMINANT = 12.0  # an eigenvalue this far above the mean is worth taking out


@dataclass(frozen=True)
class Whitener:
    """W W^H approximates the pseudo-inverse of the Gram matrix G = A^H diag(weights) A."""

    apply: Callable[[Array], Array]  # W
    adjoint: Callable[[Array], Array]  # W^H
    # Where W^H G W is exactly diagonal: its non-zero entries.
    spectrum: Array | None


IDENTITY = Whitener(lambda c: c, lambda g: g, None)


def column_whitener(
    energy: Array, support: Array | None, dtype: np.dtype[Any], gram_product: Callable[[Array], Array]
) -> Whitener:
    """Scales the columns, and damps one dominant direction, such as the mean of 0/1 patterns."""
    scale = (ratio(1, np.sqrt(energy)) * (1 if support is None else support)).astype(np.finfo(dtype).dtype)
    direction, largest = gaussian(np.random.default_rng(0), (1, len(scale)), dtype), 0.0
    for _ in range(_POWER_STEPS):
        direction /= norm(direction)[0] or 1
        image = scale * gram_product(scale * direction)
        direction, largest = image, float(inner(direction, image)[0])
    if not largest > _DOMINANT:
        return Whitener(lambda c: scale * c, lambda g: scale * g, None)

    direction /= norm(direction)[0]
    count = np.count_nonzero(scale)
    others = max((count - largest) / (count - 1), 1e-6)  # the mean of the other eigenvalues
    removed = 1 - (others / largest) ** 0.5

    def damp(c: Array) -> Array:
        return (c - removed * np.vecdot(direction, c)[:, None] * direction) / others**0.5

    return Whitener(lambda c: scale * damp(c), lambda g: damp(scale * g), None)
