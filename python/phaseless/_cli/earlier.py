"""The verdicts in a result file that is given as --init, so that its finished signals stay as they are."""

import math
from typing import Any

import numpy as np

from .. import Result, _io
from .._base.arrays import Array
from .._io.formats import contents
from .._result import FittedModel
from .._verdict.checks import CHECKS
from .job import Job


def with_verdicts(job: Job, x: Array) -> Result | Array:
    """x is this rank's start, as `solve` takes it. That decides whether the verdicts hold here."""
    layout, (path, name) = job.layout, _io.split_source(job.options.init)
    arrays = contents(path, job.options.decimal) if path.is_file() and name in ("", "x") else {}
    count = math.prod(layout.signal_shape)
    sizes = {"fingerprint": count, "checks": count * len(CHECKS)}
    sizes |= {"outliers": math.prod(layout.data_shape)} if "outliers" in arrays else {}
    if "format_version" not in arrays or any(
        name not in arrays or math.prod(arrays[name].shape) != size for name, size in sizes.items()
    ):
        return x

    def own(name: str, *first: int) -> Any:
        if name not in arrays:
            return None
        values = arrays[name].read().reshape(*first, *layout.signal_shape or (1,))
        part = values[(slice(None),) * len(first) + (layout.part,)] if layout.shards_signals else values
        return part.reshape(*first, -1)

    if not (marks := own("fingerprint")).any():
        return x
    model = {name: own(f"model_{name}") for name in ("background", "reference")}
    model |= {
        name: arrays[f"model_{name}"].read() for name in ("gain", "response") if f"model_{name}" in arrays
    }
    passed = np.array([False, True, None])[own("checks", len(CHECKS)).astype(int)]
    flags = None
    if "outliers" in arrays:
        flags = arrays["outliers"].read().reshape(layout.data_shape) != 0
        flags = flags[:, layout.part] if layout.shards_signals else flags[layout.part]
    unused: dict[str, Any] = dict.fromkeys(
        ("success", "message", "iterations", "passes", "seconds", "history", "method", "backend", "seed")
    )
    return Result(
        x=x,
        status=None,
        **{name: own(name) for name in ("residual", "misfit", "error")},
        **unused,
        outliers=flags,
        model=FittedModel(**model),
        checks={check.name: row for check, row in zip(CHECKS, passed, strict=True)},
        _fingerprint=marks,
    )
