"""The progress bar. A chunk's signals are judged together at its end, so until then the count is an
estimate from the passes made, and is marked as one."""

import numpy as np
from tqdm import tqdm

from .._base.arrays import Array
from .._model.problem import Problem

_USUAL_PASSES = 10.0  # for each signal; there the first chunk is guessed to be half done
_FORMAT = "{l_bar}{bar}| %s{n}/{total} signals [{elapsed}<{remaining}{postfix}]"


class Bar:
    """For a lone signal it counts iterations."""

    def __init__(self, finished: Array) -> None:
        self._finished, self._many = finished, len(finished) > 1
        total, form = (len(finished), _FORMAT % "") if self._many else (None, None)
        self._bar = tqdm(total=total, unit=" it", desc="phaseless", miniters=0, smoothing=0, bar_format=form)
        self._spent, self._done = 0.0, 0  # passes and signals, in the chunks that have ended

    def begin(self, chunk: Problem) -> None:
        self._meter, self._signals, self._passes = chunk.map.meter, chunk.signals, chunk.map.passes
        self._before = int(np.count_nonzero(self._finished))
        if self._many and not self._done:  # what an earlier call has finished says nothing of the speed
            self._bar.initial = self._bar.n = self._bar.last_print_n = self._before

    def step(self, problem: Problem, words: str) -> None:
        if self._many:
            self._bar.bar_format, words = _FORMAT % "about ", f"{problem.signals} in work, {words}"
        self._bar.set_postfix_str(words, refresh=False)
        self._bar.update(self._before + int(self._share() * self._signals) - self._bar.n if self._many else 1)

    def _share(self) -> float:
        """Below 1 however long the chunk takes. It rises evenly once earlier chunks have shown their cost."""
        usual, power = (self._spent / self._done, 6) if self._spent else (_USUAL_PASSES, 1)
        used = (self._meter.passes - self._passes) / self._signals / usual
        return min(float(used / (1 + used**power) ** (1 / power)), 1 - 1e-9)

    def end(self) -> None:
        self._spent, self._done = self._spent + self._meter.passes - self._passes, self._done + self._signals
        self._count()

    def close(self) -> None:
        self._count()
        self._bar.close()

    def _count(self) -> None:
        if self._many:
            self._bar.bar_format = _FORMAT % ""
            self._bar.set_postfix_str("", refresh=False)
            self._bar.update(np.count_nonzero(self._finished) - self._bar.n)
