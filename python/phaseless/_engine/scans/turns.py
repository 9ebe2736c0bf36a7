"""How a scan lies to its detector.

A turn is an orthogonal matrix: `positions @ turn` lie along the detector's axes. In the far field half a turn
cannot be seen, as it only exchanges the object and the defocus for their conjugate mirror images.
"""

import numpy as np

from ..._base.arrays import Array

NONE = np.eye(2)


def by_angle(angle: float, mirrored: bool) -> Array:
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.diag([1, -1 if mirrored else 1]) @ np.array([[cosine, sine], [-sine, cosine]])


def by_quarters(count: int) -> list[Array]:
    """By 0, 1, ... quarters of a circle, and then the same mirrored."""
    return [np.round(by_angle(k * np.pi / 2, mirrored)) for mirrored in (False, True) for k in range(count)]


def is_none(turn: Array) -> bool:
    return np.array_equal(turn, NONE)


def _degrees_between(turn: Array, other: Array) -> float:
    """Up to half a turn, which does not count; 90 if just one of them mirrors."""
    return float(np.degrees(np.arccos(min(abs(np.vdot(turn, other)) / 2, 1))))


def squared_up(turn: Array, degrees: float) -> Array:
    """Most scans run along the detector's axes, which is known better than any angle can be measured."""
    square = np.round(turn)
    return square if abs(square).sum() == 2 and _degrees_between(turn, square) < degrees else turn


def lesser(turn: Array) -> Array:
    """Of a turn and its opposite, the one that changes the positions less."""
    return turn if turn[0, 0] + 0.5 * turn[0, 1] >= 0 else -turn


def described(turn: Array) -> str:
    """What was done to the positions."""
    mirrored = np.linalg.det(turn) < 0
    degrees = np.degrees(np.arctan2(turn[0, 1], turn[0, 0]))
    if mirrored and abs(turn[0, 1]) == 1:
        return "swapped, rows for columns" + (", and negated" if turn[0, 1] < 0 else "")
    if mirrored and abs(turn[0, 0]) == 1:
        return f"mirrored, by negating their {'rows' if turn[0, 0] < 0 else 'columns'}"
    return f"{'mirrored and ' * bool(mirrored)}turned by {degrees:.0f} degrees"


def distinct(turns: list[Array | None]) -> list[Array]:
    """Refining the positions takes up a few degrees."""
    kept: list[Array] = []
    for turn in turns:
        if turn is not None and all(_degrees_between(turn, other) > 5 for other in kept):
            kept.append(turn)
    return kept


def between(nominal: Array, positions: Array) -> Array:
    left, _, right = np.linalg.svd((nominal - nominal.mean(axis=0)).T @ positions)
    return squared_up(left @ right, 1.5)
