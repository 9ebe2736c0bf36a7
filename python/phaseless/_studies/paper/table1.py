"""Table 1: iterations and time to a relative error of 1e-5 and 1e-10, at m = 8n."""

from typing import Any

import numpy as np

from ...methods import SAF, SpectralSAF
from ..tables import Table, make_table
from .setup import FIELDS, Finding, Setup, blank_figure, rivals

_TARGETS = (1e-5, 1e-10)
_MAX_ITER = 2000  # also in a quick run: complex WF needs about 650
_FITTING_STEP = 1.1  # the paper states 0.8, but its complex counts are those of a step near this
# As printed in the paper: (iterations, seconds) for each target.
_PRINTED = {
    "real": {
        "SAF": ((44, 0.1556), (68, 0.2276)),
        "SAF (spectral)": ((25, 0.2631), (51, 0.3309)),
        "WF": ((125, 4.4214), (229, 6.3176)),
        "TAF": ((29, 0.2744), (60, 0.3515)),
        "TWF": ((40, 0.3181), (87, 0.4274)),
    },
    "complex": {
        "SAF": ((113, 1.3092), (190, 2.3596)),
        "SAF (spectral)": ((67, 1.4528), (151, 2.6122)),
        "WF": ((304, 34.6266), (655, 86.6993)),
        "TAF": ((100, 1.7704), (211, 2.7852)),
        "TWF": ((112, 1.9808), (244, 3.7432)),
    },
}


def _methods(field: str) -> dict[str, Any]:
    methods = {"SAF": SAF(), "SAF (spectral)": SpectralSAF()}
    if field == "complex":
        methods[f"SAF, step {_FITTING_STEP}"] = SAF(step=_FITTING_STEP)
        methods[f"SAF (spectral), step {_FITTING_STEP}"] = SpectralSAF(step=_FITTING_STEP)
    return methods | rivals(0.8)


def table1(setup: Setup) -> Finding:
    rows = []
    for field in FIELDS:
        options = {"n": setup.table_n, "trials": setup.table_trials, "field": field, "target": _TARGETS}
        found = setup.compare(f"table 1, {field}", _methods(field), 8, max_iter=_MAX_ITER, **options)
        for row in found.table:
            printed = _PRINTED[field].get(row.method.partition(",")[0])
            theirs = printed[_TARGETS.index(row.target)] if printed else (np.nan, np.nan)
            runs = found.runs[(found.runs.method == row.method) & (found.runs.target == row.target)]
            ours = row.iterations, np.median(runs.iterations), runs.iterations.max(), row.passes, row.seconds
            rows.append((field, row.method, row.target, row.trials, row.success_rate, *ours, *theirs))
    measured = ("success_rate", "iterations", "median_iterations", "most_iterations", "passes", "cpu_seconds")
    table = make_table(
        ("field", "method", "target", "trials", *measured, "paper_iterations", "paper_seconds"), rows
    )

    figure, axes = blank_figure(2, 2, sharey="row", height_ratios=(6, 8))
    for field, (left, right) in zip(FIELDS, axes, strict=True):
        part = table[(table["field"] == field) & (table.target == min(_TARGETS))]
        _bars(left, part, "iterations", "paper_iterations", "%.0f")
        _bars(right, part, "cpu_seconds", None, "%.2f")
        left.set(title=f"{field.capitalize()}, {part.trials[0]} trials", xlabel="mean iterations to 1e-10")
        right.set(xlabel="mean CPU seconds to 1e-10, one thread")
        left.invert_yaxis()
    axes[0, 0].legend([f"here, n = {setup.table_n}", "paper, n = 1000"], loc="lower right")
    return table, figure


def _bars(ax: Any, table: Table, ours: str, theirs: str | None, style: str) -> None:
    places = np.arange(len(table))
    series = [(ours, -0.2, "C0"), (theirs, 0.2, "0.7")] if theirs else [(ours, 0, "C0")]
    for column, shift, colour in series:
        ax.bar_label(ax.barh(places + shift, table[column], 0.4, color=colour), fmt=style, padding=2, size=8)
    ax.set_yticks(places, table.method)
    ax.margins(x=0.12)
