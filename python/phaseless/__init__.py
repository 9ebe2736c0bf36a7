"""Phase retrieval: recover x from the magnitudes y = |A @ x|."""

from typing import TYPE_CHECKING

from ._backends.info import info  # loads the core, so that threadpoolctl finds its threads from the start
from ._base.lazy import on_first_use
from ._version import __version__

__all__ = [
    "METHODS",
    "STARTS",
    "Comparison",
    "Objective",
    "Result",
    "Solver",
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
    "zernikes",
]

if TYPE_CHECKING:
    from . import landscape, losses, methods, operators, priors
    from ._engine.solve import Solver, solve
    from ._io import load
    from ._model.objective import Objective
    from ._result import Result
    from ._studies.compare import Comparison, compare
    from ._studies.simulation import align, gaussian_problem, relative_error
    from ._tools.zernikes import zernikes
    from .methods import METHODS
    from .methods._starts import STARTS
else:
    _MODULES = ("landscape", "losses", "methods", "operators", "plots", "priors", "scans")
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            **{name: f".{name}" for name in _MODULES},
            **dict.fromkeys(("Solver", "solve"), "._engine.solve"),
            "load": "._io",
            "Objective": "._model.objective",
            "Result": "._result",
            **dict.fromkeys(("Comparison", "compare"), "._studies.compare"),
            **dict.fromkeys(("align", "gaussian_problem", "relative_error"), "._studies.simulation"),
            "zernikes": "._tools.zernikes",
            "METHODS": ".methods",
            "STARTS": ".methods._starts",
        },
    )
