"""Checks of single arguments, with messages that name the argument, what was found and what is needed."""

import math
import sys
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from .arrays import Array, first_position


def check_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, allow_low: bool = False
) -> None:
    """A finite number in (low, high], or [low, high] with `allow_low`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}; it must be a number")
    number = float(value)
    if not (math.isfinite(number) and (low <= number if allow_low else low < number) and number <= high):
        upper = f" and at most {high:g}" if high < math.inf else " and finite"
        raise ValueError(
            f"{name} is {value}; it must be {'at least' if allow_low else 'above'} {low:g}{upper}"
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}; it must be a whole number")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; it must be at least {least}")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; it must be True or False")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str):
        raise TypeError(f"{name} is of type {type(value).__name__}; it must be one of {', '.join(choices)}")
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; it must be one of {', '.join(choices)}")


def check_function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} is of type {type(value).__name__}; it must be a function")


def name_of(function: object) -> str:
    return getattr(function, "__name__", None) or repr(function)


def warn(text: str) -> None:
    """At the user's line, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("phaseless."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def as_array(value: Any, name: str | None = None) -> Array:
    """Like `numpy.asarray`, and also for PyTorch tensors that need a gradient or are conjugate views.
    Given a name, it warns that the gradient is lost."""
    torch = sys.modules.get("torch")  # whoever made a tensor has imported it
    if torch is None or not isinstance(value, torch.Tensor):
        return np.asarray(value)
    if name and value.requires_grad and torch.is_grad_enabled():
        warn(
            f"{name} requires a gradient, but none flows back to it from here. Detach it, or use "
            "phaseless.torch.loss for a gradient by z, and phaseless.torch.matrix_loss for those by A and y"
        )
    dense = value.detach().to_dense()
    return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy(force=True)


def numeric_array(name: str, value: Any) -> Array:
    """`value` as a plain, non-empty array of numbers, without a copy if it is one."""
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise TypeError(f"{name} is a masked array; only y may have missing values")
    try:
        array = as_array(value, name)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        found = f"has dtype {array.dtype}" if array.ndim else f"is of type {type(value).__name__}"
        raise TypeError(f"{name} {found}; it must be an array of numbers")
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}; it needs at least one entry")
    return array


def not_finite(name: str, value: object, position: tuple[int, ...]) -> ValueError:
    return ValueError(f"{name}[{', '.join(map(str, position))}] is {value}; {name} must be finite")


def finite_array(name: str, value: Any) -> Array:
    array = numeric_array(name, value)
    finite = np.isfinite(array)
    if not finite.all():
        position = first_position(~finite)
        raise not_finite(name, array[position], position)
    return array


def check_shape(name: str, shape: Any) -> tuple[int, ...]:
    """A whole number or a sequence of them, as a tuple."""
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    if not sizes:
        raise ValueError(f"{name} is empty; it needs at least one size")
    for size in sizes:
        check_count(f"each size in {name}", size)
    return tuple(int(size) for size in sizes)
