"""How a prior enters a problem: as a subspace that z keeps to, or as a penalty beside the loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends.protocol import Kernels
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
class Smoothing(Regulariser):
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
    kernels: Kernels

    def penalised(self, z: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        root = z.shape[1] ** 0.5
        corner = min(max(self.strength / 3, 1e-3), 0.02) / root  # a rounder one is easier to descend on
        image, gradient = np.ascontiguousarray(z).reshape(self.shape), np.array(gradient, z.dtype, order="C")
        weight = self.strength / root
        return value + weight * self.kernels.variation(image, corner, weight, gradient), gradient
