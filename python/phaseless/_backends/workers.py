"""Python threads for work that releases the GIL. Unlike BLAS's and Numba's, they sleep when idle."""

import contextvars
import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

_Part = TypeVar("_Part")
_T = TypeVar("_T")


@cache
def _pool() -> "ThreadPoolExecutor":
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(max_workers=4 * (os.cpu_count() or 1), thread_name_prefix="phaseless")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _begin(work: Callable[[_Part], _T], part: _Part) -> Callable[[], _T]:
    """Offers work(part) to another thread. The function returned gives its result, and works it out
    itself if that thread has not begun."""
    try:
        future = _pool().submit(contextvars.copy_context().run, work, part)  # with np.errstate
    except RuntimeError:  # pools take no work once the main thread has ended
        return lambda: work(part)
    return lambda: work(part) if future.cancel() else future.result()


def side_by_side(work: Callable[[_Part], _T], parts: Sequence[_Part]) -> list[_T]:
    """work(part) for each part, in order, and each on a thread of its own."""
    others = [_begin(work, part) for part in parts[1:]]
    return [work(parts[0]), *(result() for result in others)]
