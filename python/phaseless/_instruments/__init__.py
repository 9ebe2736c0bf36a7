"""What is special to each kind of instrument: its starts, its parameters and its gauge."""

from typing import Any

from .._maps import LinearMap
from .._model.constraints import Constraints
from .._model.measurements import Measurements
from .._model.spec import ModelSpec
from ..operators import MultiPlane
from .setup import Setup


def setup_for(
    given: LinearMap,
    data: Measurements,
    constraints: Constraints,
    spec: ModelSpec,
    tol: float | None,
    init: Any,
    memo: dict[Any, Any],
) -> Setup:
    kind, operator = Setup, given.operator
    if operator is not None and operator._calibrates(spec.names, spec.finds_parameters):
        from .microscope import MicroscopeSetup
        from .ptychography import PtychographySetup

        kind = {"probe": PtychographySetup, "pupil": MicroscopeSetup}[operator._window_name]
    if given.ranks.sum(int(isinstance(operator, MultiPlane))) == given.ranks.size:
        from .planes import PlanesSetup

        kind = PlanesSetup
    return kind(given, data, constraints, spec, tol, init, memo)
