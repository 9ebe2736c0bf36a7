"""What a command gives to the runner: a problem read from files, and what is special to its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .. import Result, solve
from .._base.arrays import Array
from .arguments import Options
from .ranks import Team

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class Layout:
    """The shapes of the whole problem, as the files have them, and the part that this rank takes."""

    data_shape: tuple[int, ...]
    unknown_shape: tuple[int, ...]
    part: slice  # of the first signal axis if shards_signals, else of the rows
    signal_shape: tuple[int, ...] = ()  # () for one signal
    is_matrix: bool = False
    shards_signals: bool = False

    @property
    def x_shape(self) -> tuple[int, ...]:
        return self.unknown_shape + self.signal_shape

    @property
    def rows(self) -> slice:
        return slice(None) if self.shards_signals else self.part


@dataclass
class Job:
    """This rank's part. A subclass sets the other fields in `read`."""

    options: Options
    team: Team

    def __post_init__(self) -> None:
        self.layout: Layout
        self.y: Array
        self.good: Array | None
        self.settings: dict[str, Any] = {}  # of `solve`, beyond those of the shared flags
        self.figures: dict[str, Any] = {}  # for the result file; numbers and lists also go into --json
        self.pixel: Array | None = None  # of an image x: (height, width) in metres
        self.read()

    def read(self) -> None:
        raise NotImplementedError

    def operator(self, rows: Any = slice(None)) -> Any:
        """A, for these of this rank's rows or frames."""
        raise NotImplementedError

    def draw(self, result: Result, figure: "Figure") -> None:
        raise NotImplementedError

    def preview(self, state: Any) -> Callable[["Figure"], object] | None:
        """A way to draw what a callback sees, if that is worth a look."""
        return None

    def solve(self, settings: dict[str, Any]) -> Result:
        A = self.operator()
        return solve(A if self.layout.shards_signals else self.team.distribute(A), self.y, **settings)

    def review(self, result: Result, held: Array) -> None:
        """What all ranks do with their results, before these become one."""

    def unflatten(self, x: Array) -> Array:
        """The x of all signals, in the shape of the files."""
        return x

    def remarks(self, result: Result) -> Rows:
        return []
