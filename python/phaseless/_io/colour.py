"""Images with colour channels or a palette, as arrays of one value per pixel."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .complaints import Refusal, doubt
from .stored import DEFAULT, Arrays, Index, Stored

CHANNELS = ("red", "green", "blue")
PICK_A_CHANNEL = "pick a channel by adding :red, :green or :blue to the name (or --channel)"


def channels(image: Stored, axis: int, names: Sequence[str]) -> Arrays:
    """Each channel along `axis`, by name. The default is the grey of an image whose colours are all equal."""
    axis %= len(image.shape)

    def planes(index: Index) -> NDArray[Any]:
        return np.moveaxis(image.fetch((*index[:axis], slice(None), *index[axis:])), axis, 0)

    def channel(position: int, index: Index) -> NDArray[Any]:
        return planes(index)[position].copy()

    def grey(index: Index) -> NDArray[Any]:
        first, *others = (plane for plane, name in zip(planes(index), names, strict=False) if name != "alpha")
        if not all(np.array_equal(first, other) for other in others):
            raise Refusal(f"it is in colour; {PICK_A_CHANNEL}")
        return first.copy()

    shape = image.shape[:axis] + image.shape[axis + 1 :]
    each = {name: Stored(shape, partial(channel, place), on_request=True) for place, name in enumerate(names)}
    return {DEFAULT: Stored(shape, grey)} | each


def through_palette(indices: Stored, palette: NDArray[Any]) -> Arrays:
    """An image of indices into `palette`, of shape (colours, 3). Either may hold the measurement."""

    def colours(index: Index) -> NDArray[Any]:
        return palette[indices.fetch(index[:-1]).astype(np.intp)][..., index[-1]]

    arrays = channels(Stored((*indices.shape, 3), colours), -1, CHANNELS)

    def default(index: Index) -> NDArray[Any]:
        stored = indices.fetch(index)
        used = palette[np.unique(stored).astype(np.intp)]
        if np.ptp(used, axis=1).any():
            raise Refusal(
                "it has a colour palette; add :index to the name for the stored numbers, if the colours "
                f"are false, or {PICK_A_CHANNEL}"
            )
        shown = palette[stored.astype(np.intp), 0]
        if not np.array_equal(shown, stored):
            doubt(
                "it has a palette, and was read as the grey levels that it shows; add :index to the name for "
                "the stored numbers, or :green to confirm"
            )
        return shown

    return arrays | {DEFAULT: Stored(indices.shape, default), "index": indices.only_on_request()}
