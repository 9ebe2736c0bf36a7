"""From what the ranks have solved to one result."""

import dataclasses
from typing import Any

import numpy as np

from .. import Result
from .._model.prediction import FittedModel
from .job import Job

_SHARED = "gain", "response", "blur", "gamma"


def whole_result(job: Job, own: Result) -> Result:
    """On rank 0, the ranks' results as one, in the shapes of the files. The history is that of rank 0."""
    layout, shape, team = job.layout, job.layout.signal_shape, job.team
    results = _with_one_pivot(team.collect(own)) if layout.shards_signals else [own]
    flags = []
    if any(team.share(own.outliers is not None)):
        flags = team.collect(np.zeros(job.y.shape, bool) if own.outliers is None else own.outliers)
    if team.rank != 0:
        return own
    axis = int(layout.shards_signals)
    outliers = np.concatenate(flags, axis).reshape(layout.data_shape) if any(map(np.any, flags)) else None
    if not shape:
        return dataclasses.replace(results[0], x=job.unflatten(results[0].x), outliers=outliers)

    def each(name: str) -> list[Any]:
        return [getattr(result, name) for result in results]

    fields: dict[str, Any] = {name: max(each(name)) for name in ("iterations", "passes", "seconds")}
    fields |= {
        name: np.hstack(each(name)).reshape(shape)
        for name in ("status", "success", "residual", "error", "misfit", "_fingerprint")
    }
    fields["checks"] = {
        name: np.hstack([one[name] for one in each("checks")]).reshape(shape) for name in own.checks
    }
    fields |= {"outliers": outliers, "model": _whole_model(results, shape)}
    # One rank speaks for all that ended alike.
    speakers = {_outline(result): rank for rank, result in reversed(list(enumerate(results)))}
    messages = (f"Rank {rank}: {results[rank].message}" for rank in sorted(speakers.values()))
    message = " ".join(messages) if len(results) > 1 else results[0].message
    return dataclasses.replace(results[0], x=job.unflatten(np.hstack(each("x"))), message=message, **fields)


def _with_one_pivot(results: list[Result]) -> list[Result]:
    """Under a gamma, the size of x hangs on the pivot, which each rank has taken from its own signals."""
    first = next((each.model.pivot for each in results if each.model.pivot), None)

    def rescaled(result: Result) -> Result:
        model = result.model
        if not (first and model.gamma and model.pivot):
            return result
        factor = (model.pivot / first) ** ((1 / model.gamma - 1) / 2)
        reference = None if model.reference is None else model.reference * factor
        model = dataclasses.replace(model, pivot=first, reference=reference)
        return dataclasses.replace(result, x=result.x * factor, model=model)

    return [rescaled(each) for each in results]


def _outline(result: Result) -> tuple[Any, ...]:
    fitted = frozenset(name for name, value in vars(result.model).items() if value is not None)
    return frozenset(result.status), fitted, result.model.noise, result.outliers is None


def _whole_model(results: list[Result], shape: tuple[int, ...]) -> FittedModel:
    """Ranks that divide the signals each estimate what all signals share, so that is averaged if all did."""
    fields: dict[str, Any] = {}
    for name in ("background", "reference", *_SHARED):
        values = [getattr(result.model, name) for result in results]
        if not (found := [each for each in values if each is not None]):
            continue
        if name in _SHARED:
            fields[name] = np.mean(found, axis=0) if len(found) == len(values) else None
        else:
            parts = (
                np.zeros(len(result.status)) if each is None else each
                for result, each in zip(results, values, strict=True)
            )
            fields[name] = np.hstack(list(parts)).reshape(shape)
    if fields.get("gamma") is None:
        fields["pivot"] = None
    return dataclasses.replace(results[0].model, **fields)
