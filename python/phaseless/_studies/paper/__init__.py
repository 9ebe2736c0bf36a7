"""The experiments of the smoothed amplitude flow paper. Each gives a table and a figure."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ..._base.validation import check_choice, check_count
from ..._io import check_destination, replacing
from ...plots import _require_matplotlib
from ..tables import write_csv
from .geometry import landscape, saddle_curvature
from .recovery import beta, convergence, success
from .setup import QUICK, Finding, Setup
from .table1 import table1

__all__ = ["EXPERIMENTS", "reproduce"]

# The quick ones first: their files can be looked at while the others run.
EXPERIMENTS: dict[str, Callable[[Setup], Finding]] = {
    "g0": saddle_curvature,
    "landscape": landscape,
    "convergence": convergence,
    "beta": beta,
    "table1": table1,
    "success": success,
}
_SUFFIXES = (".csv", ".png")


def reproduce(
    names: Sequence[str], folder: Path, *, quick: bool, progress: bool, seed: int = 0
) -> list[Path]:
    """Runs those experiments, and returns the files written. What would fail is refused before the work."""
    check_count("seed", seed, 0)
    _require_matplotlib()
    for name in names:
        check_choice("an experiment in names", name, EXPERIMENTS)
        for suffix in _SUFFIXES:
            check_destination(folder / f"{name}{suffix}", _SUFFIXES)
    setup = replace(QUICK if quick else Setup(), seed=seed, progress=progress)
    return [path for name in dict.fromkeys(names) for path in _write(name, setup, folder)]


def _write(name: str, setup: Setup, folder: Path) -> tuple[Path, Path]:
    table, figure = EXPERIMENTS[name](setup)
    numbers, picture = (folder / f"{name}{suffix}" for suffix in _SUFFIXES)
    write_csv(table, numbers)
    with replacing(picture) as file:
        figure.savefig(file, format="png", dpi=100)
    return numbers, picture
