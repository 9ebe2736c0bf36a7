"""The words for what was fitted beside x, and for what was left out."""

import numpy as np

from .._base.arrays import Array
from .._maps import LinearMap
from .._model.noise import Noise

_NAMED = 5


def listed(items: list[str]) -> str:
    if len(items) > _NAMED:
        items = [*items[:_NAMED], f"{len(items) - _NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def of_model(parts: list[str], noise: Noise, saturated: bool) -> list[str]:
    parts = [each for each in parts if each]
    return [
        f"Fitted beside x: {listed(parts)}." if parts else "",
        noise.words,
        'Saturated values count as "at least this".' if saturated else "",
    ]


def _of_detector(stuck: Array) -> list[str]:
    names: list[str] = []
    rest = stuck
    for axis, word in ((1, "row"), (0, "column")) if stuck.ndim == 2 and min(stuck.shape) > 1 else ():
        whole = stuck.all(axis, keepdims=True)
        names, rest = names + [f"the detector's {word} {k}" for k in np.flatnonzero(whole)], rest & ~whole
    return names + [f"pixel ({', '.join(map(str, place))})" for place in np.argwhere(rest)]


def of_outliers(flags: Array | None, linear_map: LinearMap) -> str:
    """`flags` is (signals, m). Every rank must call it."""
    if flags is None:
        return ""
    ranks, table = linear_map.ranks, flags.reshape(len(flags), -1, linear_map.pixels)
    total, parts = int(ranks.sum(np.count_nonzero(table))), []
    if len(table) * linear_map.pixels >= 8:
        bad = table.mean(axis=(0, 2)) > 0.6
        word = "frame" if linear_map.framed else "row"
        parts += [f"{word} {k}" for k in np.flatnonzero(ranks.join(bad))]
        table = table[:, ~bad]
    if linear_map.framed:
        flagged, frames = ranks.sum_each([table.sum(axis=(0, 1)), np.array(table.shape[0] * table.shape[1])])
        stuck = flagged > max(0.6 * frames, 2)
        parts += _of_detector(stuck.reshape(linear_map.frame_shape))
        table = table[..., ~stuck]
    strays = int(ranks.sum(np.count_nonzero(table)))
    named = [listed(parts)] if parts else []
    named += [f"{strays:,} stray measurement{'s' * (strays > 1)}"] if strays else []
    share = total / (len(flags) * linear_map.total_rows)
    return f"Left out as outliers ({100 * share:.2g}% of y): {', and '.join(named)}." if named else ""
