"""Which positions of a scan lie near which, and what they tell of each other."""

import numpy as np

from .._base.arrays import Array, ratio

_NEIGHBOURS = 6


def nearest(points: Array, to: Array, count: int) -> tuple[Array, Array]:
    """The distances and the numbers of up to `count` points for each row of `to`, the nearest first."""
    from scipy.spatial import KDTree

    return KDTree(points).query(to, list(range(1, min(count, len(points)) + 1)))


def interpolated(nominal: Array, found: Array, wanted: Array) -> Array:
    """Where frames with the nominal positions `wanted` are likely to have been: by the affine map that fits
    best, and then by what it leaves among their neighbours."""

    def terms(points: Array) -> Array:
        return np.column_stack([points - nominal.mean(axis=0), np.ones(len(points))])

    affine = np.linalg.lstsq(terms(nominal), found)[0]
    near = nearest(nominal, wanted, _NEIGHBOURS)[1]
    return terms(wanted) @ affine + (found - terms(nominal) @ affine)[near].mean(axis=1)


def alternating(positions: Array) -> Array:
    """Each frame joins the half that has fewer of its neighbours, so that both halves cover the scan."""
    distances, near = nearest(positions, positions, 5)
    sides = np.zeros(len(positions))
    for frame in range(len(positions)):
        sides[frame] = -1 if sides[near[frame]] @ ratio(1, distances[frame] ** 2) > 0 else 1
    return sides > 0
