"""Holding BLAS to the thread count that the caller asked for."""

import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any


@lru_cache(maxsize=1)
def _libraries(_modules: int) -> list[Any]:
    """Each BLAS that is loaded. The search takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SharedLimit:
    """BLAS has one setting for the process, so solves that overlap share it: the lowest limit holds, and
    the last solve to end restores the setting. A limit never raises it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits: list[int] = []
        self._own_counts: list[tuple[Any, int]] = []
        if hasattr(os, "register_at_fork"):  # or a child could inherit the lock held, for ever
            release = self._lock.release
            os.register_at_fork(before=self._lock.acquire, after_in_parent=release, after_in_child=release)

    @contextmanager
    def __call__(self, threads: int | None) -> Iterator[None]:
        if threads is None:
            yield
            return
        # SciPy brings a BLAS of its own, and only a library that is loaded can be limited.
        importlib.import_module("scipy.linalg")
        with self._lock:
            if not self._limits:
                libraries = _libraries(len(sys.modules))
                self._own_counts = [(library, library.num_threads) for library in libraries]
            self._limits.append(threads)
            self._apply()
        try:
            yield
        finally:
            with self._lock:
                self._limits.remove(threads)
                self._apply()

    def _apply(self) -> None:
        for library, own in self._own_counts:
            if own:
                library.set_num_threads(int(min([own, *self._limits])))


blas_threads = _SharedLimit()
