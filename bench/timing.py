"""The timing of `phaseless bench`, and peak memory."""

import tracemalloc
from collections.abc import Callable
from typing import Any

from phaseless._bench.timing import in_turn, require, timed

__all__ = ["in_turn", "peak_bytes", "require", "timed"]


def peak_bytes(call: Callable[[], Any]) -> tuple[int, Any]:
    """The most that a call holds at once in Python and NumPy. Tracing is slow: do not time it. The
    kernels' own scratch, a few vectors for each thread, is not seen."""
    tracemalloc.start()
    try:
        answer = call()
        return tracemalloc.get_traced_memory()[1], answer
    finally:
        tracemalloc.stop()
