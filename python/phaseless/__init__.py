"""Phase retrieval: recover x from the magnitudes y = |A @ x|."""

import importlib
from typing import TYPE_CHECKING, Any

from . import losses, methods, operators, priors
from ._backends.info import info
from ._engine.solve import solve
from ._model.objective import Objective
from ._result import Result
from ._studies.simulation import align, gaussian_problem, relative_error
from ._version import __version__
from .methods import METHODS
from .methods._starts import STARTS

__all__ = [
    "METHODS",
    "STARTS",
    "Comparison",
    "Objective",
    "Result",
    "__version__",
    "align",
    "compare",
    "gaussian_problem",
    "info",
    "landscape",
    "load",
    "losses",
    "methods",
    "operators",
    "priors",
    "relative_error",
    "solve",
]

if TYPE_CHECKING:
    from . import landscape
    from ._io import load
    from ._studies.compare import Comparison, compare
else:
    _ON_FIRST_USE = {"Comparison": "._studies.compare", "compare": "._studies.compare", "load": "._io"}

    def __getattr__(name: str) -> Any:
        """What a solve does not need is not imported with the package."""
        if name in ("landscape", "plots", "scans"):
            return importlib.import_module(f".{name}", __name__)
        if name in _ON_FIRST_USE:
            return getattr(importlib.import_module(_ON_FIRST_USE[name], __name__), name)
        raise AttributeError(f"module 'phaseless' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "plots", "scans"]
