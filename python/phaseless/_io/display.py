"""Images whose file asks a viewer to turn or invert them. Some programs obey, and others do not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .complaints import doubt
from .stored import DEFAULT, Arrays, Index, Stored

# TIFF's and Exif's orientations: whether to reverse the rows, to reverse the columns, and then to transpose.
_ORIENTATIONS = {2: "010", 3: "110", 4: "100", 5: "001", 6: "101", 7: "111", 8: "011"}


class Display(NamedTuple):
    remark: str
    apply: Callable[[NDArray[Any]], NDArray[Any]]
    transposes: bool = False


def orientation(code: int) -> list[Display]:
    if code not in _ORIENTATIONS:
        return []
    rows, columns, transposes = (digit == "1" for digit in _ORIENTATIONS[code])

    def turn(values: NDArray[Any]) -> NDArray[Any]:
        values = values[..., :: -1 if rows else 1, :: -1 if columns else 1]
        return np.ascontiguousarray(values.swapaxes(-1, -2) if transposes else values)

    return [Display(f"it asks to be shown mirrored or turned (orientation {code:d})", turn, transposes)]


def displayed(arrays: Arrays, displays: list[Display], *, channels_last: bool = False) -> Arrays:
    """Each array as stored, with a warning; and under "shown" and "stored" without one.

    With `channels_last`, that is the default array's last axis.
    """
    if not displays:
        return arrays
    views = {}
    for name, stored in arrays.items():
        ending = f".{name}" * bool(name)
        remark = (
            f"{' and '.join(each.remark for each in displays)}, but was read as stored; "
            f"add :shown{ending} to the name to have it as shown, or :stored{ending} to confirm"
        )
        views[name] = doubted(stored, remark)
        views[f"stored{ending}"] = stored.only_on_request()
        views[f"shown{ending}"] = _shown(stored, displays, channels_last and name == DEFAULT)
    return views


def _shown(stored: Stored, displays: list[Display], channels_last: bool) -> Stored:
    shape, height = list(stored.shape), -2 - channels_last
    if any(each.transposes for each in displays):
        shape[height], shape[height + 1] = shape[height + 1], shape[height]

    def read() -> NDArray[Any]:
        values = np.moveaxis(stored.read(), -1, 0) if channels_last else stored.read()
        for each in displays:
            values = each.apply(values)
        return np.moveaxis(values, 0, -1) if channels_last else values

    return Stored.whole(shape, read).only_on_request()


def doubted(stored: Stored, remark: str) -> Stored:
    def fetch(index: Index) -> NDArray[Any]:
        doubt(remark)
        return stored.fetch(index)

    return Stored(stored.shape, fetch, on_request=stored.on_request)
