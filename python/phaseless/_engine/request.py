"""The checked arguments of `solve`."""

from dataclasses import dataclass
from typing import Any

from .._maps import LinearMap
from .._model.constraints import Constraints
from .._model.measurements import Measurements
from .._model.wishes import Wishes
from ..methods import Auto, Method


@dataclass(frozen=True)
class Request:
    map: LinearMap
    data: Measurements
    constraints: Constraints
    method: Method
    wishes: Wishes
    tol: float
    init: Any  # these two are checked by the kind of solve that takes them
    prior: Any

    @property
    def automatic(self) -> bool:
        return isinstance(self.method, Auto)
