"""Choosing between the compiled core and the Numba fallback."""

import importlib
import os
import warnings
from functools import cache
from types import ModuleType

from .._base.machine import usable_cores
from .blas import process_limit, thread_variable
from .placement import bound_cores, keeping_affinity, spinning_briefly
from .protocol import Kernels

BACKENDS = ("auto", "native", "numba")


def _import_core() -> tuple[ModuleType | None, str | None]:
    try:
        return importlib.import_module("phaseless._core"), None
    except ModuleNotFoundError:
        return None, "it was not built; install a C++17 compiler (GCC or Clang) and reinstall phaseless"
    except ImportError as error:
        return None, f"it does not load: {error}"


with keeping_affinity(), spinning_briefly():
    core, core_problem = _import_core()


@cache
def _warn_of_fallback() -> None:
    warnings.warn(
        "phaseless is using its slower Numba kernels, whose first call takes seconds to compile, "
        f"as the compiled core is missing: {core_problem}",
        stacklevel=2,
    )


def backend_name(backend: str) -> str:
    """What `backend` stands for here: "native" or "numba"."""
    source = "backend"
    if backend == "auto":
        backend, source = os.environ.get("PHASELESS_BACKEND") or "auto", "PHASELESS_BACKEND"
    if backend not in BACKENDS:
        raise ValueError(f"{source} is {backend!r}; it must be one of {', '.join(BACKENDS)}")
    if backend == "auto":
        return "native" if core else "numba"
    if backend == "native" and not core:
        raise ValueError(f"{source} is 'native', but the compiled core is missing: {core_problem}")
    return backend


def instruction_sets() -> dict[str, bool]:
    """Those compiled in, slowest first, and whether this processor has each."""
    return core.instruction_sets() if core else {}


def instruction_set() -> str:
    """The fastest that is available, unless PHASELESS_ISA names another."""
    available = [name for name, present in instruction_sets().items() if present]
    forced = os.environ.get("PHASELESS_ISA")
    if forced and forced not in available:
        raise ValueError(f"PHASELESS_ISA is {forced!r}; this machine offers {', '.join(available)}")
    return forced or available[-1]


def select_kernels(backend: str = "auto", threads: int | None = None) -> Kernels:
    """With threads=None the count follows OMP_NUM_THREADS and threadpoolctl, within the usable cores."""
    native = core if backend_name(backend) == "native" else None
    cores = usable_cores(bound_cores(native.__file__) if native else None)
    # More threads than this only wait for each other.
    count = cores if threads is None else min(threads, max(4 * cores, 16))
    if native:
        return native.NativeKernels(instruction_set(), count, threads is None)
    if not core and backend == "auto" and os.environ.get("PHASELESS_BACKEND") != "numba":
        _warn_of_fallback()
    try:
        from .numba_kernels import NumbaKernels
    except ImportError as error:
        raise ValueError(f"backend is 'numba', but Numba does not load: {error}") from error
    return NumbaKernels(_borrowed_count(count, threads))


def _borrowed_count(count: int, asked: int | None) -> int:
    """The kernels of Numba keep to the limits that OpenMP and BLAS were given."""
    openmp = core.NativeKernels("baseline", count, asked is None).threads if core else count
    return min(openmp, thread_variable("OMP_THREAD_LIMIT"), asked or process_limit())


def default_threads() -> int:
    """What the kernels would use, without loading Numba to find out."""
    return select_kernels("native").threads if core else _borrowed_count(usable_cores(), None)
