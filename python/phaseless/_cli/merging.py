"""From what the ranks have solved to one result."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import Result
from .._model.prediction import FittedModel
from .inputs import Inputs


def whole_result(results: list[Result], flags: list[NDArray[np.bool_]], inputs: Inputs) -> Result:
    """The ranks' results as one, in the shapes of the files. The history is that of rank 0."""
    layout, shape = inputs.layout, inputs.layout.signal_shape
    outliers = (
        np.concatenate(flags, axis=int(layout.shards_signals)).reshape(layout.data_shape)
        if any(map(np.any, flags))
        else None
    )
    if not shape:
        return dataclasses.replace(results[0], x=inputs.unflatten(results[0].x), outliers=outliers)

    def each(name: str) -> list[Any]:
        return [getattr(result, name) for result in results]

    fields: dict[str, Any] = {name: max(each(name)) for name in ("iterations", "passes", "seconds")}
    fields |= {
        name: np.hstack(each(name)).reshape(shape)
        for name in ("status", "success", "residual", "error", "misfit")
    }
    fields |= {"outliers": outliers, "model": _whole_model(results, shape)}
    # One rank speaks for all that ended alike.
    speakers = {_outline(result): rank for rank, result in reversed(list(enumerate(results)))}
    messages = (f"Rank {rank}: {results[rank].message}" for rank in sorted(speakers.values()))
    message = " ".join(messages) if len(results) > 1 else results[0].message
    return dataclasses.replace(
        results[0], x=inputs.unflatten(np.hstack(each("x"))), message=message, **fields
    )


def _outline(result: Result) -> tuple[Any, ...]:
    fitted = frozenset(name for name, value in vars(result.model).items() if value is not None)
    return frozenset(result.status), fitted, result.model.noise, result.outliers is None


def _whole_model(results: list[Result], shape: tuple[int, ...]) -> FittedModel:
    """Ranks that divide the signals each estimate what all signals share, so that is averaged if all did."""
    fields: dict[str, Any] = {}
    for name in ("background", "reference", "gain", "response"):
        values = [getattr(result.model, name) for result in results]
        if not (found := [each for each in values if each is not None]):
            continue
        if name in ("gain", "response"):
            fields[name] = np.mean(found, axis=0) if len(found) == len(values) else None
        else:
            parts = (
                np.zeros(len(result.status)) if each is None else each
                for result, each in zip(results, values, strict=True)
            )
            fields[name] = np.hstack(list(parts)).reshape(shape)
    return dataclasses.replace(results[0].model, **fields)
