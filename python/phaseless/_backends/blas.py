"""BLAS's threads: holding them to what the caller asked for, and threading only products that repay it.

OpenBLAS wakes its threads for microseconds of work, and then they spin for a tenth of a second. That takes
the cores from the kernels, and where other programs run too, each such call waits for a whole time slice.
So a solve holds it to one thread, and `product` and `gram` share out what is large enough.
"""

import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array, spans
from .workers import side_by_side

_WORK_PER_THREAD = 2**26  # multiplications times the bytes of a real number: about half a millisecond
_NO_LIMIT = 2**31 - 1
_OWN_VARIABLES = ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

_spared: ContextVar[int] = ContextVar("spared", default=1)  # the threads that BLAS would have had


@lru_cache(maxsize=1)
def _libraries(_modules: int) -> list[Any]:
    """Each BLAS that is loaded. The search takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _has_own_threads(library: Any) -> bool:
    """Others use OpenMP's, so that holding them would hold the kernels too."""
    return getattr(library, "threading_layer", None) == "pthreads"


class _Hold(NamedTuple):
    limit: int
    sparing: bool
    thread: int


class _SharedLimit:
    """BLAS has one setting for the process, so solves that overlap share it: the lowest limit holds, and
    the last solve to end restores the setting. A limit never raises it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holds: list[_Hold] = []
        self._own_counts: dict[str, tuple[Any, int]] = {}
        if hasattr(os, "register_at_fork"):  # or a child could inherit the lock held, for ever
            os.register_at_fork(
                before=lambda: self._lock.acquire(),
                after_in_parent=lambda: self._lock.release(),
                after_in_child=self._keep_own_holds,
            )

    @contextmanager
    def __call__(self, threads: int | None, sharing: int | None = None) -> Iterator[None]:
        """With `sharing`, BLAS gets one thread, and `product` and `gram` up to that many."""
        if threads is None and sharing is None:
            yield
            return
        if threads is not None:
            # SciPy brings a BLAS of its own, and only a library that is loaded can be limited.
            importlib.import_module("scipy.linalg")
        hold = _Hold(threads or _NO_LIMIT, sharing is not None, threading.get_ident())
        with self._lock:
            self._own_counts = self._counts()
            spared = [own for library, own in self._own_counts.values() if _has_own_threads(library)]
            token = _spared.set(min(hold.limit, sharing or 1, min(spared, default=1)))
            self._holds.append(hold)
        try:
            self._apply()
            yield
        finally:
            _spared.reset(token)
            with self._lock:
                self._holds.remove(hold)
                self._apply()

    def include_new(self) -> None:
        """Extends the limits in force to a BLAS that has just been imported."""
        with self._lock:
            self._own_counts = self._counts()
            self._apply()

    def outside_counts(self) -> list[int]:
        """Each library's threads, were no solve holding them."""
        with self._lock:
            return [own for _, own in self._counts().values()]

    def _counts(self) -> dict[str, tuple[Any, int]]:
        held = self._own_counts
        return {
            library.filepath: held.get(library.filepath) or (library, library.num_threads or _NO_LIMIT)
            for library in _libraries(len(sys.modules))
        }

    def _apply(self) -> None:
        with self._lock:
            for library, own in self._own_counts.values():
                spare = _has_own_threads(library)
                count = min([own, *(1 if spare and each.sparing else each.limit for each in self._holds)])
                if own != _NO_LIMIT and count != library.num_threads:
                    # From threadpoolctl 3.8 the public call heeds only the thread that made it first, so
                    # the last solve could not restore the setting, nor could the user change it again.
                    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)
            if not self._holds:
                self._own_counts = {}

    def _keep_own_holds(self) -> None:
        """The other threads' solves do not go on in a child."""
        self._lock = threading.RLock()
        self._holds = [hold for hold in self._holds if hold.thread == threading.get_ident()]
        self._apply()


blas_threads = _SharedLimit()


def thread_variable(name: str) -> int:
    """The count in an environment variable, which may list one for each level of nesting."""
    first = os.environ.get(name, "").split(",")[0].strip()
    return min(int(first), _NO_LIMIT) if first.isdecimal() and int(first) else _NO_LIMIT


def process_limit() -> int:
    """The limit of OMP_NUM_THREADS and threadpoolctl, for kernels that cannot ask OpenMP for it.

    threadpoolctl's shows in BLAS's count, unless that is just what BLAS's own variable says.
    """
    counts = set(blas_threads.outside_counts()) - set(map(thread_variable, _OWN_VARIABLES))
    return min([thread_variable("OMP_NUM_THREADS"), *counts])


def _threads_for(multiplications: int, dtype: np.dtype[Any]) -> int:
    work = multiplications * dtype.itemsize * (2 if dtype.kind == "c" else 1)
    return max(1, min(_spared.get(), work // _WORK_PER_THREAD))


def product(left: Array, right: Array) -> Array:
    """left @ right, of two matrices."""
    rows, columns, dtype = len(left), right.shape[1], np.result_type(left, right)
    if (threads := _threads_for(left.size * columns, dtype)) == 1:
        return left @ right
    out = np.empty((rows, columns), dtype)
    # Each thread repacks the factor that is not cut, so that is the smaller.
    if rows >= columns:
        side_by_side(lambda own: np.matmul(left[own], right, out[own]), spans(rows, -(-rows // threads)))
    else:
        parts = spans(columns, -(-columns // threads))
        side_by_side(lambda own: np.matmul(left, right[:, own], out[:, own]), parts)
    return out


def gram(matrix: Array) -> Array:
    """matrix^H @ matrix."""
    n, adjoint = matrix.shape[1], matrix.conj().T
    if (threads := _threads_for(matrix.size * n // 2, matrix.dtype)) == 1:
        return adjoint @ matrix
    out, strips = np.empty((n, n), matrix.dtype), spans(n, -(-n // (2 * threads)))

    def fill(rank: int) -> None:
        """A long and a short strip of the upper triangle, and their mirror images."""
        for own in (strips[i] for i in {rank, len(strips) - 1 - rank}):
            np.matmul(adjoint[own], matrix[:, own.start :], out[own, own.start :])
            out[own.stop :, own] = out[own, own.stop :].conj().T

    side_by_side(fill, range(-(-len(strips) // 2)))
    return out
