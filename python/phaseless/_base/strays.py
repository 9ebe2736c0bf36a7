"""Positions that cannot belong to their scan."""

import numpy as np

from .arrays import Array


def check_strays(positions: Array, frame_shape: tuple[int, ...], numbers: Array | None = None) -> None:
    """One slip of an encoder would make the object many times as large. `numbers` are the frames' own."""
    if len(positions) < 5:
        return
    spare = max(1, len(positions) // 20)
    low, high = np.sort(positions, axis=0)[[spare, -1 - spare]]
    beyond = np.maximum(low - positions, positions - high).max(axis=1)
    if len(strays := np.flatnonzero(beyond > (high - low).max() + max(frame_shape))):
        names = ", ".join(map(str, (strays if numbers is None else numbers[strays])[:10]))
        raise ValueError(
            f"the position of frame {names} lies {beyond.max():.0f} pixels outside the rest of the scan, "
            f"which spans {(high - low).max():.0f}; correct it, or leave that frame out"
        )
