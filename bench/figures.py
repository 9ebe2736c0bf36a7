"""Pictures of the tables that gain from one."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .table import Table


def _solution(figure: Figure, table: Table) -> None:
    panels = [(field, noise) for noise in ("0%", "1%") for field in ("real", "complex")]
    shape = table.rows[0]["shape"]
    figure.suptitle(f"Time to a solution at {shape}")
    for axes, (field, noise) in zip(figure.subplots(1, 4, sharey=True), panels, strict=True):
        case = shape, "float64" if field == "real" else "complex128", noise
        rows = [row for row in table.rows if (row["shape"], row["dtype"], row["noise"]) == case]
        rows = [row for row in rows[::-1] if row["solved"]]
        colours = ["C0" if row["solver"] == "phaseless" else "0.7" for row in rows]
        bars = axes.barh([row["solver"] for row in rows], [row["seconds"] for row in rows], color=colours)
        axes.bar_label(bars, [f"{row['seconds']:.2f} s" for row in rows], padding=3)
        axes.set(title=f"{field}, {'clean' if noise == '0%' else noise + ' noise'}", xticks=[], xmargin=0.45)
        axes.spines[["top", "right", "bottom"]].set_visible(False)


def _kernels(figure: Figure, table: Table) -> None:
    rows, axes = table.rows, figure.subplots()
    names = [
        name for name in rows[0] if name not in ("shape", "dtype", "threads", "MB", "share of bandwidth")
    ]
    for name in names:
        axes.plot([row[name] for row in rows], "o", label=name)
    labels = [f"{row['shape']}\n{row['dtype']}\n{row['threads']} thr." for row in rows]
    axes.set_xticks(np.arange(len(rows)), labels, fontsize=5)
    axes.set(ylabel="GB of A a second", ylim=0)
    axes.legend(ncols=len(names), fontsize=8)


def _growth(figure: Figure, table: Table) -> None:
    for axes, varied in zip(figure.subplots(1, 3), ("n", "m", "signals"), strict=True):
        rows = [row for row in table.rows if row["varied"] == varied]
        for name in ("seconds", "extra MB"):
            axes.loglog([row[varied] for row in rows], [row[name] for row in rows], "o-", label=name)
        axes.set_xlabel(varied)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.legend()


# Each suite's drawing, and which of its tables that shows.
DRAWINGS = {"solution": (_solution, 0), "kernels": (_kernels, 1), "growth": (_growth, 0)}


def draw(suite: str, tables: list[Table], folder: Path) -> None:
    if suite in DRAWINGS:
        figure = Figure(figsize=(9, 2.8), layout="constrained")
        drawing, number = DRAWINGS[suite]
        figure.suptitle(tables[number].title)
        drawing(figure, tables[number])
        figure.savefig(folder / f"{suite}.png", dpi=110)
