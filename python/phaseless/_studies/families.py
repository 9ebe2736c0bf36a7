"""The kinds of problem that `compare` offers. Each is called with n, m, field, noise and seed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, Rng, gaussian
from .._base.validation import check_choice, numeric_array
from ..operators import CodedDiffraction
from ..operators._foreign import as_operator, is_operator
from .simulation import gaussian_problem

Family = Callable[..., tuple[Any, Any, Any]]


def _measured(A: Any, m: int, field: str, noise: float, rng: Rng) -> tuple[Any, Array, Array]:
    """A Gaussian x, and m of its magnitudes under A, chosen at random."""
    operator = as_operator(A)
    x = gaussian(rng, operator.input_shape, complex if field == "complex" else float)
    x *= 2**0.5 if field == "complex" else 1
    y = np.abs(operator.forward(x.reshape(-1)))
    y = np.maximum(y + noise * rng.standard_normal(len(y)), 0)
    kept = rng.permutation(len(y)) < m
    if isinstance(A, np.ndarray):
        return A[kept], x, y[kept]
    return A, x, np.ma.masked_array(y, ~kept)


def masks_problem(n: int, m: int, field: str, noise: float, seed: int) -> tuple[Any, Array, Array]:
    """Coded diffraction of a signal of one dimension, through masks of four phases. As in a Gaussian
    problem, the entries of A have a mean square of 1."""
    rng = np.random.default_rng(seed)
    masks = rng.choice(np.array([1, 1j, -1, -1j]), (math.ceil(m / n), n))
    return _measured(CodedDiffraction(masks * n**0.5), m, field, noise, rng)


@dataclass(frozen=True)
class _OwnA:
    A: Any

    def __call__(self, n: int, m: int, field: str, noise: float, seed: int) -> tuple[Any, Array, Array]:
        return _measured(self.A, m, field, noise, np.random.default_rng(seed))


_NAMED: dict[str, Family] = {"gaussian": gaussian_problem, "masks": masks_problem}


def family_of(problem: Any, n: int, field: str | None, most_ratio: float) -> tuple[Family, int, str]:
    """With the n and the field that go with it."""
    if isinstance(problem, str):
        check_choice("problem", problem, _NAMED)
        return _NAMED[problem], n, field or "complex"
    if not is_operator(problem) and not hasattr(problem, "shape"):
        if not callable(problem):
            raise TypeError(
                f"problem is of type {type(problem).__name__}; it must be {', '.join(map(repr, _NAMED))}, "
                "a matrix, an operator or a function"
            )
        return problem, n, field or "complex"
    if not is_operator(problem):
        problem = problem if hasattr(problem, "tocsr") else numeric_array("problem", problem)
        if problem.ndim != 2:
            raise ValueError(f"problem has shape {problem.shape}; a matrix must have two axes")
    operator = as_operator(problem)
    n, rows = math.prod(operator.input_shape), math.prod(operator.output_shape)
    if round(most_ratio * n) > rows:
        raise ValueError(
            f"a value in ratios is {most_ratio:g}, but the A in problem has only {rows / n:.4g} measurements "
            "for each unknown"
        )
    return _OwnA(problem), n, field or ("complex" if operator.dtype.kind == "c" else "real")
