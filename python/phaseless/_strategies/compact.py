"""A compact x from one far-field pattern: starts of shrink-wrap until several agree, then their mean, and
then a few runs on resampled data to see how firmly it stands."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base import thresholds
from .._base.alignment import aligned, centre_of_symmetry, centred
from .._base.arrays import Array, Rng, fft
from .._base.status import Status
from .._model.parameters import Found
from .._model.pattern import BLUR_STEP, Estimate, Pattern, Support
from .._model.problem import Problem
from .._model.spec import ModelSpec
from .._verdict.compact import Agreed, likelihoods, resolution, transfer_function
from ..methods._base import Method, Runner, State
from .fitting import Fit
from .shrinkwrap import LEAST_SMOOTHING, Start

_FEWEST_STARTS, _USUAL_STARTS, _MOST_STARTS = 4, 12, 30  # each start that strays adds 3, up to the second
_FIRST_AREA = 0.85, 1.4  # of the largest object that the pattern samples finely enough
_POLISH = 20
_RIM = 1.1  # a tight support finds x, and a slightly wider one holds its soft edge
_REPLICAS = 3


@dataclass(frozen=True)
class _Rounds(Method):
    """Shows a start to the driver."""

    step: Callable[[State], None]
    name = "shrinkwrap"

    def _init(self, problem: Problem, z: Array, rng: Rng) -> State:
        return State(z=z, residual=np.ones(1))

    def _step(self, problem: Problem, state: State, rng: Rng) -> None:
        self.step(state)


@dataclass
class _Candidate:
    start: Start
    independent: bool  # of the others' x
    mean: Array  # in the whole field, and aligned with the best
    distance: float = 0.0


def _in_middle(x: Array, shape: tuple[int, ...]) -> Array:
    """Of an array of this shape, and cut if that is too small."""
    whole, shared = np.zeros(shape, x.dtype), np.minimum(x.shape, shape)
    to, source = (
        tuple(slice((side - size) // 2, (side + size) // 2) for side, size in zip(each, shared, strict=True))
        for each in (shape, x.shape)
    )
    whole[to] = x[source]
    return whole


class CompactSearch:
    def __init__(self, runner: Runner, problem: Problem, spec: ModelSpec) -> None:
        self._runner, self._problem, linear_map = runner, problem, problem.map
        y = problem.y[0].reshape(linear_map.output_shape)
        y = np.where(y >= problem.normalised_amplitude(spec.ceiling), np.nan, y).astype(np.float32)
        y = np.fft.ifftshift(y) if linear_map.centered else y
        self._shape, self._candidates = y.shape, list[_Candidate]()  # the best first
        nonnegative = problem.geometry.constraints.nonnegative
        blurs = spec.finds_parameters or "blur" in spec.names
        self._pattern = Pattern(linear_map, y, centre_of_symmetry(y), nonnegative, blurs)
        light = np.nan_to_num(y).astype(np.complex64) ** 2
        self._autocorrelation = abs(np.fft.fftshift(fft(light, y.ndim, 1, inverse=True)))

    def _signal(self, x: Array) -> Array:
        x = _in_middle(x / float(self._problem.geometry.scale), self._problem.map.input_shape)
        return self._problem.map.as_signal(x.reshape(1, -1))

    def _run(self, start: Start, rounds: Iterator[None]) -> None:
        def step(state: State) -> None:
            state.stationary = next(rounds, True) is True
            state.z, state.residual = self._signal(start.best.x), np.array([start.best.residual])

        # The user's tol ends a descent, but an unfinished start cannot be compared.
        problem = replace(self._problem, tol=min(self._problem.tol, 0.99))  # nor one without a round
        while start.cost == math.inf and not self._runner.halted():
            self._runner.descend(_Rounds(step), problem, self._signal(start.best.x))

    def _attempt(self, start: Start, smoothing: float, independent: bool, goal: int = 0) -> None:
        self._run(start, start.shrink(smoothing, goal))
        best, candidates = start.best, self._candidates
        mean = best.whole if start.cost == math.inf else best.support.whole(start.mean)
        candidates.append(new := _Candidate(start, independent, centred(mean)))
        candidates.sort(key=lambda each: each.start.cost)
        for each in candidates[1:] if new is candidates[0] else [new]:
            each.mean, each.distance = aligned(each.mean, candidates[0].mean)

    def _fresh(self, positive: bool, goal: int) -> None:
        """From random values, in a support and with a smoothing of its own."""
        pattern, rng = self._pattern, self._runner.rng
        area = rng.uniform(*_FIRST_AREA) * pattern.y.size / 2**pattern.y.ndim
        support = Support.brightest(self._shape, self._autocorrelation, area, 1.5)
        shape = support.inside.shape
        turn = pattern.ramp[support.box] if positive else np.exp(2j * np.pi * rng.random(shape))
        x = rng.random(shape) * turn * math.sqrt(pattern.power / support.area)
        self._attempt(Start(pattern, support, x, 0, positive), rng.uniform(1.5, 4), True, goal)

    def _challenge(self) -> None:
        """The usual false minimum is a blend of x and its mirror image. Cutting half of it away tips that."""
        best, x = self._candidates[0].start.best, self._candidates[0].mean.copy()
        support, places = Support.brightest(self._shape, x, 1.3 * best.support.area, 1), np.argwhere(x != 0)
        side = (places - places.mean(axis=0)) @ self._runner.rng.standard_normal(x.ndim)
        x[tuple(places[side > 0].T)] = 0
        self._attempt(Start(self._pattern, support, x[support.box], best.blur), 1, False)

    def _votes(self) -> list[_Candidate]:
        return [
            each for each in self._candidates if each.independent and each.distance < thresholds.SAME_OBJECT
        ]

    def _search(self) -> None:
        candidates, positive, goal = self._candidates, True, 0
        for count in range(1, _MOST_STARTS + 1):
            if candidates and self._runner.halted():
                return
            self._fresh(positive, goal)
            if count % 3 == 0 and not self._runner.halted():
                self._challenge()
            votes = self._votes()
            strays = count - sum(each.distance < thresholds.SAME_OBJECT / 2 for each in votes)
            enough = min(_FEWEST_STARTS + 3 * strays, _USUAL_STARTS)
            if len(votes) >= thresholds.PATTERN_VOTES and count >= enough:
                return
            # Many objects have a nearly even phase, and assuming so at first leads to them far more often.
            leader = next(each.start for each in candidates if each.independent)
            positive = count != 1 and leader.positive != (count % 4 == 3)
            goal = candidates[0].start.best.support.area if count > 2 and count % 2 else 0

    def _polished_mean(self) -> Estimate:
        alike = [each for each in self._candidates if each.distance < thresholds.SAME_OBJECT]
        pattern, best = self._pattern, alike[0].start.best
        # A start that fits clearly worse confirms the best, but would only blur it.
        weights = likelihoods([each.start.cost for each in alike], best.support.area, pattern)
        mean = np.zeros(self._shape, np.complex64)
        for weight, each in zip(weights.tolist(), alike, strict=True):
            mean += weight * each.mean
        support = Support.brightest(self._shape, mean, best.support.area, 0)
        found = pattern.settled(mean[support.box], support, 2, best.blur)
        support = found.next_support(_RIM * best.support.area, LEAST_SMOOTHING)
        return pattern.settled(mean[support.box], support, _POLISH, best.blur)

    def _replicas(self, found: Estimate) -> Iterator[Array]:
        """All starts share the data's noise. These have their own."""
        for _ in range(_REPLICAS):
            if self._runner.halted():
                return
            pattern = self._pattern.resampled(found.whole, found.blur, self._runner.rng)
            start = Start(pattern, found.support, found.x, found.blur)
            self._run(start, start.relax())
            yield start.best.whole

    def run(self, given: Array | None) -> Fit:
        problem, pattern = self._problem, self._pattern
        if given is not None:
            x = given.reshape(problem.map.input_shape) * problem.geometry.scale
            x = centred(_in_middle(x.astype(np.complex64), self._shape))
            area = min(_RIM * np.count_nonzero(x), x.size / 2**x.ndim)
            support = Support.brightest(self._shape, x, area, 1)
            self._attempt(Start(pattern, support, x[support.box]), 1, False)
        self._search()
        found, votes = self._polished_mean(), self._votes()
        x, confirmed = found.whole, len(votes) >= thresholds.PATTERN_VOTES
        z = self._signal(found.x if np.less_equal(found.x.shape, problem.map.input_shape).all() else x)
        kept = float(np.linalg.norm(z) * problem.geometry.scale / np.linalg.norm(x))
        misfit = pattern.misfit(x, found.blur) if kept > 1 - 1e-5 else float(problem.residual(z)[0])
        rivals = [(each.start.cost, aligned(each.start.best.whole, x)[1]) for each in self._candidates]
        replicas = [aligned(each, x)[1] for each in self._replicas(found)] if confirmed else []
        starts = sum(each.independent for each in self._candidates)
        evidence = Agreed(pattern, x, misfit, kept, len(votes), starts, rivals, replicas)
        fit = Fit.of(problem.with_model(fitted=self._findings(found, z, votes)), z, np.array([misfit]))
        status = (Status.EXACT if fit.exact[0] else Status.FITTED) if confirmed else Status.STATIONARY
        fit.outcome.status[0] = self._runner.halt_status() or status
        return replace(fit, evidence=evidence, choice=0.0)

    def _findings(self, found: Estimate, z: Array, votes: list[_Candidate]) -> tuple[Found, ...]:
        pattern, inside = self._pattern, z.reshape(self._problem.map.input_shape) != 0
        fitted = [Found("support", inside, f"a support of {np.count_nonzero(inside):,} pixels")]
        if found.blur:
            width = math.sqrt(found.blur * BLUR_STEP)
            fitted.append(Found("blur", width, f"a blur of {width:.2g} pixels rms"))
        if abs(pattern.centre).max() >= 0.25:
            place = ", ".join(f"{each:z.1f}" for each in pattern.centre)
            fitted.append(Found("center", pattern.centre, f"a centre ({place}) pixels off"))
        if len(votes) >= thresholds.PATTERN_VOTES:
            curve = transfer_function([each.mean for each in votes], pattern)
            period = resolution(curve)
            words = f"a resolution of {period:.3g} pixels a period, on which {len(votes)} starts agree"
            fitted += [Found("prtf", curve, ""), Found("resolution", period, words)]
        return tuple(fitted)
