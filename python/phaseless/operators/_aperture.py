"""The round pupil of a lens on the FFT's grid, and Zernike's polynomials on it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, ratio

_UNWRAPPING_TERMS = 45  # up to the eighth degree; what they leave must stay within half a turn
_PIXELS_PER_TERM = 3
_NAMES = {
    (1, 1): "tilt",
    (2, 0): "defocus",
    (2, 2): "astigmatism",
    (3, 1): "coma",
    (3, 3): "trefoil",
    (4, 0): "spherical",
    (4, 2): "second astigmatism",
    (4, 4): "quadrafoil",
    (5, 1): "second coma",
    (6, 0): "second spherical",
}


def noll(j: int) -> tuple[int, int]:
    """The degree and the azimuthal order, which is negative for a sine."""
    degree = (math.isqrt(8 * j - 7) - 1) // 2
    place = j - degree * (degree + 1) // 2
    order = place - (place + degree) % 2
    return degree, -order if j % 2 else order


def name_of(j: int) -> str:
    """Such as "coma (sin)", or "" where there is no usual one."""
    degree, order = noll(j)
    return (name := _NAMES.get((degree, abs(order)), "")) and name + ("", " (cos)", " (sin)")[np.sign(order)]


@dataclass(frozen=True)
class Aperture:
    """Values on the pupil are flat, in the order of `x[lit]`."""

    lit: Array
    in_middle: bool  # of x, as by fftshift; else the axis is at index 0
    radius: float  # in cycles per pixel of the images
    distances: Array | None = None  # of the frames from focus, where the optics are known
    axial: Array | None = None  # radians for a unit of distance

    @classmethod
    def of_masks(cls, masks: Array) -> "Aperture | None":
        """The disc that holds their light, if that has a dark rim and fills most of it."""
        lit = (masks != 0).any(axis=0)
        if lit.ndim != 2 or lit.all() or not lit.any():
            return None
        spans = [abs(_frequencies(lit.shape, in_middle)) for in_middle in (False, True)]
        in_middle = bool(spans[1][lit].max() < spans[0][lit].max())
        span = spans[in_middle]
        inside = span <= span[lit].max()
        if inside.all() or lit.sum() < inside.sum() / 2:
            return None
        return cls(lit, in_middle, float(span[lit].max() + span[~inside].min()) / 2)

    @cached_property
    def places(self) -> Array:
        """column + i row, in the unit disc."""
        return _frequencies(self.lit.shape, self.in_middle)[self.lit] / self.radius

    @property
    def most_terms(self) -> int:
        return len(self.places) // _PIXELS_PER_TERM

    def check_terms(self, terms: int) -> None:
        if terms > self.most_terms:
            raise ValueError(
                f"terms is {terms}, but the pupil's {len(self.places)} pixels can tell only "
                f"{self.most_terms} apart; take fewer, or larger images"
            )

    def polynomials(self, terms: int) -> Array:
        """Noll's 1 to `terms`, each with a mean square of 1 on the disc."""
        from scipy.special import eval_jacobi

        rho, angle, rows = abs(self.places), np.angle(self.places), []
        for degree, order in map(noll, range(1, terms + 1)):
            m = abs(order)
            radial = rho**m * eval_jacobi((degree - m) // 2, 0, m, 2 * rho**2 - 1)
            around = np.sin(m * angle) if order < 0 else np.cos(m * angle)
            rows.append(math.sqrt((degree + 1) * (2 if m else 1)) * radial * around)
        return np.array(rows)

    def image(self, values: Array, fill: float = 0) -> Array:
        """Shaped like x, after any leading axes."""
        whole = np.full((*values.shape[:-1], *self.lit.shape), fill, values.dtype)
        whole[..., self.lit] = values
        return whole

    def cropped(self, images: Array) -> Array:
        """The box around the pupil, with the axis in its middle."""
        lit, images = (a if self.in_middle else np.fft.fftshift(a, (-2, -1)) for a in (self.lit, images))
        rows, columns = (slice(at.min(), at.max() + 1) for at in np.nonzero(lit))
        return np.ascontiguousarray(images[..., rows, columns])

    def values(self, x: Array) -> Array:
        """Of a pupil that lies in the corners or in the middle, whichever the aperture does."""
        moved = (np.fft.ifftshift if self.in_middle else np.fft.fftshift)(self.lit)
        if abs(x[moved]).sum() > abs(x[self.lit]).sum():
            x = (np.fft.fftshift if self.in_middle else np.fft.ifftshift)(x)
        return x[self.lit]

    def unwrapped(self, values: Array, terms: int = 0) -> Array:
        """The phase. A polynomial follows its steps from the axis outwards, so that at the rim they may
        exceed half a turn from pixel to pixel, where unwrapping along paths would fail."""
        basis = self.polynomials(max(min(max(terms, _UNWRAPPING_TERMS), self.most_terms), 1))
        number = self.cropped(self.image(np.arange(len(values)), -1))
        pairs = np.hstack([[a[1:].ravel(), a[:-1].ravel()] for a in (number, number.T)])
        one, other = pairs[:, (pairs >= 0).all(axis=0)]
        trust, smooth = _trust(values), np.zeros(len(values))
        slopes, rho = basis[:, one] - basis[:, other], abs(self.places[one] + self.places[other]) / 2
        ridge = np.diag(np.sum(slopes**2, axis=1))
        for reach in (*np.linspace(0.3, 1, 15), 1, 1):
            rest = values * np.exp(-1j * smooth)
            steps, weights = rest[one] * rest[other].conj(), trust[one] * trust[other] * (rho <= reach)
            weighted = slopes * weights
            normal = weighted @ slopes.T + 1e-4 * ridge
            smooth += np.linalg.lstsq(normal, weighted @ np.angle(steps))[0] @ basis
        for _ in range(3):  # noise wraps some steps, and so tilts that fit
            smooth += np.angle(np.sum(values * np.exp(-1j * smooth)))
            smooth += _fitted(basis, np.angle(values * np.exp(-1j * smooth)), trust) @ basis
        phase = smooth + np.angle(values * np.exp(-1j * smooth))
        return phase - 2 * np.pi * np.round(phase.mean() / (2 * np.pi))

    def coefficients(self, values: Array, terms: int) -> Array:
        return _fitted(self.polynomials(terms), self.unwrapped(values, terms), _trust(values))


def _frequencies(shape: tuple[int, ...], in_middle: bool) -> Array:
    down, across = (np.fft.fftfreq(side) for side in shape)
    grid = across + 1j * down[:, None]
    return np.fft.fftshift(grid) if in_middle else grid


def _trust(values: Array) -> Array:
    """All pixels count alike, except those too dark to have a phase."""
    size = abs(values)
    return np.minimum(ratio(size, 0.25 * size.mean()), 1) ** 2


def _fitted(basis: Array, values: Array, weights: Array) -> Array:
    weighted = basis * weights
    return np.linalg.lstsq(weighted @ basis.T, weighted @ values)[0]
