"""The checkpoints of a job that takes several solves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .._base.ranks import Ranks


@contextmanager
def checkpoints_for(given: Any, kind: str, ranks: Ranks) -> Iterator[Callable[[int], Any]]:
    """Gives each solve's by its number. They stay until all solves, on all ranks, have run to the end."""
    if given is None:
        yield lambda _: None
        return
    from .._io.checkpoints import Checkpoint

    with ranks.together():
        checkpoint = Checkpoint.of(given)
    yield partial(checkpoint.part, kind)
    with ranks.together():
        if not ranks.sum(int(checkpoint.job.unfinished)) and not checkpoint.outlives:
            checkpoint.remove(with_parts=True)
