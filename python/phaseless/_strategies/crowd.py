"""Many starts at once, as one batch. Where few measurements are to spare, a false minimum can come close to
the true one and win the votes of a few attempts. Such problems are small, so a crowd costs little."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, scaled, spans
from .._model.problem import Problem
from .._verdict.evidence import distance
from ..methods._base import Runner
from ..methods._projections import RRR
from ..methods._starts import make_start, shaken_start
from .fitting import Fit, refit

_PUSHES = np.linspace(0.15, 1.0, 20)  # of the starts that are made from the leader
_SIZE = 40
_INDEPENDENT = np.arange(_SIZE) >= len(_PUSHES)
_CLIMBERS = np.arange(_SIZE) >= _SIZE - 12
_MOST_SPARE = 300  # measurements beyond the degrees of freedom
_MOST_COST = 2**16  # multiplications in a product
_BATCH_ENTRIES = 2**17


class Crowd(NamedTuple):
    """Each array has a row for each signal, and in it an entry for each start."""

    z: Array
    value: Array
    distance: Array  # from the leader

    def champions(self, to_beat: Array) -> Array:
        """The best of the starts that knew nothing of the leader, unless another beat that value."""
        eligible = _INDEPENDENT | (self.value < to_beat[:, None])
        return self.z[np.arange(len(self.z)), np.argmin(np.where(eligible, self.value, np.inf), axis=1)]


def is_small(problem: Problem) -> Array:
    return (problem.good - problem.freedom() < _MOST_SPARE) & (problem.map.cost() <= _MOST_COST)


def crowd_around(runner: Runner, leaders: Fit) -> Crowd:
    signals = np.arange(len(leaders.z))
    groups = spans(len(signals), _BATCH_ENTRIES // (_SIZE * leaders.problem.map.total_rows))
    parts = [_descended(runner, leaders.take(np.isin(signals, signals[group]))) for group in groups]
    return Crowd(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def _descended(runner: Runner, leaders: Fit) -> Crowd:
    count, problem = len(leaders.z), leaders.problem.repeated(_SIZE)
    even, leader = problem.plain().equalised(), leaders.z.repeat(_SIZE, axis=0)
    pushed, climbers = np.tile(~_INDEPENDENT, count), np.tile(_CLIMBERS, count)
    z = shaken_start(even, runner.rng, runner.halted)
    noise = make_start("random", even.take(pushed), runner.rng, runner.halted, whitened=True)
    z[pushed] = even.take(pushed).project(leader[pushed] + scaled(np.tile(_PUSHES, count), noise))
    z[climbers] = runner.descend(RRR(), even.take(climbers), z[climbers], 100).z
    fit = refit(runner, Fit.of(problem, z), 150, shared=False)
    if problem.left_out.any():  # the leader chose the outliers that suit it, so each start may too
        for _ in range(2):
            fit = refit(runner, fit.at(fit.problem.leaving_out(_worst(fit))), 60, shared=False)
    found = fit.z, np.fmin(fit.problem.value(fit.z), np.inf), distance(problem, fit.z, leader)
    return Crowd(*(each.reshape(count, _SIZE, *each.shape[1:]) for each in found))


def _worst(fit: Fit) -> Array:
    """Marks as many measurements as are left out: those that fit worst."""
    whole = fit.problem.leaving_out(None).plain()
    sizes = np.nan_to_num(abs(abs(whole.forward(fit.z)) - whole.y), nan=-1)
    ranked = np.sort(whole.map.ranks.join(sizes))
    return sizes > np.take_along_axis(ranked, -1 - fit.problem.left_out[:, None], axis=1)
