"""What speaks for a compact x from one pattern: independent starts end at it, and its error bar is small.

The bar adds two things: what the starts disagree on, and what they cannot show because they share the data.
That is the largest of how far fresh noise moves x, what x leaves unexplained, and what the beamstop may hide.
The bar holds only if the pattern is sampled finely enough, has fringes, and has some of its centre.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base import thresholds
from .._base.alignment import aligned
from .._base.arrays import Array, energy, fft, gaussian, phase, ratio
from .._base.krylov import leading_eigenvector
from .._model.pattern import Pattern
from .case import Case, Evidence

_LANCZOS_STEPS = 30
_LEAST_SPARE = 1.5  # measurements for each real unknown
_STRAY = 0.002  # of the light, at each side of the object


def _offsets(shape: tuple[int, ...], centre: Array) -> list[Array]:
    """The frequency of each pixel along each axis, in cycles per pixel of x."""
    axes = zip(np.indices(shape, sparse=True), centre, shape, strict=True)
    return [((places - middle) / side + 0.5) % 1 - 0.5 for places, middle, side in axes]


def likelihoods(costs: Any, area: int, pattern: Pattern) -> Array:
    """Of starts, adding up to 1. The fewer the measurements, the more their costs differ by chance."""
    chance = thresholds.LIKE_COST + thresholds.LIKE_COST_BY_NOISE * math.sqrt(area) / pattern.measurements
    costs = np.nan_to_num(costs, posinf=1e3)
    weights = np.exp((costs.min() - costs) / chance)
    return weights / weights.sum()


def most_hidden(outline: Array, missing: Array) -> float:
    """The largest share of its light that anything within the outline casts on the missing pixels."""

    def there_and_back(values: Array) -> Array:
        wave = np.zeros(missing.shape, np.complex64)
        wave[missing] = values[0]
        return fft(fft(wave, wave.ndim, 1, inverse=True) * outline, wave.ndim, 1)[None, missing]

    start = gaussian(np.random.default_rng(0), (1, int(missing.sum())), np.complex64)
    mode = leading_eigenvector(there_and_back, start, _LANCZOS_STEPS, lambda: False)
    return float(np.linalg.norm(there_and_back(mode)))


def transfer_function(images: list[Array], pattern: Pattern) -> Array:
    """Rows of frequencies and of the phase retrieval transfer function: in each shell, the length of the mean
    of the starts' phase factors, as it would be with very many. A pixel without light counts as 0."""
    y, centre = pattern.y, pattern.centre
    total = sum(phase(fft(each, each.ndim, 1, overwrite=False)) for each in images)
    pairs = (energy(np.asarray(total)) - len(images)) / (len(images) * (len(images) - 1)) * (y > 0)
    shells, measured = max(min(y.shape) // 4, 4), ~np.isnan(y)
    shell = (np.sqrt(sum(each**2 for each in _offsets(y.shape, centre))) * 2 * shells).astype(int)[measured]
    sums, counts = (np.bincount(shell, weights, shells)[:shells] for weights in (pairs[measured], None))
    curve = [(np.arange(shells) + 0.5) / (2 * shells), np.sqrt(ratio(sums, counts).clip(0))]
    return np.array(curve)[:, counts > 0]


def resolution(curve: Array) -> float:
    """The period, in pixels of x, at which the transfer function first falls below a half."""
    low = np.flatnonzero(curve[1] < thresholds.LEAST_TRANSFER)
    return float(1 / curve[0, low[0]]) if len(low) else 2.0


@dataclass(frozen=True)
class Agreed(Evidence):
    pattern: Pattern
    x: Array  # in the whole field
    misfit: float
    kept: float  # of the norm of x, in the operator's input
    votes: int
    starts: int
    rivals: list[tuple[float, float]]  # the cost of every start, and its distance from x
    replicas: list[float]  # the distances of runs from x on resampled data
    own_model = True

    @cached_property
    def _spread(self) -> float:
        costs, distances = np.transpose(self.rivals)
        return math.sqrt(likelihoods(costs, int(np.count_nonzero(self.x)), self.pattern) @ distances**2)

    @cached_property
    def _noise(self) -> float:
        """A replica has the noise of x and its own. Without any, nothing is known."""
        return math.sqrt(np.mean(np.square(self.replicas or 1)) / 2)

    @cached_property
    def _unexplained(self) -> float:
        return self.pattern.unexplained(self.x, self.misfit)

    @cached_property
    def _hidden(self) -> float:
        """What the least visible mode could hold, and yet change the pattern by no more than the residual."""
        return self.misfit * math.sqrt(max(1 / max(self.visibility, 1e-6) - 1, 0))

    @cached_property
    def error(self) -> float:
        return math.hypot(self._spread, max(self._noise, self._unexplained, self._hidden))

    def _span(self, direction: Array) -> tuple[float, float]:
        """Of the object, without its specks."""
        along, light = np.argwhere(self.x != 0) @ direction, energy(self.x[self.x != 0])
        return tuple(np.quantile(along, [_STRAY, 1 - _STRAY], weights=light, method="inverted_cdf"))

    @cached_property
    def _widths(self) -> Array:
        """As shares of the field."""
        return np.array([np.ptp(self._span(each)) + 1 for each in np.eye(self.x.ndim)]) / self.x.shape

    @cached_property
    def visibility(self) -> float:
        """The least share of its light that anything within the object's outline casts on measured pixels.
        The support would not do: a pattern without its centre gives a hollow one."""
        shape, missing = self.x.shape, np.isnan(self.pattern.y)
        if not missing.any():
            return 1.0
        outline = np.ones(shape, bool)
        places: tuple[Array, ...] = np.indices(shape, sparse=True)
        for direction in itertools.product((-1, 0, 1), repeat=len(shape)):
            if direction > (0,) * len(shape):
                low, high = self._span(np.array(direction))
                along = sum(step * each for step, each in zip(direction, places, strict=True))
                outline &= (along >= low) & (along <= high)
        return 1 - most_hidden(outline, missing)

    def _blindness(self, case: Case) -> str:
        linear_map, off = case.problem.map, abs(self.pattern.centre)
        if (off > np.array(self.x.shape) / 4).any():
            place = "a corner" if linear_map.centered else "the middle"
            return (
                "The pattern's centre is far from the operator's zero frequency. If it lies in "
                f"{place}, give centered={not linear_map.centered}; else cut the pattern around it."
            )
        if not linear_map.complex_signal and (off * self._widths).max() > thresholds.OFF_CENTRE:
            return "The pattern is not symmetric about its zero frequency, as a real x has it. Allow a phase."
        if self.kept < 0.99:
            return "The object does not fit into the operator's input. Give that the pattern's shape."
        spare = self.pattern.measurements / (2 * np.count_nonzero(self.x))
        if self._widths.max() > thresholds.WIDEST_OBJECT or spare < _LEAST_SPARE:
            return (
                f"What was found spans {self._widths.max():.0%} of the field, so the pattern is "
                "undersampled, or the object not compact. It takes two pixels to a speckle along each axis."
            )
        if self.visibility < thresholds.LEAST_VISIBILITY:
            return (
                "Too much of the pattern's centre is missing: a smooth part of an object of this size could "
                "hide there. It takes a smaller beamstop, or the centre from a shorter exposure."
            )
        return ""

    def _uncertain(self, cause: str) -> bool | str:
        return not self.error <= thresholds.LARGEST_PATTERN_ERROR and (
            f"x fits to a residual of {self.misfit:.2g}, but is uncertain by {self.error:.0%}: {cause}"
        )

    def disobeyed(self, case: Case) -> bool | str:
        usual = "Check the mask and the background, and that the pattern is not undersampled, or add light."
        if self.votes < thresholds.PATTERN_VOTES:
            cause = f"Too few of {self.starts} starts ended at the object that fits best."
            return f"{cause} {self._blindness(case) or usual}"
        if self._unexplained < max(self._spread, self._noise, self._hidden) or self._blindness(case):
            return False
        return self._uncertain(f"much of the pattern is unexplained. {usual}")

    def hides_errors(self, case: Case) -> bool | str:
        cause = "noise moves it far, as it does where an object is smooth or nearly symmetric. Add light."
        if self._hidden > self._noise:
            cause = "that much could hide in the missing pixels. Take a smaller beamstop, or add light."
        leads = max(self._noise, self._hidden) > self._spread
        return self._blindness(case) or (leads and self._uncertain(cause))

    def has_twin(self, case: Case) -> bool | str:
        """Its shifts and its mirror image count as x."""
        if words := self._uncertain("starts that fit about as well end at different objects. Add light."):
            return words
        flat = fft(abs(fft(self.x, self.x.ndim, 1, overwrite=False)) + 0j, self.x.ndim, 1, inverse=True)
        least = max(thresholds.FRINGES_IN_BARS * self.error, thresholds.LEAST_FRINGES)
        return aligned(flat, self.x)[1] < least and (
            "The pattern has no clear fringes, so x is only the smallest spot that could cast it. A far "
            "larger object could too, if its phase is curved or its speckles are undersampled."
        )
