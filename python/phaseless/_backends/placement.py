"""Loading OpenMP: how its idle threads wait, and the cores that OMP_PROC_BIND and the like bind them to."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_BIND_TO_PRIMARY = 2  # omp_proc_bind_primary: the whole team shares one place
# How long an idle thread spins, in GNU's and in LLVM's OpenMP: through the Python between two kernel calls.
_BRIEF_SPIN = {"GOMP_SPINCOUNT": "10000", "KMP_BLOCKTIME": "1"}


@contextmanager
def spinning_briefly() -> Iterator[None]:
    """By default idle threads spin for milliseconds, on cores that BLAS's threads are waiting for. OpenMP
    reads the setting once, as it loads; the user's own choice stands."""
    chosen = os.environ.keys() & {"OMP_WAIT_POLICY", *_BRIEF_SPIN}
    added = {} if chosen else _BRIEF_SPIN
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


@contextmanager
def keeping_affinity() -> Iterator[None]:
    """libgomp pins the thread that loads it to one place. Every thread and process started later would
    inherit that: BLAS's, the Numba backend's and the user's own."""
    before = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        yield
    finally:
        if before and os.sched_getaffinity(0) != before:
            os.sched_setaffinity(0, before)


@cache
def bound_cores(library: str) -> int | None:
    """How many cores the OpenMP of this shared library binds a team to; None if it binds none.

    The calling thread's own mask cannot tell, as OpenMP may have pinned that thread already.
    """
    try:
        openmp = ctypes.CDLL(library)
        places = openmp.omp_get_num_places() if (binding := openmp.omp_get_proc_bind()) else 0
    except (OSError, AttributeError):  # built without OpenMP
        return None
    cores: set[int] = set()
    for place in range(min(places, 1) if binding == _BIND_TO_PRIMARY else places):
        numbers = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
        openmp.omp_get_place_proc_ids(place, numbers)
        cores.update(numbers)
    return len(cores) or None
