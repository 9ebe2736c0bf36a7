"""Settings objects for `solve(A, y, prior=...)`: what x is like, so that fewer measurements determine it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ._base.arrays import Array
from ._base.validation import check_choice, check_count, check_number, check_shape

__all__ = ["Compact", "Denoiser", "Prior", "Sparse", "TotalVariation", "Zernike"]


class Prior:
    """The base of the settings objects here. It is not for subclassing: use `Denoiser`.

    Example:
        >>> isinstance(phaseless.priors.Sparse(), phaseless.priors.Prior)
        True
    """

    def _words(self, choice: float) -> str:
        """For the message: the prior, with the size or strength that was chosen."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Sparse(Prior):
    """`"sparse"`: `x = basis @ c`, and few entries of c are not 0.

    Args:
        basis: A square matrix or operator with orthonormal columns; by default the identity.
        nonzeros: How many entries are not 0; by default that is found.

    Example:
        >>> A, x, _ = phaseless.gaussian_problem(n=200, m=100, field="real", seed=0)
        >>> x[4:] = 0
        >>> phaseless.solve(A, abs(A @ x), prior=phaseless.priors.Sparse(nonzeros=4), seed=0).success
        True
    """

    basis: Any = None
    nonzeros: int | None = None

    def __post_init__(self) -> None:
        if self.nonzeros is not None:
            check_count("nonzeros", self.nonzeros)

    def _words(self, choice: float) -> str:
        return f"sparsity, with {choice:.0f} nonzeros"


@dataclass(frozen=True)
class TotalVariation(Prior):
    """`"tv"`: x is piecewise smooth.

    Args:
        strength: This times the mean length of the gradient of x joins the loss, in units that give x and y a
            mean square of 1. By default it is chosen on held-out measurements.
        shape: That of the image, in C order, if A takes it as a flat vector.

    Example:
        >>> A = phaseless.gaussian_problem(n=144, m=140, field="real", seed=0)[0]
        >>> image = np.ones((12, 12))
        >>> image[3:8, 4:9] = 2
        >>> prior = phaseless.priors.TotalVariation(shape=(12, 12))
        >>> phaseless.solve(A, abs(A @ image.ravel()), prior=prior, seed=0).success
        True
    """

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
    """x is what your own function leaves alone.

    Args:
        function: `function(x, strength)` follows each gradient step, as a proximal map would.
        strength: In the units of x, like a threshold or a noise level. By default it is chosen on held-out
            measurements.

    Example:
        >>> def shrink(x, strength):
        ...     return np.sign(x) * np.maximum(abs(x) - strength, 0)
        >>> A, x, _ = phaseless.gaussian_problem(n=64, m=160, field="real", seed=0)
        >>> x[4:] = 0
        >>> phaseless.solve(A, abs(A @ x), prior=phaseless.priors.Denoiser(shrink), seed=0).success
        True
    """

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
    """x is the pupil of `CodedDiffraction.defocus`, with a smooth modulus and a polynomial phase.

    Args:
        terms: The phase is a sum of Noll's polynomials 1 to `terms`. `phaseless.zernikes` gives their
            coefficients.

    Example:
        >>> bead = phaseless.operators.CodedDiffraction.defocus((32, 32), [-0.5, 0.5], 0.52, 0.13, 0.85)
        >>> y = abs(bead.forward(np.ones((32, 32))))
        >>> phaseless.solve(bead, y, prior=phaseless.priors.Zernike(terms=11), seed=0).success
        True
    """

    terms: int = 15

    def __post_init__(self) -> None:
        check_count("terms", self.terms, 4)

    def _words(self, choice: float) -> str:
        return f"a pupil of {self.terms} Zernike terms, with {choice:.2f} radians rms beyond tilt and defocus"


@dataclass(frozen=True)
class Compact(Prior):
    """`"compact"`: x is 0 outside a small support, which is found from one far-field pattern.

    It has no settings. A is `OversampledFourier`, in two or three dimensions. x comes in the middle of its
    array, as itself or as its conjugate mirror image. `result.model` gets the `support`, the `prtf` and the
    `resolution`, and a `center` and a `blur` where the pattern shows them.

    Example:
        >>> rows, columns = np.indices((20, 20))
        >>> detector = phaseless.operators.OversampledFourier((20, 20), (20, 20))
        >>> y = abs(detector.forward(2 * rows + 3 * columns < 15))
        >>> result = phaseless.solve(detector, y, prior=phaseless.priors.Compact(), seed=0)
        >>> result.success, int(np.sum(abs(result.x) > 0.5))
        (True, 24)
    """

    def _words(self, choice: float) -> str:
        return "compactness, which leaves the place of x open, and x or its conjugate mirror image"


_NAMED: dict[str, Prior] = {"sparse": Sparse(), "tv": TotalVariation(), "compact": Compact()}


def _resolve(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, str):
        check_choice("prior", prior, _NAMED)
        return _NAMED[prior]
    if not callable(prior) or isinstance(prior, type):
        raise TypeError(
            f'prior is of type {type(prior).__name__}; it must be "sparse", "tv", "compact", a settings '
            "object from phaseless.priors, or a function (x, strength) -> x"
        )
    return Denoiser(prior)
