"""Where the residual is not noise, the terms that it points to are freed together, and then each has to earn
its place. A pattern says that something is wrong more surely than what."""

from dataclasses import replace

import numpy as np

from .._base import thresholds
from .._base.machine import usable_memory
from .._base.statistics import chance_limit
from .._model.geometry import Geometry
from .._model.modulator import with_reference
from .._model.parameters import BACKGROUND, Parameter
from .._model.readout_terms import BLUR, GAMMA
from .._model.spec import ModelSpec
from ..methods._base import Runner
from ..methods._quick import fresh_fit
from .fitting import Fit, refit

_STEPS_ON_TRIAL = (6, 12, 24, 48)
_CHEAP = 2**16  # measurements
_FEW_PHOTONS = 10
_SAMPLE = 4  # signals that a reference is tried on


class NeedsReference(Exception):
    """A reference is one more unknown, so the solve has to begin again."""


def lead(rich: Fit, plain: Fit) -> float:
    """The logarithm of the ratio of the variances that two fits leave, less what chance would give. As in
    Akaike's criterion, that estimates how much better the richer one predicts what was left out of it."""
    spare = max(float(np.sum(rich.problem.good - rich.problem.freedom())), 1)
    count = max(float(np.sum((rich.problem.freedom() - plain.problem.freedom()) * np.ones(len(rich.z)))), 1)
    return float(np.sum(plain.cost - rich.cost) - chance_limit(count)) / spare


def _points_to(fit: Fit, terms: list[Parameter]) -> bool:
    """An image may take up nearly all of a term. Where a trial is cheap, any pattern is reason enough."""
    found = fit.residuals
    # The roots of few counts imitate a gamma.
    if np.mean(found.photon_limited & (found.quantum > 1 / _FEW_PHOTONS)) > 0.5:
        return False
    A, whiteness = fit.problem.map, fit.whiteness
    share = max(whiteness.share(each.name) for each in terms)
    if A.self_calibrating or not A.local:
        return bool(share > thresholds.PROMISE)
    cheap = A.total_rows <= _CHEAP and any(map(whiteness.share, whiteness.names))
    return cheap or share > thresholds.PROMISE_IN_IMAGES


def with_readout(runner: Runner, fit: Fit, spec: ModelSpec) -> Fit | None:
    problem = fit.problem
    terms: list[Parameter] = [BLUR] * problem.map.framed + [GAMMA]
    if not (terms := [each for each in terms if each not in problem.model.fitted]) or fit.exact.all():
        return None
    if not (_points_to(fit, terms) and problem.fits_in_memory()):
        return None
    known = not problem.map.self_calibrating
    terms += [BACKGROUND] * (known and BACKGROUND not in problem.model.fitted)
    rich, ahead = fit, -np.inf
    for term in terms:
        rich = rich.adding(term)
    for steps in _STEPS_ON_TRIAL:
        rich = refit(runner, rich, steps, precision=0)
        before, ahead = ahead, lead(rich, fit) - thresholds.TERM_LEAD
        if ahead > 0 or ahead < 0.8 * before or runner.halted():
            break
    if ahead <= 0:
        return None
    rich = refit(runner, rich)
    if not spec.intensity and GAMMA in terms and GAMMA.reported(rich.problem)[0] > thresholds.SQUARED_GAMMA:
        return None
    # What came in earlier may only have stood in for these.
    for term in (BACKGROUND, GAMMA, BLUR) if known else (GAMMA, BLUR):
        if term in rich.problem.model.fitted and term not in spec.parameters and not runner.halted():
            rich = _without_if_needless(runner, rich, term)
    if BLUR.reported(rich.problem) > thresholds.HARMLESS_BLUR:  # what the sweeps showed was of A alone
        rich.outcome.determined = np.zeros(len(rich.z), bool)
    return rich if rich.problem.model.readout and lead(rich, fit) > thresholds.TERM_LEAD else None


def _without_if_needless(runner: Runner, rich: Fit, term: Parameter) -> Fit:
    model, simpler, behind = rich.problem.model, rich.without(term), np.inf
    if term is BACKGROUND and (model.by_pixel is not None or model.by_exposure is not None):
        return rich
    if not term.is_physical(rich.problem):
        return refit(runner, simpler)
    for steps in _STEPS_ON_TRIAL:
        simpler = refit(runner, simpler, steps)
        before, behind = behind, lead(rich, simpler) - thresholds.TERM_LEAD
        if behind <= 0:
            return simpler
        if behind > 0.6 * before or runner.halted():
            break
    return rich


def try_reference(runner: Runner, fit: Fit) -> None:
    """Raises NeedsReference if one would earn its place."""
    problem, A = fit.problem, fit.problem.map
    if A.matrix is None or problem.nonlinear or fit.exact.all():
        return
    if fit.whiteness.share("reference") < thresholds.FAINT_PATTERN:
        return
    stored = A.matrix if isinstance(A.matrix, np.ndarray) else A.matrix.data
    if A.ranks.sum(int(stored.nbytes > usable_memory() / 4)):
        return
    ranked = np.argsort(fit.outcome.residual)
    few = fit.take(np.isin(np.arange(len(ranked)), ranked[len(ranked) // 2 :][:_SAMPLE]))
    wide, constraints = (
        with_reference(A)[0],
        problem.geometry.constraints.with_one_more_unknown(A.input_shape),
    )
    wide.meter = A.meter
    wider = replace(few.problem, geometry=Geometry(wide, problem.geometry.scale, constraints))
    rich = refit(runner, Fit.of(wider, np.pad(few.z, [(0, 0), (0, 1)])), 50, shared=False)
    if lead(rich, few) <= thresholds.REFERENCE_LEAD:  # a strong one has led x far astray
        fresh = refit(runner, Fit.of(wider, fresh_fit(runner, wider.plain()).z), 50, shared=False)
        rich = rich.or_better(fresh)
    if lead(rich, few) > thresholds.REFERENCE_LEAD and not runner.halted():
        raise NeedsReference
