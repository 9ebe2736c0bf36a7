"""What the scans share whose instrument is fitted, and what each kind has to supply."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._base.arrays import Array, Rng, complex_dtype, scaled
from .._base.validation import finite_array
from .._maps.base import Setting
from .._maps.counts import Counts
from .._maps.scan import Instrument, ScanMap
from .._model.constraints import Constraints
from .._model.fitted_scan import FittedScan
from .._model.geometry import Geometry
from .._model.parameters import GAIN, BackgroundPattern, Parameter
from .._model.problem import Problem
from .._model.readout_terms import BLUR, GAMMA
from .._model.regularisers import Proximity
from .._result import FittedModel, Result
from .._verdict.findings import listed
from ..methods._base import Runner
from .parts import scan_of, with_instrument
from .scan_frames import ScanFrames
from .screening import Screening
from .setup import Earlier, Report

_LEAST_FRAMES = 4
_SINGLE_TOL = 1e-5  # a finer one takes double precision
_CHEAP = 3 * 2**18  # measurements, up to which a fit keeps all its patience after a pilot
_DAMPING_IF_CONSTRAINED = 0.5  # the penalty holds dim unknowns about as firmly as the data hold bright ones


class Start(NamedTuple):
    problem: Problem
    z: Array


class ScanSetup(ScanFrames, ABC):
    baseline: ClassVar[str]  # what a prediction has to beat
    neighbour: ClassVar[str]  # and then the frame that is most like it
    background: ClassVar[BackgroundPattern]
    patience: ClassVar[int] = 10  # steps of a descent without a gain on the held-out frames
    large: ClassVar[int] = 2**21  # measurements, from which a pilot pays
    pilot_patience: ClassVar[int] = 2
    filling_steps: ClassVar[tuple[float, ...]] = 1, 0.4  # of the sweeps after a pilot
    sweep_step: ClassVar[float] = 1.0
    frames_move_singly: ClassVar[bool] = True  # where positions are fitted

    view: tuple[slice, slice]  # the measured part of the map's frames
    _best: tuple[float, Start] | None = None

    def _prepare(self, init: Any) -> None:
        given, spec, constraints = self.given, self.spec, self.constraints
        self.operator = operator = given.operator
        own, unknown = operator._window_name, operator._window_is_unknown(spec.finds_parameters)
        if foreign := set(spec.names) - {own, "positions", "gain", "background", "blur", "gamma"}:
            raise ValueError(f"fit names {min(foreign)!r}, which this A does not have")
        self.names = {*spec.names, *[own] * unknown, *["positions"] * (unknown and spec.finds_parameters)}
        if self.data.many:
            raise ValueError(
                f"fitting the {own} takes one scan at a time, so y must have shape {given.output_shape}"
            )
        if isinstance(init, str):
            raise ValueError(
                f"fitting the {own} finds its own start; init may be an earlier result or an array"
            )
        x, model = (init.x, init.model) if isinstance(init, Result | Earlier) else (init, FittedModel())
        # Nothing leads away from 0, so that stands for no start.
        self.earlier = (
            Earlier(x, model) if init is not None and (x := finite_array("init", x)).any() else None
        )
        self.nominal = given.ranks.join(operator._nominal.T).T
        self._support = constraints.support(given.input_shape)
        self.constrained = self._support is not None or constraints.nonlinear or not given.complex_signal
        self._real = np.dtype(np.float64 if self._tol is not None and self._tol < _SINGLE_TOL else np.float32)
        self.dtype = complex_dtype(self._real)
        detector = [each for each in (GAIN, self.background, BLUR, GAMMA) if each.name in spec.names]
        self.spec = replace(spec, parameters=(*self._parts(), *detector))
        self._lay_out()

    def _frames(self) -> Counts:
        """As they are stored, where that is worth it, and without the detector's gaps and offset."""
        self._screening = found = Screening(self.data.as_stored(slice(0, 1), self._real), self.given)
        if self.spec.finds_outliers:
            found.find_gaps()
        if self._may_fit(self.background):
            found.find_offset(self.background.by_frame)
        y = found.frames()
        if y.good is not None and self.data.negatives:  # those in the gaps are not clipped
            self.data.negatives = int(np.count_nonzero((y.values < 0) & y.good))
        if found.offset:
            self.spec = replace(self.spec, ceiling=max(self.spec.ceiling**2 - found.offset, 0) ** 0.5)
        if found.offset or self.data.can_stream(self.given):
            return y
        wide = self._real if np.can_cast(y.values.dtype, self._real) else np.dtype(float)
        return Counts(replace(y, dtype=wide).whole(), None, False, np.ones(1), self._real)

    @property
    def offset(self) -> float:
        """The intensity that was subtracted from y, in the user's units."""
        return self._screening.offset

    def _open(self, instrument: Instrument, y: Counts, scale: float) -> None:
        """`scale` is about the norm of the signal."""
        given = self.given
        instrument = replace(instrument, damping=_DAMPING_IF_CONSTRAINED) if self.constrained else instrument
        self.map = scan = ScanMap(
            self.operator, instrument, Setting(given.kernels, given.ranks, "complex", True)
        )
        scan.meter, scan.field_of_view, shape = given.meter, self.field_of_view, (1, *scan.output_shape)
        y = replace(y, values=y.values.reshape(shape), good=None if y.good is None else y.good.reshape(shape))
        whole = Problem.normalised(Geometry(scan, scale, Constraints()), y, 0, self.tol)
        self.unit = whole.unit.item() / scale  # of the amplitudes
        self.counts, self.energies = whole.exposure_totals()
        self.usable = np.flatnonzero(self.energies > 0)
        if len(self.usable) < _LEAST_FRAMES:
            raise ValueError(
                f"y has {len(self.usable)} frames with any light in their good pixels; fitting the "
                f"{self.operator._window_name} takes at least {_LEAST_FRAMES}"
            )
        whole = whole.with_model(
            ceiling=np.array([self.spec.ceiling / self.unit]), fitted=self.spec.parameters
        )
        whole = replace(whole, regulariser=Proximity(self.project) if self.constrained else None)
        self.whole = self.visiting(whole, self.usable)

    def rooted(self) -> Self:
        """With y taken for intensities."""
        data = copy(self.data)
        data.intensity = True
        return type(self)(
            self.given, data, self.constraints, replace(self.spec, ceiling=np.inf), self._tol, None
        )

    # From coarse to fine

    @cached_property
    def pilot(self) -> Self | None:
        """A large scan with smaller frames, on which the instrument is found at a part of the price."""
        large = self.counts.sum() >= self.large and not (self.constrained or self.earlier)
        return self._smaller() if large else None

    @property
    def lifted_patience(self) -> int:
        """The dearer a step, the more it has to gain."""
        steps = round(self.patience * _CHEAP / self.counts.sum())
        return int(np.clip(steps, self.pilot_patience // 2, self.patience))

    def _as_pilot(self) -> Self:
        pilot = copy(self)
        pilot._best = None
        return pilot

    def _cut(self, rows: slice | Array, columns: slice | Array) -> Counts:
        """These pixels of all frames, in the user's units."""
        y = self.whole.measured
        assert isinstance(y, Counts)
        good = None if y.good is None else y.good[..., rows, :][..., columns]
        return replace(y, values=y.values[..., rows, :][..., columns], good=good, hidden=None).scaled(
            self.unit
        )

    def lifted(self, problem: Problem, z: Array, final: bool = False) -> Start:
        """From a fit to the pilot. If it is `final`, no fit to all pixels follows."""
        assert self.pilot
        start, model = self._enlarged(self.pilot, problem, z, final), problem.model
        problem = start.problem.with_model(ceiling=model.ceiling * self.pilot.unit / self.unit)
        for term in (each for each in (BLUR, GAMMA) if each in model.fitted):
            problem = self._assuming(problem, term).with_model(readout=model.readout)
        return Start(
            problem if model.gain is None else self._assuming(problem, GAIN, gain=model.gain), start.z
        )

    def _smaller(self) -> Self | None:
        return None

    def _enlarged(self, pilot: Self, problem: Problem, z: Array, final: bool) -> Start:
        raise NotImplementedError

    # The model

    def _may_fit(self, parameter: Parameter) -> bool:
        return self.spec.finds_parameters or parameter in self.spec.parameters

    def _assuming(self, problem: Problem, parameter: Parameter, **start: Array) -> Problem:
        """With a term that a fit may need in order to get going. It has to earn its place later."""
        if not self._may_fit(parameter):
            return problem
        return problem.with_model(fitted=tuple(dict.fromkeys((*problem.model.fitted, parameter))), **start)

    def _with_detector_of(self, problem: Problem, model: FittedModel) -> Problem:
        """With an earlier result's gains and background, where they suit this scan."""
        background = None if model.background is None else model.background - self.offset
        for parameter, own, values, unit in (
            (GAIN, "gain", model.gain, 1),
            (self.background, self.background.field, background, self.unit**2),
        ):
            if values is not None and np.size(values) == parameter.read(problem).size:
                problem = self._assuming(
                    problem, parameter, **{own: np.maximum(np.ravel(values), 1e-30) / unit}
                )
        return problem

    def bolder(self, problem: Problem, residual: float) -> Problem:
        """The less there is left to explain, the dimmer the unknowns that have to move."""
        damping = scan_of(problem).instrument.damping
        return (
            problem if self.constrained else with_instrument(problem, damping=min(damping, 300 * residual**2))
        )

    def project(self, z: Array) -> Array:
        def obeying(x: Array) -> Array:
            x = self.constraints.apply_functions(x if self.given.complex_signal else x.real)
            x = np.maximum(x, 0) if self.constraints.nonnegative else x
            return x if self._support is None else x * self._support.reshape(x.shape)

        return self.edited(self.map, self.whole.unit, z, obeying) if self.constrained else z

    # The answer

    def image(self, problem: Problem, z: Array) -> Array:
        if problem.map.pixels < self.map.pixels:
            problem, z = self.lifted(problem, z)
        x = scaled(self.factor * problem.unit, z).reshape(problem.map.input_shape)[self.field_of_view]
        return x[None] if self.given.complex_signal else x[None].real

    def offer(self, score: float, problem: Problem, z: Array) -> None:
        """A fit, and how badly it predicts the held-out frames."""
        if self._best is None or score <= self._best[0]:
            self._best = score, Start(problem, z)

    def best_so_far(self) -> dict[str, Any] | None:
        """As it is fitted. A result lacks the margin, and would start further back."""
        if self._best:
            problem, z = self._best[1]
        elif (pilot := vars(self).get("pilot")) and pilot._best:
            problem, z = self.lifted(*pilot._best[1])
        else:
            return self.saved
        detector = {name: getattr(problem.model, name) for name in ("gain", self.background.field)}
        return detector | {"instrument": vars(scan_of(problem).instrument), "z": z}

    def recalled(self) -> Start:
        assert self.saved
        problem = with_instrument(self.whole, Instrument(**self.saved["instrument"]))
        for parameter, name in (GAIN, "gain"), (self.background, self.background.field):
            if self.saved[name] is not None:
                problem = self._assuming(problem, parameter, **{name: self.saved[name]})
        return Start(problem, self.saved["z"])

    def plain_residual(self, problem: Problem, z: Array, plain: Problem) -> Array:
        return problem.leaving_out(None).without_model().residual(z)

    def report(self, problem: Problem, z: Array) -> Report:
        scan, flags = scan_of(problem), problem.outliers
        flags = None if flags is None else flags.reshape(scan.output_shape)[:, *self.view].reshape(1, -1)
        if (gaps := self._screening.flags) is not None:
            gaps = np.broadcast_to(gaps, self.given.output_shape).reshape(1, -1).copy()
            flags = gaps if flags is None else gaps | flags
        report = Report(self.image(problem, z), flags)
        if offset := self.offset:
            report.fields["background"] = np.full_like(self.background.reported(problem), offset)
            where = "counts" if self.data.intensity else "in the square of y"
            report.parts.append(f"an offset of {offset:.6g} {where}")
        signal = scan.enter(z * problem.geometry.scale)
        report.fields["_scan"] = FittedScan(scan.instrument, signal, self.nominal, self.view, self.unit**2)
        self._fix_gauge(scan, report)
        if len(blank := np.flatnonzero((self.counts > 0) & (self.energies == 0))):
            report.notes.append(f"Left out as empty: {listed([f'frame {k}' for k in blank])}.")
        return report

    # What each kind supplies

    @abstractmethod
    def _parts(self) -> list[Parameter]:
        """Those of `names` that belong to A."""

    @abstractmethod
    def _lay_out(self) -> None:
        """Sets `view` and `factor`, calls `_open`, and chooses `held` and `judges`."""

    @abstractmethod
    def baselines(self, amplitudes: Array) -> Array:
        """What predicts these frames without any object, up to a gain."""

    @abstractmethod
    def noise(self, amplitudes: Array, expected: Array, predicted: Array, counts: bool) -> Array:
        """The variance of these frames' amplitudes about the truth; 0 where it is not known. `expected` is
        their baseline, and `counts` tells that the intensities are whole numbers."""

    @abstractmethod
    def starts(self, runner: Runner) -> Iterator[Start]:
        """The likeliest first. Later ones may cost more to find."""

    @abstractmethod
    def resumed(self, runner: Runner, earlier: Earlier) -> Start: ...

    @abstractmethod
    def batches(self, frames: Array, rng: Rng) -> list[Array]:
        """The order of a sweep."""

    @abstractmethod
    def _fix_gauge(self, scan: ScanMap, report: Report) -> None:
        """And adds the parts of A. A constraint has fixed the gauge already."""

    def enriched(self, problem: Problem) -> Problem:
        """With what the first sweeps did without."""
        return problem

    def simpler(self, problem: Problem) -> Problem | None:
        """Without that, where the data may not need it."""
        return None

    def halves(self) -> list[Array]:
        """Of the fitted frames, if each can show all of x."""
        return []

    def hot_pixels(self, problem: Problem, residual: float) -> Array:
        """Those of a frame that the background has taken up."""
        return np.zeros(1, bool)

    def afresh(self, start: Start, reached: Problem) -> Start | None:
        """A new start with the instrument that a fit has reached, if its object is not to be trusted."""
        return None

    def levelled(self, problem: Problem, z: Array, wholly: bool = False) -> Start:
        """With as much of the gains' trend moved into x as is likely to belong there, or all of it."""
        return Start(problem, z)

    def left_open(self, problem: Problem, z: Array) -> list[tuple[float, str]]:
        """What x has that the instrument could as well have: each relative size, and its words."""
        return []

    def is_strained(self, problem: Problem) -> bool:
        """Whether the instrument that was fitted is implausibly far from the user's."""
        return False

    def fallback(self, start: Start) -> Start:
        """The answer where no fit predicts anything."""
        return start
