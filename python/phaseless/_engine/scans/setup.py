"""What the two kinds of scan share, and what each has to supply."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._base.arrays import Array, spans
from ..._maps import LinearMap
from ..._maps.base import Setting
from ..._maps.counts import Amplitudes
from ..._maps.scan import Instrument, ScanMap
from ..._model.constraints import Constraints
from ..._model.geometry import Geometry
from ..._model.instrument import scan_of
from ..._model.neighbours import nearest
from ..._model.parameters import Parameter
from ..._model.prediction import FittedModel
from ..._model.problem import Problem
from ..driver import Driver
from . import turns

_LEAST_FRAMES = 4


def pixel_totals(amplitudes: Array) -> tuple[Array, Array]:
    """For each pixel, the sum and the number of its good measurements in these frames."""
    return np.fmax(amplitudes, 0).sum(axis=0), np.count_nonzero(~np.isnan(amplitudes), axis=0)


class Start(NamedTuple):
    problem: Problem
    z: Array
    turn: Array = turns.NONE  # of the positions


class Earlier(NamedTuple):
    """The user's start."""

    x: Array
    model: FittedModel


@dataclass
class Report:
    """A fit in the user's units, with its freedoms fixed."""

    x: Array
    fields: dict[str, Any] = field(default_factory=dict)  # of FittedModel
    parts: list[str] = field(default_factory=list)  # what was fitted
    notes: list[str] = field(default_factory=list)


class Setup(ABC):
    """Frames are numbered over all ranks, and every rank knows all that is said of each."""

    unknown: ClassVar[str]  # "probe" or "pupil"
    baseline: ClassVar[str]  # what a prediction has to beat
    advice: ClassVar[str]
    patience: ClassVar[int] = 10  # steps of a descent without a gain on the held-out frames
    sweep_step: ClassVar[float] = 1.0
    has_haze: ClassVar[bool] = False  # each frame has a background of its own
    frames_move_singly: ClassVar[bool] = True  # where positions are fitted

    names: frozenset[str]  # of what is fitted
    nominal: Array
    view: tuple[slice, slice]  # the measured part of the map's frames
    problem: Problem  # of all frames that hold anything
    held: Array  # the frames that are kept from the fit

    def _open(self, given: LinearMap, instrument: Instrument, y: Amplitudes, tol: float) -> None:
        scan = ScanMap(
            instrument, given.output_shape[0], Setting(given.kernels, given.ranks, "complex", True)
        )
        scan.meter = given.meter
        self.problem = Problem.normalised(Geometry(scan, 1.0, Constraints()), y, 0, tol)
        totals = np.zeros((2, scan.total_exposures))
        for frames, amplitudes in self.slabs():
            totals[0, frames] = np.count_nonzero(~np.isnan(amplitudes), axis=(1, 2))
            totals[1, frames] = np.square(np.fmax(amplitudes, 0)).sum(axis=(1, 2))
        self.counts, self.energies = scan.ranks.sum(totals)  # of each frame's good measurements
        self.usable = np.flatnonzero(self.energies > 0)
        if len(self.usable) < _LEAST_FRAMES:
            raise ValueError(
                f"y has {len(self.usable)} frames with any light in their good pixels; fitting the "
                f"{self.unknown} takes at least {_LEAST_FRAMES}"
            )
        self.problem = self.visiting(self.problem, self.usable)

    def slabs(self) -> Iterator[tuple[Array, Array]]:
        """This rank's frames, a few at a time: their numbers and amplitudes."""
        scan = scan_of(self.problem)
        for span in spans(scan.output_shape[0], 2**17 // scan.pixels):
            own = np.arange(span.start, span.stop)
            yield own + scan.exposures.start, scan.amplitudes(self.problem.data, own)

    def fetch(self, frames: Array) -> Array:
        """Their amplitudes, on every rank."""
        scan = scan_of(self.problem)
        found = np.zeros((len(frames), *scan.instrument.frame_shape), scan.real)
        mine = (scan.exposures.start <= frames) & (frames < scan.exposures.stop)
        found[mine] = scan.amplitudes(self.problem.data, scan.own(frames))
        return scan.ranks.sum(found)

    def visiting(self, problem: Problem, frames: Array) -> Problem:
        scan = scan_of(problem)
        geometry = problem.geometry.renewed(scan.changed(scan.instrument, frames))
        return replace(problem, geometry=geometry, good=np.array([int(self.counts[frames].sum())]))

    def reserve(self, candidates: Array, count: int) -> Array:
        """Some of the candidates, no two of them nearest neighbours. The choice is the same in every solve,
        so that one which carries on from another holds out frames that neither has seen."""
        luck = np.random.default_rng(0).random(len(self.nominal))
        order = candidates[np.argsort(luck[candidates])][: 8 * count]
        near = nearest(self.nominal, self.nominal[order], 5)[1]
        chosen: set[int] = set()
        for frame, neighbours in zip(order.tolist(), near.tolist(), strict=True):
            if len(chosen) < count and chosen.isdisjoint(neighbours):
                chosen.add(frame)
        return np.array(sorted(chosen), int)

    def with_detector_of(self, problem: Problem, model: FittedModel, background: str) -> Problem:
        """With an earlier result's gains and background, where they are fitted and suit this scan."""
        for name, own, unit in ("gain", "gain", 1), ("background", background, problem.unit.item() ** 2):
            values, start = getattr(model, name), getattr(problem.model, own)
            if values is not None and start is not None and np.size(values) == start.size:
                problem = problem.with_model(**{own: np.maximum(np.ravel(values), 0) / unit})
        return problem

    @property
    def fitted(self) -> Array:
        return np.setdiff1d(self.usable, self.held)

    @abstractmethod
    def baselines(self, amplitudes: Array) -> Array:
        """What predicts these frames without any object, up to a gain."""

    @abstractmethod
    def noise(self, amplitudes: Array, expected: Array, counts: bool) -> Array:
        """The variance of these frames' amplitudes about the truth; 0 where it is not known. `expected` is
        their baseline, and `counts` tells that the intensities are whole numbers."""

    @abstractmethod
    def starts(self, runner: Driver) -> Iterator[Start]:
        """The likeliest first. Later ones may cost more to find."""

    @abstractmethod
    def resumed(self, runner: Driver, earlier: Earlier) -> Start: ...

    @abstractmethod
    def batches(self, frames: Array, runner: Driver) -> list[Array]:
        """The order of a sweep."""

    @abstractmethod
    def parameters(self, problem: Problem, z: Array) -> tuple[Parameter, ...]: ...

    def enriched(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        """With what the sweeps did without."""
        return problem, z

    def simpler(self, problem: Problem) -> Problem | None:
        """Without that, where the data may not need it."""
        return None

    @abstractmethod
    def renewed(self, problem: Problem, z: Array) -> tuple[Problem, Array]:
        """Made ready for a descent."""

    def afresh(self, start: Start, reached: Problem) -> Start | None:
        """A new start with the instrument that a fit has reached, if its object is not to be trusted."""
        return None

    def fallback(self, start: Start) -> Start:
        """The answer where no fit predicts anything."""
        return start

    @abstractmethod
    def image(self, problem: Problem, z: Array) -> Array:
        """x, before its freedoms are fixed."""

    @abstractmethod
    def report(self, fit: Start) -> Report: ...
