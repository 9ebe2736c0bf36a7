"""What is known of x beforehand: a support, and projections."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.validation import as_array, numeric_array

_CHOICES = '"nonnegative", a boolean support array, a function that projects, or a list of these'


@dataclass(frozen=True)
class Constraints:
    supports: tuple[Array, ...] = ()
    nonnegative: bool = False
    functions: tuple[Callable[[Array], Any], ...] = ()
    referenced: bool = False  # the last unknown is no part of x

    @classmethod
    def parse(cls, constraint: Any) -> "Constraints":
        listed = isinstance(constraint, list | tuple) and not _is_nested_booleans(constraint)
        items = [] if constraint is None else list(constraint) if listed else [constraint]
        for name in (item for item in items if isinstance(item, str) and item != "nonnegative"):
            raise ValueError(f"constraint is {name!r}; it must be {_CHOICES}")
        arrays = [as_array(item) for item in items if not isinstance(item, str) and not callable(item)]
        for array in (array for array in arrays if array.dtype != bool):
            raise TypeError(f"constraint has dtype {array.dtype}; it must be {_CHOICES}")
        return cls(
            tuple(arrays), any(isinstance(item, str) for item in items), tuple(filter(callable, items))
        )

    @property
    def nonlinear(self) -> bool:
        return self.nonnegative or bool(self.functions)

    def field(self, asked: str | None) -> str | None:
        if self.nonnegative and asked == "complex":
            raise ValueError('constraint is "nonnegative", which makes x real, but field is "complex"')
        return "real" if self.nonnegative else asked

    def support(self, shape: tuple[int, ...]) -> Array | None:
        """Flat, and None if every unknown is free."""
        for array in (array for array in self.supports if array.shape != shape):
            raise ValueError(
                f"the support in constraint has shape {array.shape}; it must have one signal's, {shape}"
            )
        if not self.supports:
            return None
        inside = np.logical_and.reduce(self.supports).reshape(-1)
        if not inside.any():
            raise ValueError("the support in constraint is empty; it must be True where x may be non-zero")
        return None if inside.all() else inside

    def with_one_more_unknown(self, shape: tuple[int, ...]) -> "Constraints":
        """For a reference, which is free."""
        if self.nonlinear:
            raise ValueError('fit names "reference", which takes only a support as the constraint')
        support = self.support(shape)
        return Constraints(() if support is None else (np.append(support, True),), referenced=True)

    def apply_functions(self, x: Array, argument: str = "constraint") -> Array:
        """The user's projections, on one signal in the user's units and shape."""
        for function in self.functions:
            projected = numeric_array(f"the result of the function in {argument}", function(x.copy()))
            if projected.shape != x.shape:
                raise ValueError(
                    f"the function in {argument} returned shape {projected.shape}; it must keep {x.shape}"
                )
            if np.isfinite(x).all() and not np.isfinite(projected).all():
                raise ValueError(f"the function in {argument} returned NaN or infinity for a finite x")
            x = (projected if x.dtype.kind == "c" else projected.real).astype(x.dtype)
        return x


def _is_nested_booleans(items: Any) -> bool:
    while isinstance(items, list | tuple) and items:
        items = items[0]
    return isinstance(items, bool | np.bool_)
