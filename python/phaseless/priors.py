"""Settings objects for `solve(A, y, prior=...)`: what x is like, so that fewer measurements determine it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ._base.arrays import Array
from ._base.validation import check_choice, check_count, check_number, check_shape

__all__ = ["Denoiser", "Prior", "Sparse", "TotalVariation", "Zernike"]


class Prior:
    """The base of the settings objects below. It is not for subclassing: use `Denoiser`."""

    def _words(self, choice: float) -> str:
        """For the message: the prior, with the size or strength that was chosen."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Sparse(Prior):
    """`"sparse"`: x = basis @ c, and few entries of c are not 0. The `basis` is a square matrix or operator
    with orthonormal columns, by default the identity. The number of `nonzeros` is found, or given."""

    basis: Any = None
    nonzeros: int | None = None

    def __post_init__(self) -> None:
        if self.nonzeros is not None:
            check_count("nonzeros", self.nonzeros)

    def _words(self, choice: float) -> str:
        return f"sparsity, with {choice:.0f} nonzeros"


@dataclass(frozen=True)
class TotalVariation(Prior):
    """`"tv"`: x is piecewise smooth. `strength` times the mean length of its gradient joins the loss, in
    units that give x and y a mean square of 1. It is chosen on held-out measurements unless it is given.
    `shape` is that of the image, in C order, if A takes it as a flat vector."""

    strength: float | None = None
    shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.shape is not None:
            object.__setattr__(self, "shape", check_shape("shape", self.shape))
        if self.strength is not None:
            check_number("strength", self.strength)

    def _words(self, choice: float) -> str:
        return f"total variation, at a strength of {choice:.2g}"


@dataclass(frozen=True)
class Denoiser(Prior):
    """`function(x, strength)` follows each gradient step, as a proximal map would. `strength` is in the units
    of x, like a threshold or a noise level. It is chosen on held-out measurements unless it is given."""

    function: Callable[[Array, float], Any]
    strength: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function is of type {type(self.function).__name__}; it must be a function")
        if self.strength is not None:
            check_number("strength", self.strength)

    def _words(self, choice: float) -> str:
        return f"the given function, at a strength of {choice:.2g}"


@dataclass(frozen=True)
class Zernike(Prior):
    """x is the pupil of `CodedDiffraction.defocus`: its modulus is smooth, and its phase is a sum of Noll's
    polynomials 1 to `terms`. `phaseless.zernikes` gives their coefficients."""

    terms: int = 15

    def __post_init__(self) -> None:
        check_count("terms", self.terms, 4)

    def _words(self, choice: float) -> str:
        return f"a pupil of {self.terms} Zernike terms, with {choice:.2f} radians rms beyond tilt and defocus"


_NAMED: dict[str, Prior] = {"sparse": Sparse(), "tv": TotalVariation()}


def _resolve(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, str):
        check_choice("prior", prior, _NAMED)
        return _NAMED[prior]
    if not callable(prior) or isinstance(prior, type):
        raise TypeError(
            f'prior is of type {type(prior).__name__}; it must be "sparse", "tv", a settings object from '
            "phaseless.priors, or a function (x, strength) -> x"
        )
    return Denoiser(prior)
