"""One start of the search for a compact x: hybrid input-output inside a support that shrinks by its area.

No threshold on the modulus suits both a faint object and an even one. But the residual stays level while the
support loses only empty space, and rises once it cuts into x. The start goes back to that knee, and averages
its iterates there.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, phase
from .._model.pattern import Estimate, Pattern, Support

_BETA = 0.9
_LEAK = 0.97  # of the iterate outside the support, where noise would pile up without end
_COOLING, _LEAST_LEAK = 1.5, 0.8  # that pile drives the search; a start that is to stay near x keeps less
_STEPS, _SETTLING = 20, 4  # of hybrid input-output and of error reduction, for each support
_SHRINKAGE = 0.95  # of the support's diameter in a round
LEAST_SMOOTHING = 0.65  # pixels, of the modulus whose brightest part is the next support
_HELD_ROUNDS, _AVERAGED_ROUNDS = 4, 4
_PAST_KNEE = 0.6, 1.35  # the cost has risen by the first, and the residual by the second as a factor


def _cost(pattern: Pattern, found: Estimate, unexplained: float) -> float:
    """A support pays for the noise and the errors of the model that it can fit."""
    area, odds = found.support.area, max(unexplained**2, 1e-8) / max(1 - found.residual**2, 1e-8)
    price = thresholds.AREA_COST * area / pattern.measurements + thresholds.SIZE_COST * math.log(area)
    return math.log(odds) + price


class Start:
    """Its methods yield after each round. `best` is the latest estimate. In the end it is the start's answer,
    and has a `cost`. A `positive` start assumes an even phase until it is close."""

    def __init__(
        self, pattern: Pattern, support: Support, x: Array, blur: int = 0, positive: bool = False
    ) -> None:
        self._pattern, self.positive, self.cost, self._turn = pattern, positive, math.inf, 1
        self.best, self._leak = pattern.settled(x, support, 1, blur), _LEAK
        self.mean = self.best.x  # of the last iterates, in the box of the best

    def _stirred(self, planes: Array, support: Support, positive: bool) -> Array:
        """A round of hybrid input-output on the planes. Returns the mean of its estimates."""
        field, box, scalars = self._pattern.field(self.best.blur), support.box, planes.view(np.float32)
        x, total = field.read(planes, box), np.zeros(support.inside.shape, np.complex64)
        project = self._pattern.projection(support, positive, 1 / _BETA)
        leak = self._leak
        for _ in range(_STEPS):
            # With p the iterate at the measured magnitudes, this is leak (x - beta p): right outside.
            field.pull(planes, -_BETA / (1 - _BETA))
            scalars *= leak * (1 - _BETA)
            outside = field.read(planes, box)
            x -= outside * (1 / leak + _BETA)  # beta (p - outside)
            project(x)
            x += outside
            field.write(planes, box, x, outside)
            total += x
        return total * (1 / _STEPS)

    def _round(self, planes: Array, support: Support, positive: bool) -> Array:
        mean, blur = self._stirred(planes, support, positive), self.best.blur
        self.best = self._pattern.settled(mean, support, _SETTLING, blur, self._turn)
        self._turn *= -1 if self.best.blur == blur else 1
        return mean

    def _planes(self) -> Array:
        best = self.best
        return self._pattern.field(best.blur).holding(best.x, best.support.box, self._pattern.shape)

    def _full_cost(self, found: Estimate) -> float:
        return _cost(self._pattern, found, self._pattern.unexplained(found.whole, found.residual))

    def shrink(self, smoothing: float, goal: int = 0) -> Iterator[None]:
        """Down to the knee, or to the area that is the goal."""
        pattern, support, planes = self._pattern, self.best.support, self._planes()
        area, passed = float(support.area), []
        while True:
            self._round(planes, support, self.positive)
            found = self.best
            cost = _cost(pattern, found, found.residual)
            passed.append((cost, found._replace(unconfined=np.empty(0))))
            passed.sort(key=lambda each: each[0])
            yield
            area *= _SHRINKAGE ** len(pattern.shape)
            least, knee = passed[0]
            past = cost > least + _PAST_KNEE[0] and found.residual > _PAST_KNEE[1] * knee.residual
            if area < max(goal, 1) or (past and not goal):
                break
            smoothing = max(smoothing * _SHRINKAGE, LEAST_SMOOTHING)
            support = found.next_support(area, smoothing)
        if not goal:
            least = math.inf
            for bound, each in passed:  # few need their full cost worked out
                if bound < least and (cost := self._full_cost(each)) < least:
                    knee, least = each, cost
            self.best = pattern.settled(knee.x, knee.support, 1, knee.blur)
        yield from self._hold(goal or self.best.support.area, _HELD_ROUNDS * (3 if goal else 1))

    def relax(self) -> Iterator[None]:
        """Into the nearest good fit, with a support of the same area."""
        self._leak = min(max(1 - _COOLING * self.best.residual, _LEAST_LEAK), _LEAK)
        return self._hold(self.best.support.area, _HELD_ROUNDS)

    def _hold(self, area: float, rounds: int) -> Iterator[None]:
        """The support moves, but keeps its area. In the end it stands still, for the average."""
        pattern, planes = self._pattern, self._planes()
        for left in range(rounds, 0, -1):
            support = self.best.next_support(area, LEAST_SMOOTHING)
            mean = self._round(planes, support, self.positive and left > _HELD_ROUNDS)
            yield
        for _ in range(_AVERAGED_ROUNDS):
            yield
            latest = self._stirred(planes, support, False)
            mean += latest * phase(np.asarray(np.vdot(latest, mean)))
        self.mean = pattern.projection(support)(mean / (_AVERAGED_ROUNDS + 1))
        self.best = pattern.settled(self.mean, support, 2 * _SETTLING, self.best.blur)
        self.cost = self._full_cost(self.best)
