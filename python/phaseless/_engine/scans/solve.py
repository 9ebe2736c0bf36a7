"""From the checked arguments of `solve` to the result, for a scan whose instrument is fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.status import Status
from ..._base.validation import finite_array
from ..._maps import LinearMap
from ..._maps.counts import Counts
from ..._maps.framed import FramedMap
from ..._model.fitted_scan import FittedScan
from ..._model.instrument import scan_of
from ..._model.measurements import Measurements
from ..._model.model import Model
from ..._model.parameters import GAIN
from ..._model.problem import Problem
from ..._model.scan_detector import Haze, StrayLight
from ..._model.wishes import Wishes
from ..._result import FittedModel, Result
from ..._verdict import findings
from ..._verdict.prediction import Foresight
from ...operators import FourierPtychography, Ptychography
from ..answers import Answers
from ..driver import Driver
from ..progress import Reporter
from ..request import Request
from .microscope import MicroscopeSetup
from .policy import roots_fit_better, search
from .ptychography import PtychographySetup
from .setup import Earlier, Report, Setup, Start

_OPTICS = frozenset({"probe", "pupil", "positions"})
_HALTED = {
    Status.LIMIT: "max_iter or max_seconds ran out. Raise it, or pass the result as init.",
    Status.STOPPED: "Stopped on request. To carry on, pass the result as init.",
}


def fitted_parts(linear_map: LinearMap, wishes: Wishes) -> frozenset[str]:
    """The names of all that is fitted, if A is a scan and they include a part of it; else none."""
    operator, names = linear_map._operator if isinstance(linear_map, FramedMap) else None, set(wishes.names)
    if isinstance(operator, FourierPtychography):
        own, unknown = "pupil", operator._pupil is None and wishes.finds_parameters
    elif isinstance(operator, Ptychography):
        own, unknown = "probe", operator._is_blind
    else:
        return frozenset()
    # A microscope leaves the corners of the spectrum unseen, which the ordinary verdict would hold against x.
    if not (unknown or names & _OPTICS or (own == "pupil" and wishes.finds_parameters)):
        return frozenset()
    if foreign := names - {own, "positions", "gain", "background"}:
        raise ValueError(f"fit names {min(foreign)!r}, which this A does not have")
    if wishes.finds_parameters:
        names |= {"gain", "background", *["positions"] * unknown}
    return frozenset(names | {own} if unknown else names)


class ScanAnswers(Answers):
    """The fit's own signal may have another shape and basis than x."""

    setup: Setup

    def put(self, problem: Problem, z: Array) -> None:
        self.x = self.current(problem, z)[None]

    def current(self, problem: Problem, z: Array) -> Array:
        return np.array(self.setup.image(problem, z))


@dataclass
class ScanSolve:
    given: LinearMap
    data: Measurements
    names: frozenset[str]
    wishes: Wishes
    tol: float
    init: Any
    answers: ScanAnswers

    @classmethod
    def of(cls, request: Request, names: frozenset[str]) -> "ScanSolve":
        answers = ScanAnswers(request.map, request.data, None)
        work = cls(request.map, request.data, names, request.wishes, request.tol, request.init, answers)
        work._check(request)
        return work

    def _check(self, request: Request) -> None:
        constraints = request.constraints
        what = f"fitting the {findings.listed(sorted(self.names))}"
        for wrong, text in (
            (not request.automatic, "needs method='auto'"),
            (self.data.many, f"takes one scan at a time, so y must have shape {self.given.output_shape}"),
            (constraints.supports or constraints.nonlinear, "takes no constraint"),
            (request.prior is not None, "takes no prior"),
            (not self.given.complex_signal, "needs a complex x; leave out field"),
            (isinstance(self.init, str), "finds its own start; init may be an earlier result or an array"),
        ):
            if wrong:
                raise ValueError(f"{what} {text}")

    def _setup(self, rooted: bool = False) -> Setup:
        assert isinstance(self.given, FramedMap)
        operator, single = self.given._operator, np.dtype(np.float32)
        kind: Any = MicroscopeSetup if isinstance(operator, FourierPtychography) else PtychographySetup
        streams = kind is PtychographySetup and self.data.can_stream(self.given)
        y = (self.data.as_stored if streams else self.data.amplitudes)(slice(0, 1), single)
        if rooted:
            y = replace(y, intensities=True) if isinstance(y, Counts) else np.sqrt(y)
        setup: Setup = kind(operator, self.given, y, self.names, max(self.tol, 1e-5))
        if self.wishes.ceiling < np.inf and not rooted:
            ceiling = self.wishes.ceiling / setup.problem.unit
            setup.problem = setup.problem.with_model(ceiling=ceiling)
        return setup

    def run(self, driver: Driver, reporter: Reporter) -> dict[str, Any]:
        """The fields of the result that tell of the fit."""
        earlier, init, answers = None, self.init, self.answers
        if init is not None:
            x, model = (init.x, init.model) if isinstance(init, Result | Earlier) else (init, FittedModel())
            earlier = Earlier(finite_array("init", x), model)
        setup = answers.setup = self._setup()
        fit, foresight = search(driver, setup, earlier, self.wishes.noise, self.data.intensity)
        if not (self.data.intensity or driver.halted() or foresight.doubt()) and foresight.explained < 0.98:
            # An object of twice the contrast imitates squared amplitudes well enough to pass.
            better = roots_fit_better(driver.out_of_sight(), setup, self._setup(rooted=True), foresight)
            foresight = replace(foresight, roots_fit_better=better)
        fit = fit._replace(problem=setup.visiting(fit.problem, setup.usable))
        fit = _with_unit_gain(fit, setup)
        misfit = fit.problem.residual(fit.z).item()
        status, verdict = self._verdict(setup, foresight, misfit, driver.halt_status())
        report = setup.report(fit)
        model = self._model(setup, fit, report)
        words = findings.of_model(report.parts, model.noise, self.wishes.ceiling < np.inf)
        blank = np.flatnonzero((setup.counts > 0) & (setup.energies == 0))
        if len(blank):
            words.append(f"Left out as empty: {findings.listed([f'frame {k}' for k in blank])}.")
        return {
            "x": self.given.ranks.common(report.x.reshape(1, -1)).reshape(report.x.shape),
            "success": status in (Status.EXACT, Status.FITTED),
            "status": status.value,
            "message": " ".join(filter(None, [verdict, *report.notes, *words])),
            "residual": replace(fit.problem, model=Model.plain(1)).residual(fit.z).item(),
            "iterations": driver.iterations,
            "misfit": misfit,
            "model": model,
        }

    def _verdict(
        self, setup: Setup, foresight: Foresight, misfit: float, halt: Status | None
    ) -> tuple[Status, str]:
        found = foresight.words(setup.baseline)
        if halt:
            return halt, f"{_HALTED[halt]} {found}"
        if doubt := foresight.doubt():
            hint = (
                ""
                if self.data.intensity or "intensity=True" in doubt
                else " If y holds intensities, pass intensity=True."
            )
            return Status.STATIONARY, f"{found} {doubt.format(advice=setup.advice + hint)}"
        return Status.EXACT if max(misfit, foresight.residual / 10) <= self.tol else Status.FITTED, found

    def _model(self, setup: Setup, fit: Start, report: Report) -> FittedModel:
        problem, counts = fit.problem, self.data.intensity
        if "gain" in self.names:
            gain = report.fields["gain"] = GAIN.reported(problem)
            report.parts.append(GAIN.words(gain, counts))
        if "background" in self.names:
            parameter = Haze() if setup.has_haze else StrayLight()
            background = report.fields["background"] = parameter.reported(problem)
            report.parts.append(parameter.words(background, counts))
        scan = FittedScan(
            scan_of(problem).instrument, fit.z, setup.nominal, setup.view, problem.unit.item() ** 2
        )
        noise = "amplitude" if self.wishes.noise == "auto" else self.wishes.noise
        return FittedModel(noise=noise, **report.fields, _intensities=counts, _scan=scan)


def _with_unit_gain(fit: Start, setup: Setup) -> Start:
    """Weighted by each frame's light, the gains have a mean of 1, which a frame without data is given."""
    gain = fit.problem.model.gain
    if gain is None:
        return fit
    mean = float(np.average(gain, weights=setup.energies))
    return fit._replace(
        problem=fit.problem.with_model(gain=np.where(setup.energies > 0, gain / mean, 1)), z=fit.z * mean**0.5
    )
