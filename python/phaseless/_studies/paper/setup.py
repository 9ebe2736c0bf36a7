"""What the experiments share: their sizes, the paper's methods, and a blank figure."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from ...methods import SAF
from ..compare import Comparison, compare
from ..tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIELDS = ("real", "complex")
Finding: TypeAlias = "tuple[Table, Figure]"


@dataclass(frozen=True)
class Setup:
    """The defaults are the paper's, except `ratio_step` and `curve_trials`, which it does not state."""

    n: int = 128
    trials: int = 100
    max_iter: int = 2000
    ratio_step: float = 0.5
    curve_trials: int = 9
    table_n: int = 1000
    table_trials: int = 50
    seed: int = 0
    progress: bool = False
    workers: int | None = None

    def compare(self, title: str, methods: Any, ratios: Any, **options: Any) -> Comparison:
        shared: dict[str, Any] = {"n": self.n, "trials": self.trials, "max_iter": self.max_iter}
        return compare(
            methods,
            ratios,
            **shared | options,
            seed=self.seed,
            workers=self.workers,
            progress=self.progress and title,
        )


QUICK = Setup(n=32, trials=3, max_iter=400, ratio_step=1, curve_trials=3, table_n=64, table_trials=2)


def rivals(step: float) -> dict[str, Any]:
    return {"SAF": SAF(step=step), "WF": "wf", "TWF": "twf", "TAF": "taf", "auto": "auto"}


def blank_figure(rows: int, columns: int, **options: Any) -> "tuple[Figure, Any]":
    """Made without pyplot, so that it needs no display and is forgotten once written."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(4.8 * columns, 6), 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)
