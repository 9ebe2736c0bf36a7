"""The gains and backgrounds of a scan, whose dark frames and pixels need more care than other data."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from .._base.arrays import Array, ratio
from .instrument import scan_of
from .parameters import FrameBackground, Gain, Information, Parameter, Pass, PixelBackground
from .problem import Problem


class Brightness(Gain):
    """A gain for each frame. That of a dim one moves slowly, or it would collapse and give up the frame."""

    def curvature(self, problem: Problem, information: Information) -> Array:
        own = super().curvature(problem, information)
        return (own > 0) * (own + 0.02 * own.max())


class _Root(Parameter):
    """A background by its root, which keeps it positive where there is hardly any other light."""

    name, needs_tallies = "background", True
    _plain: ClassVar[Parameter]

    def read(self, problem: Problem) -> Array:
        return np.sqrt(self._plain.read(problem))

    def write(self, problem: Problem, values: Array) -> Problem:
        # The model keeps no sign, so a root that has crossed 0 stays there.
        return self._plain.write(problem, np.maximum(values, 0) ** 2)

    def gradient(self, problem: Problem, found: Pass) -> Array:
        return 2 * self.read(problem) * self._plain.gradient(problem, found)

    def curvature(self, problem: Problem, information: Information) -> Array:
        """That of the amplitudes' loss where the background is all there is, which is the most it can be."""
        count = self._count(problem)
        share = ratio(4 * self._plain.read(problem) * self._plain.curvature(problem, information), count)
        return 2 * information.of_signals * count * np.minimum(share + 0.05, 1)

    @abstractmethod
    def _count(self, problem: Problem) -> Array: ...

    def reported(self, problem: Problem) -> Array:
        return self._plain.reported(problem)

    def words(self, reported: Array, counts: bool) -> str:
        return (
            f"a background of {reported.mean():.2g} {'counts' if counts else 'in the square of y'} on average"
        )


class StrayLight(_Root):
    """One value for each pixel of the detector."""

    _plain = PixelBackground()

    def _count(self, problem: Problem) -> Array:
        return np.array(float(len(scan_of(problem).visited)))


class Haze(_Root):
    """One value for each frame."""

    _plain = FrameBackground()

    def _count(self, problem: Problem) -> Array:
        return problem.good / len(scan_of(problem).visited)
