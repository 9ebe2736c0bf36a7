"""`compare`: methods by sampling ratios by noise levels by trials."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import Array
from .._base.machine import usable_cores
from .._base.validation import check_choice, check_count, check_flag, check_number
from ..methods import METHODS, Method
from .families import family_of
from .tables import Table, as_text, make_table, write_csv
from .trials import Study, Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CASE = ("method", "ratio", "noise", "target")
_COSTS = ("iterations", "passes", "seconds")
_LABELS = {
    "ratio": "m / n",
    "noise": "noise",
    "success_rate": "success rate",
    "error": "median relative error",
    "iterations": "mean iterations to the target",
    "passes": "mean passes over A to the target",
    "seconds": "mean CPU seconds to the target",
}
_SET_BY_COMPARE = ("A", "y", "callback", "threads", "progress")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. The tables are NumPy record arrays, which `pandas.DataFrame` takes as they are.

    Attributes:
        table: A row for each `method`, `ratio`, `noise` and `target`. It has `trials`, `success_rate`, the
            median final `error`, and the mean `iterations`, `passes` and `seconds` of the trials that reached
            the target.
        runs: A row for each `trial` of those, with `success`, `error`, `iterations`, `passes`, `seconds` and
            the solver's `status`, which is "stopped" if the target ended the run.
        curves: For each row of `runs`, the error after each iteration; empty unless asked for.

    Example:
        >>> study = phaseless.compare("gs", ratios=[6, 8], trials=3, n=8, workers=1)
        >>> len(study.table), len(study.runs)
        (2, 6)
    """

    table: Table
    runs: Table
    curves: tuple[Array, ...]

    def __repr__(self) -> str:
        return as_text(self.table)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes `table`.

        A label that starts with `=`, `+`, `-` or `@` gets an apostrophe, so that spreadsheets do not run it.

        Args:
            path: The file.

        Example:
            >>> phaseless.compare("gs", ratios=8, trials=3, n=8, workers=1).to_csv("study.csv")
        """
        write_csv(self.table, Path(path))

    def plot(
        self, column: str = "success_rate", against: str = "ratio", *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draws a column of `table`, with a line for each method.

        Args:
            column: Its name.
            against: `"ratio"` or `"noise"`.
            ax: Where to draw; by default a new figure.

        Returns:
            The axes.

        Example:
            >>> study = phaseless.compare("gs", ratios=[6, 8], trials=3, n=8, workers=1)
            >>> study.plot("passes").figure.savefig("passes.png")
        """
        check_choice("column", column, ("success_rate", "error", *_COSTS))
        check_choice("against", against, ("ratio", "noise"))
        from ..plots import _legend, _new_figure

        ax = _new_figure(6, 4).subplots() if ax is None else ax
        table: Table = np.sort(self.table, order=against)
        varying = [name for name in _CASE[1:] if name != against and len(set(table[name])) > 1]

        def labels(rows: Table) -> list[str]:
            return [", ".join([row.method, *(f"{name} {row[name]:g}" for name in varying)]) for row in rows]

        drawn = {}
        for i, label in enumerate(dict.fromkeys(labels(self.table))):
            line = table[[each == label for each in labels(table)]]
            (drawn[label],) = ax.plot(
                line[against], line[column], marker="os^vD"[i % 5], markersize=4, label=label
            )
        if column != "success_rate" and (table[column] > 0).any():
            ax.set_yscale("log")
        ax.set(xlabel=_LABELS[against], ylabel=_LABELS[column])
        _legend(ax, drawn)
        return ax


def compare(
    methods: str | Method | Sequence[str | Method] | Mapping[str, str | Method | Mapping[str, Any]],
    ratios: float | Sequence[float] = (2, 3, 4, 6, 8),
    noise: float | Sequence[float] = 0.0,
    trials: int = 20,
    *,
    n: int = 128,
    field: str | None = None,
    target: float | Sequence[float] = 1e-5,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    problem: Any = "gaussian",
    curves: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: bool | str = False,
) -> Comparison:
    """Runs every method on the same random problems, and measures its error against the true x.

    Args:
        methods: Names or settings objects; or a dict from labels to those, or to dicts of arguments of
            `solve`.
        ratios: The values of m / n.
        noise: One level or several, as `problem` takes them. By default, the standard deviation of Gaussian
            noise on y.
        trials: How many problems for each ratio and noise level.
        n: The length of the signal.
        field: What x is; by default complex, unless `problem` is a real A.
        target: The relative error that counts as a success, or several. A run ends at the smallest.
        max_iter: As in `solve`.
        max_seconds: A budget of wall-clock time for each run. Results then depend on the machine's load.
        problem: `"gaussian"`; `"masks"`; a matrix or an operator, which sets n, and of whose measurements
            each trial takes m; or a function of the keywords n, m, field, noise and seed that returns (A, x,
            y).
        curves: Whether to keep the error after every iteration.
        seed: The same seed gives the same results, seconds apart, with any number of workers. More trials
            keep the earlier ones.
        workers: How many processes, by default one for each core. They need no `__main__` guard, and take
            functions defined in a notebook. Seconds are CPU time on one thread.
        progress: Whether to draw a progress bar on standard error, or its title.

    Returns:
        A `Comparison`.

    Example:
        >>> study = phaseless.compare(["auto", "taf"], ratios=8, trials=3, n=16, workers=1)
        >>> study.table.success_rate.tolist()
        [1.0, 1.0]
    """
    check_count("trials", trials)
    check_count("n", n)
    if field is not None:
        check_choice("field", field, ("real", "complex"))
    check_flag("curves", curves)
    check_count("seed", seed, 0)
    if not isinstance(progress, str):
        check_flag("progress", progress)
    if workers is not None:
        check_count("workers", workers)
    ratios = _levels("ratios", ratios, 0)
    family, n, field = family_of(problem, n, field, max(ratios))
    limits = {"max_iter": max_iter, "max_seconds": max_seconds}
    arguments = {label: limits | own for label, own in _labelled(methods).items()}
    study = Study(arguments, family, n, field, _levels("target", target, 0), seed, curves)
    cases = _levels("ratios", ratios, 0.5 / n), _levels("noise", noise, 0, allow_low=True)
    # Cheap and dear trials alternate, so that the progress bar's forecast holds.
    plan = [Trial(ratio, level, number) for number, ratio, level in product(range(trials), *cases)]
    title = ("compare" if progress is True else str(progress)) if progress else None
    results = study.run(plan, workers or usable_cores(), title)

    rows, kept = [], []
    for (i, label), (trial, runs) in product(enumerate(arguments), list(zip(plan, results, strict=True))):
        run = runs[i]
        for goal, reached, costs in zip(study.targets, run.reached, run.costs, strict=True):
            rows.append(
                (label, trial.ratio, trial.noise, goal, trial.number, reached, run.error, *costs, run.status)
            )
            kept += [] if run.curve is None else [run.curve]
    table = make_table((*_CASE, "trial", "success", "error", *_COSTS, "status"), rows)
    return Comparison(_summary(table), table, tuple(kept))


def _summary(runs: Table) -> Table:
    members = defaultdict(list)
    for i, case in enumerate(runs[list(_CASE)].tolist()):
        members[case].append(i)
    rows = []
    for case, which in members.items():
        group = runs[which]
        costs = [group[name][group.success].mean() if group.success.any() else math.nan for name in _COSTS]
        rows.append((*case, len(group), group.success.mean(), np.median(group.error), *costs))
    return make_table((*_CASE, "trials", "success_rate", "error", *_COSTS), rows)


def _levels(name: str, given: Any, low: float, *, allow_low: bool = False) -> tuple[float, ...]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise ValueError(f"{name} is empty; it needs at least one number")
    for value in values:
        check_number(f"a value in {name}", value, low, allow_low=allow_low)
    return tuple(dict.fromkeys(map(float, values)))


def _labelled(methods: Any) -> dict[str, dict[str, Any]]:
    """Each method's label, and its arguments of `solve`."""
    if not isinstance(methods, Mapping):
        listed = list(methods) if np.iterable(methods) and not isinstance(methods, str) else [methods]
        methods = {}
        for number, each in enumerate(listed, 1):
            label = each if isinstance(each, str) else repr(each)
            # Different functions may have one name.
            methods[label if methods.get(label, each) == each else f"{label} {number}"] = each
    if not methods:
        raise ValueError("methods is empty; it needs at least one method")
    labelled = {
        str(label): dict(each) if isinstance(each, Mapping) else {"method": each}
        for label, each in methods.items()
    }
    for label, arguments in labelled.items():
        if not isinstance(method := arguments.get("method", "auto"), Method):
            check_choice("a method in methods", method, METHODS)
        for name in (name for name in _SET_BY_COMPARE if name in arguments):
            raise ValueError(f"methods[{label!r}] gives {name}, which compare sets itself; leave it out")
    return labelled
