"""The search for a second, separate solution, which no local test sees."""

import numpy as np

from .._base.arrays import Array
from .._maps.structure import Structure
from ..methods._quick import fresh_fit
from .case import Case
from .evidence import distance

_REPEATS = 8  # a twofold ambiguity stays hidden one time in 256
_REPEAT_BUDGET = 2**26  # multiplications in one pass of all repeats together


def has_rival(case: Case) -> Array:
    """Solves again from other starts."""
    found, spent = np.zeros(len(case.z)), 0.0
    if not case.lit.any() or case.problem.map.structure is not Structure.PATTERNED:
        return found
    for _ in range(_REPEATS):
        asked = case.lit & (found == 0)
        if not asked.any() or spent > _REPEAT_BUDGET:
            break
        part = case.take(asked)
        problem, residual = part.problem, np.maximum(part.residual, part.problem.tol)
        other = fresh_fit(case.runner, problem)
        if case.runner.halted():
            return np.where(asked, np.nan, found)
        apart = distance(problem, part.z, other.z) > np.maximum(3 * residual, 0.01)
        found[asked] = apart & (other.residual <= 1.01 * residual + 4 * problem.eps)
        spent = 0 if found[asked].any() else spent + problem.map.cost() * problem.signals
    return found
