"""The frames of a scan: reading them, hiding them from a fit, and choosing those to hold out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from .._base.arrays import Array, spans
from .._maps.counts import Counts
from .._model.neighbours import nearest
from .._model.problem import Problem
from .parts import scan_of
from .setup import Setup


def pixel_totals(amplitudes: Array) -> tuple[Array, Array]:
    """For each pixel, the sum and the number of its good measurements in these frames."""
    return np.fmax(amplitudes, 0).sum(axis=0), np.count_nonzero(~np.isnan(amplitudes), axis=0)


class ScanFrames(Setup):
    """Frames are numbered over all ranks, and every rank knows all that is said of each."""

    least_apart: ClassVar[float] = 0.0  # of a held-out frame and its `neighbours`

    nominal: Array  # the positions or LEDs, as they were given
    counts: Array  # of each frame's good measurements
    usable: Array  # the frames that hold anything
    whole: Problem  # of those
    held: Array  # the frames that are kept from the fit
    judges: Array  # those of them that decide nothing but the verdict
    _real: np.dtype[Any]

    def problem(self, chunk: slice, exact_scale: bool) -> Problem:
        return self.whole

    def amplitudes(self, own: Array) -> Array:
        """These frames of this rank, with NaN where a measurement is missing."""
        pixels = self.map.pixels
        runs = np.split(own, np.flatnonzero(np.diff(own) != 1) + 1) if len(own) else []
        frames = [self.whole.measured[:, run[0] * pixels : (run[-1] + 1) * pixels][0] for run in runs]
        return np.concatenate([*frames, np.zeros(0, self._real)]).reshape(
            len(own), *self.map.output_shape[1:]
        )

    def slabs(self) -> Iterator[tuple[Array, Array]]:
        """This rank's frames, a few at a time: their numbers and amplitudes."""
        for span in spans(self.map.output_shape[0], 2**17 // self.map.pixels):
            own = np.arange(span.start, span.stop)
            yield own + self.map.exposures.start, self.amplitudes(own)

    def fetch(self, frames: Array) -> Array:
        """Their amplitudes, on every rank."""
        scan = scan_of(self.whole)
        found = np.zeros((len(frames), *scan.instrument.frame_shape), scan.real)
        found[(scan.exposures.start <= frames) & (frames < scan.exposures.stop)] = self.amplitudes(
            scan.own(frames)
        )
        return scan.ranks.sum(found)

    def visiting(self, problem: Problem, frames: Array, outliers: Array | None = None) -> Problem:
        """With all other frames hidden, and these outliers beside its own."""
        scan = scan_of(problem)
        assert isinstance(problem.measured, Counts)
        hidden = ~np.isin(np.arange(scan.total_exposures)[scan.exposures], frames)
        y, flags = (
            replace(problem.measured, hidden=hidden),
            [each for each in (problem.outliers, outliers) if each is not None],
        )
        geometry, good = (
            problem.geometry.renewed(scan.changed(scan.instrument, frames)),
            self.counts[frames].sum(),
        )
        problem = replace(
            problem, geometry=geometry, measured=y, data=y, good=np.array([int(good)]), outliers=None
        )
        return problem.leaving_out(np.any(flags, axis=0) & ~hidden.repeat(scan.pixels)) if flags else problem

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

    def neighbours(self) -> Array:
        """For each held-out frame, a row of the fitted ones that are nearest."""
        distances, near = nearest(self.nominal[self.fitted], self.nominal[self.held], 64)
        order = np.argsort(distances < self.least_apart, axis=1, kind="stable")[:, :4]
        return self.fitted[np.take_along_axis(near, order, 1)]

    @property
    def fitted(self) -> Array:
        return np.setdiff1d(self.usable, self.held)
