"""How a prior enters a problem: as a subspace that z keeps to, or as a penalty beside the loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, inner, ratio, scaled
from .._maps.whitening import IDENTITY, Whitener
from .basis import Basis


class Regulariser:
    """For a lone signal. Where the whitener of all of A would not suit it, it brings its own."""

    fixes_scale = False  # of z, against gains

    def unknowns(self, otherwise: int) -> int:
        """How many of them are left to find."""
        return otherwise

    def confine(self, z: Array) -> Array:
        return z

    def penalised(self, z: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        """The objective's value and gradient, given those of the loss."""
        return value, gradient

    def whitener(self) -> Whitener | None:
        return IDENTITY


@dataclass(frozen=True)
class Proximity(Regulariser):
    """Half the squared distance from a set. Unlike the projection itself, it lets L-BFGS work."""

    project: Callable[[Array], Array]
    fixes_scale = True

    def penalised(self, z: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        gap = z - self.project(z)
        return value + inner(gap, gap) / 2, gradient + gap

    def whitener(self) -> None:
        return None


@dataclass(frozen=True)
class Span(Regulariser):
    """Some vectors of a basis."""

    basis: Basis
    chosen: Array  # boolean
    sizes: Array  # the root mean square of each vector's image under A

    def unknowns(self, otherwise: int) -> int:
        return int(np.count_nonzero(self.chosen))

    def confine(self, z: Array) -> Array:
        return self.basis.signals(self.basis.coefficients(z) * self.chosen)

    def whitener(self) -> Whitener:
        factors = ratio(self.chosen, self.sizes).astype(self.sizes.dtype)

        def evened(z: Array) -> Array:
            return self.basis.signals(self.basis.coefficients(z) * factors)

        return Whitener(evened, evened, None)


@dataclass(frozen=True)
class Ray(Regulariser):
    """The multiples of one signal, which holds it still while the rest of the model is fitted."""

    z: Array

    def unknowns(self, otherwise: int) -> int:
        return 1

    def confine(self, z: Array) -> Array:
        return scaled(ratio(np.vecdot(self.z, z), inner(self.z, self.z)), self.z)


@dataclass(frozen=True)
class Blur(Regulariser):
    """Makes whitened starts smooth, with about this many `waves` in all."""

    waves: float
    shape: tuple[int, ...]

    def whitener(self) -> Whitener:
        from scipy.ndimage import gaussian_filter

        along = max(self.waves, 1) ** (1 / len(self.shape))
        widths = [0, *(size / (2 * along) for size in self.shape)]

        def blurred(z: Array) -> Array:
            return gaussian_filter(z.reshape(-1, *self.shape), widths).reshape(z.shape)

        return Whitener(blurred, blurred, None)


@dataclass(frozen=True)
class Variation(Regulariser):
    """strength * mean(sqrt(|gradient|^2 + corner^2) - corner), of z with entries of size 1."""

    strength: float
    shape: tuple[int, ...]

    def penalised(self, z: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        root, axes = z.shape[1] ** 0.5, range(1, len(self.shape) + 1)
        corner = min(max(self.strength / 3, 1e-3), 0.02) / root  # a rounder one is easier to descend on
        images = z.reshape(-1, *self.shape)
        steps = [np.diff(images, axis=axis, append=images.take([-1], axis)) for axis in axes]
        squares = sum((each * each.conj()).real for each in steps)
        lengths = np.sqrt(squares + corner**2)
        inverse = self.strength / root / lengths
        pull = sum(
            np.diff(each * inverse, axis=axis, prepend=z.dtype.type(0))
            for axis, each in zip(axes, steps, strict=True)
        )
        total = np.reshape(squares / (lengths + corner), z.shape).sum(axis=1, dtype=np.float64)
        return value + self.strength / root * total, gradient - np.reshape(pull, z.shape)
