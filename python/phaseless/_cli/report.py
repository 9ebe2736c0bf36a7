"""A result in words, as JSON, and as the fields of a result file."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import Result
from .._verdict.findings import listed
from .._version import __version__
from .holding_out import Holdout
from .job import Job, Layout, Rows
from .outputs import tiff_paths
from .terminal import in_flags

_PER_SIGNAL = ("status", "success", "residual", "misfit", "error")
_PER_RUN = ("message", "iterations", "passes", "seconds", "method", "backend", "seed")
_NOT_SETTINGS = ("run", "json", "progress")


def summary(result: Result, holdout: Holdout | None, job: Job) -> Rows:
    options = job.options
    if options.operator == "scan":
        # These commands take intensities and a complex x, unless a flag says otherwise.
        message = result.message.replace("pass intensity=True", "leave out --amplitude")
        result = replace(result, message=message.replace('pass field="complex"', "leave out --nonnegative"))
    written = [f"{options.output} (x has shape {result.x.shape})", *tiff_paths(options), options.plot]
    rows = _problem_rows(result, job.layout, holdout) + result_rows(result)
    rows += (_holdout_rows(holdout) if holdout else []) + job.remarks(result)
    return [*rows, ("Wrote", listed([str(each) for each in written if each]))]


def _problem_rows(result: Result, layout: Layout, holdout: Holdout | None) -> Rows:
    rows, frame = layout.data_shape[0], layout.data_shape[1:]
    shape = layout.unknown_shape if layout.signal_shape else result.x.shape
    unknowns = f"{extent(shape)} {'complex' if np.iscomplexobj(result.x) else 'real'} unknowns"
    fitted = rows - (len(holdout.rows) if holdout else 0)
    if layout.is_matrix:
        data = f"{fitted:,} measurements ({fitted / math.prod(layout.unknown_shape):.3g} per unknown)"
    else:
        data = f"{fitted:,} frame{'s' * (fitted != 1)} of {extent(frame)} pixels"
    signals = f"{extent(layout.signal_shape)} signals, each " if layout.signal_shape else ""
    return [("Problem", f"{signals}{unknowns} from {data}")]


def result_rows(result: Result) -> Rows:
    run = (
        f"{result.seconds:.3g} s, {result.iterations:,} iterations of method {result.method}, "
        f"{result.backend} backend, seed {result.seed}"
    )
    solved, signals = np.count_nonzero(result.success), np.size(result.success)
    if np.ndim(result.status):
        verdict = f"{solved:,} of {signals:,} signals solved"
    else:
        verdict = f"{'solved' if solved else 'not solved'} ({result.status})"
    residual, misfit = (_spread(each, ".3g", max) for each in (result.residual, result.misfit))
    rows = [("Run", run), ("Verdict", verdict), ("", in_flags(result.message))]
    if misfit == residual:
        rows.append(("Residual", f"{residual}, relative to the measured amplitudes"))
    else:
        rows.append(("Residual", f"{residual}, of x alone, relative to the measured amplitudes"))
        rows.append(("Misfit", f"{misfit}, the residual with all that was fitted"))
    if np.any(np.isfinite(result.error) & (result.status != "exact")):
        rows.append(
            (
                "Error bar",
                f"{_spread(result.error, '.2g', max)}, the estimated relative error of x",
            )
        )
    return rows


def _holdout_rows(holdout: Holdout) -> Rows:
    if holdout.frame_correlation is None:
        unit, figures = "rows", _spread(holdout.correlation, ".3f", min)
    else:
        unit = "frames"
        figures = f"{holdout.correlation:.3f} over all; by frame, "
        figures += _spread(holdout.frame_correlation, ".3f", min, holdout.rows)
    what = f"{len(holdout.rows):,} {unit} left out of the fit; predicted and measured intensities correlate:"
    return [("Held out", what), ("", figures)]


def result_json(result: Result, holdout: Holdout | None = None) -> dict[str, Any]:
    """Lists have one entry for each signal, even if there is only one."""
    lists = {name: getattr(result, name) for name in _PER_SIGNAL} | _holdout_fields(holdout)
    report = {
        name: [json_value(value) for value in np.ravel(values).tolist()] for name, values in lists.items()
    }
    return (
        report
        | {"checks": {name: np.ravel(passed).tolist() for name, passed in result.checks.items()}}
        | {"noise": result.model.noise}
        | {name: np.asarray(getattr(result, name)).item() for name in _PER_RUN}
    )


def result_fields(result: Result, holdout: Holdout | None, job: Job) -> dict[str, Any]:
    settings = {name: value for name, value in vars(job.options).items() if name not in _NOT_SETTINGS}
    settings = {name: str(each) if each == math.inf else each for name, each in settings.items()}
    history = {name: result.history[name].tolist() for name in ("stage", "residual", "passes", "seconds")}
    checks = np.array([*result.checks.values()], float)  # None becomes NaN
    return {
        "check_names": list(result.checks),
        "checks": np.nan_to_num(checks, nan=-1).astype(np.int8),
        "fingerprint": result._fingerprint,
        **{name: getattr(result, name) for name in ("x", *_PER_SIGNAL, *_PER_RUN)},
        **{f"history_{name}": values for name, values in history.items()},
        **{
            f"model_{name}": value
            for name, value in vars(result.model).items()
            if value is not None and not name.startswith("_")
        },
        **({} if result.outliers is None else {"outliers": result.outliers}),
        **_holdout_fields(holdout),
        **job.figures,
        "settings": json.dumps(settings, default=str),
        "phaseless_version": __version__,
    }


def _holdout_fields(holdout: Holdout | None) -> dict[str, Any]:
    fields = vars(holdout) if holdout else {}
    return {f"holdout_{name}": value for name, value in fields.items() if value is not None}


def json_value(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def extent(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{length:,}" for length in shape)


def _spread(values: ArrayLike, form: str, worst_of: Any, frames: Any = None) -> str:
    """One figure, or the median and the worst of many, with its place."""
    figures = np.asarray(values, dtype=float)
    known = figures[~np.isnan(figures)]
    if not known.size:
        return "undefined"
    if figures.size == 1:
        return f"{figures.item():{form}}"
    worst = worst_of(known)
    position = np.argwhere(figures == worst)[0]
    place = f"signal {','.join(map(str, position))}" if frames is None else f"frame {frames[position[0]]}"
    unknown = f", undefined for {figures.size - known.size:,}" if known.size < figures.size else ""
    return f"median {np.median(known):{form}}, worst {worst:{form}} ({place}){unknown}"
