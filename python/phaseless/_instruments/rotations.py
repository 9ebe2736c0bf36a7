"""How a scan lies to its detector.

A rotation is an orthogonal matrix, which may mirror: `positions @ rotation` lie along the detector's axes. In
the far field half a turn cannot be seen, as it only exchanges the object and the defocus for their conjugate
mirror images.
"""

import numpy as np

from .._base.arrays import Array

NONE = np.eye(2)


def by_angle(angle: float, mirrored: bool) -> Array:
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.diag([1, -1 if mirrored else 1]) @ np.array([[cosine, sine], [-sine, cosine]])


def by_quarters(count: int) -> list[Array]:
    """By 0, 1, ... quarters of a circle, and then the same mirrored."""
    return [np.round(by_angle(k * np.pi / 2, mirrored)) for mirrored in (False, True) for k in range(count)]


def unless_none(rotation: Array) -> Array | None:
    return None if np.array_equal(rotation, NONE) else rotation


def _degrees_between(rotation: Array, other: Array) -> float:
    """Up to half a turn, which does not count; 90 if just one of them mirrors."""
    return float(np.degrees(np.arccos(min(abs(np.vdot(rotation, other)) / 2, 1))))


def squared_up(rotation: Array, degrees: float) -> Array:
    """Most scans run along the detector's axes, which is known better than any angle can be measured."""
    square = np.round(rotation)
    return square if abs(square).sum() == 2 and _degrees_between(rotation, square) < degrees else rotation


def lesser(rotation: Array) -> Array:
    """Of a rotation and its opposite, the one that changes the positions less."""
    return rotation if rotation[0, 0] + 0.5 * rotation[0, 1] >= 0 else -rotation


def finding(what: str, rotation: Array, sign_is_open: bool) -> str:
    """The words for a rotation that was found."""
    found = f"The {what} did not lie along the detector's axes, and were {_described(rotation)}."
    return found + sign_is_open * (
        f" They fit as well if {_described(-rotation)}, and then the phase of x has the opposite sign: "
        "the data leave that sign open. Settle it by what you know of the sample or of the defocus."
    )


def _described(rotation: Array) -> str:
    """What was done to the positions."""
    mirrored = np.linalg.det(rotation) < 0
    degrees = np.degrees(np.arctan2(rotation[0, 1], rotation[0, 0]))
    if mirrored and abs(rotation[0, 1]) == 1:
        return "swapped, rows for columns" + (", and negated" if rotation[0, 1] < 0 else "")
    if mirrored and abs(rotation[0, 0]) == 1:
        return f"mirrored, by negating their {'rows' if rotation[0, 0] < 0 else 'columns'}"
    return f"{'mirrored and ' * bool(mirrored)}turned by {degrees:.0f} degrees"


def distinct(rotations: list[Array | None]) -> list[Array]:
    """Refining the positions takes up a few degrees."""
    kept: list[Array] = []
    for rotation in rotations:
        if rotation is not None and all(_degrees_between(rotation, other) > 5 for other in kept):
            kept.append(rotation)
    return kept


def between(nominal: Array, positions: Array) -> Array:
    left, _, right = np.linalg.svd((nominal - nominal.mean(axis=0)).T @ positions)
    return squared_up(left @ right, 1.5)
