"""Examples 1, 2 and 4 of the paper: success against m / n, convergence, and success against beta."""

from itertools import product

import numpy as np

from ..._base.arrays import Array
from ...methods import SAF, SpectralSAF
from ..tables import make_table
from .setup import FIELDS, Finding, Setup, blank_figure, rivals

_FLOOR = 1e-13  # where a convergence curve ends, clear of rounding
_BETAS = tuple(tenths / 10 for tenths in range(1, 11))


def success(setup: Setup) -> Finding:
    ratios = np.arange(1, 8 + setup.ratio_step / 2, setup.ratio_step)
    figure, axes = blank_figure(1, 2)
    rows = []
    for field, ax in zip(FIELDS, axes, strict=True):
        found = setup.compare(f"success, {field}", rivals(0.6), ratios, field=field)
        found.plot(ax=ax).set_title(f"{field.capitalize()}, n = {setup.n}, {found.table.trials[0]} trials")
        ax.legend(loc="lower right")
        rows += [(field, row.method, row.ratio, row.trials, row.success_rate) for row in found.table]
    return make_table(("field", "method", "ratio", "trials", "success_rate"), rows), figure


def _median_curve(curves: list[Array]) -> Array:
    """A run that has ended keeps its last error. The median ends at the floor, or where it stops changing."""
    length = max(map(len, curves))
    median = np.median([np.pad(curve, (0, length - len(curve)), mode="edge") for curve in curves], axis=0)
    last_change = np.flatnonzero(np.diff(median, prepend=np.nan))[-1]
    return median[: np.flatnonzero(median <= _FLOOR).min(initial=last_change) + 1]


def convergence(setup: Setup) -> Finding:
    figure, axes = blank_figure(2, 2)
    rows = []
    for (noise, field), ax in zip(product((0.0, 0.01), FIELDS), axes.flat, strict=True):
        title, methods = f"{field}, {f'noise {noise}' if noise else 'no noise'}", rivals(0.8)
        options = {"noise": noise, "field": field, "trials": setup.curve_trials, "target": _FLOOR}
        found = setup.compare(f"convergence, {title}", methods, 5, curves=True, **options)
        settled = []
        for label in methods:
            curve = _median_curve([found.curves[i] for i in np.flatnonzero(found.runs.method == label)])
            ax.semilogy(np.arange(1, len(curve) + 1), curve, label=label)
            rows += [(field, noise, label, k, error) for k, error in enumerate(curve, 1)]
            settled.append(np.argmax(curve <= 1.1 * curve[-1]) + 1)
        ax.set(title=title.capitalize(), xlabel="iteration", ylabel="relative error")
        ax.set_xlim(0, 1.1 * max(settled))
        ax.legend(loc="upper right")
    figure.suptitle(f"n = {setup.n}, m = 5n: the median of {setup.curve_trials}")
    return make_table(("field", "noise", "method", "iteration", "error"), rows), figure


def beta(setup: Setup) -> Finding:
    figure, axes = blank_figure(1, 2)
    rows = []
    for (start, kind, ratio), ax in zip(
        [("random", SAF, 4.0), ("spectral", SpectralSAF, 2.5)], axes, strict=True
    ):
        methods = {str(value): kind(beta=value, step=0.6) for value in _BETAS} | {"auto": "auto"}
        rates = setup.compare(f"beta, {start} start", methods, ratio, field="real").table.success_rate
        ax.plot(_BETAS, rates[:-1], "o-", markersize=4, label="SAF")
        ax.axhline(rates[-1], color="C4", linestyle="--", label="auto, with its own settings")
        title = f"{start.capitalize()} start, real, n = {setup.n}, m = {ratio:g}n"
        ax.set(title=title, xlabel=r"$\beta$", ylabel="success rate", ylim=(-0.05, 1.05))
        ax.legend(loc="lower right")
        rows += [
            ("SAF", start, ratio, value, setup.trials, rate)
            for value, rate in zip(_BETAS, rates[:-1], strict=True)
        ]
        rows.append(("auto", "own", ratio, np.nan, setup.trials, rates[-1]))
    return make_table(("method", "start", "ratio", "beta", "trials", "success_rate"), rows), figure
