"""A description of this installation."""

import platform
from typing import Any

import numpy as np

from .. import _backends
from .._version import __version__


def info() -> dict[str, Any]:
    """Describes the installation, as `phaseless info` does.

    Returns:
        The version, the backend in use, its instruction set and threads, and what is missing, if anything.

    Example:
        >>> phaseless.info()["backend"] in ("native", "numba")
        True
    """
    core, sets = _backends.core, _backends.instruction_sets()
    backend = _backends.backend_name("auto")
    return {
        "version": __version__,
        "backend": backend,
        "native": core is not None,
        "native_problem": _backends.core_problem,
        "compiler": core.compiler if core else None,
        "openmp": bool(core and core.openmp),
        "instruction_set": _backends.instruction_set() if core else None,
        "compiled_instruction_sets": list(sets),
        "available_instruction_sets": [name for name, present in sets.items() if present],
        "threads": _backends.select_kernels(backend).threads,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "machine": f"{platform.system()} {platform.machine()}",
    }
