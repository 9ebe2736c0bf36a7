"""Kinds of matrix that laboratories use, and simulated imaging problems. The tests use them too."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from phaseless import operators
from phaseless._bench.problems import normal
from phaseless._bench.problems import with_noise as with_noise

Rng = np.random.Generator


def phases(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    return np.exp(2j * np.pi * rng.random(shape))


def _mixed(rng: Rng, m: int, n: int) -> np.ndarray:
    """Singular values over three decades, in directions that no scaling of columns finds."""
    rotation = np.linalg.qr(normal(rng, (n, n)))[0]
    return normal(rng, (m, n)) * np.logspace(0, -3, n) @ rotation


def _coded(rng: Rng, m: int, n: int) -> np.ndarray:
    masks = 1j ** rng.integers(4, size=(-(-m // n), 1, n))
    return (np.fft.fft(np.eye(n)) * masks).reshape(-1, n)[:m]


MATRICES: dict[str, Callable[[Rng, int, int], np.ndarray]] = {
    "0/1 patterns": lambda rng, m, n: rng.integers(2, size=(m, n), dtype=np.uint8),
    "+-1 patterns": lambda rng, m, n: 2 * rng.integers(2, size=(m, n), dtype=np.int8) - 1,
    "phase-only patterns": lambda rng, m, n: phases(rng, (m, n)),
    "columns over four decades": lambda rng, m, n: normal(rng, (m, n)) * np.logspace(-2, 2, n),
    "rows over two decades": lambda rng, m, n: normal(rng, (m, n)) * np.logspace(-1, 1, m)[:, None],
    "rows and columns scaled": lambda rng, m, n: (
        normal(rng, (m, n)) * np.logspace(-2, 2, n) * np.logspace(-2, 2, m)[:, None]
    ),
    "grey levels": lambda rng, m, n: rng.integers(256, size=(m, n), dtype=np.uint8),
    "0/1, a tenth lit": lambda rng, m, n: rng.random((m, n)) < 0.1 + 4 / n,
    "phases over half a turn": lambda rng, m, n: np.exp(1j * np.pi * rng.random((m, n))),
    "blurred patterns": lambda rng, m, n: ndimage.gaussian_filter1d(phases(rng, (m, n)), 1.0, axis=1),
    "drifting rows": lambda rng, m, n: ndimage.gaussian_filter1d(normal(rng, (m, n)), 0.7, axis=0),
    "ill-conditioned": _mixed,
    "heavy-tailed entries": lambda rng, m, n: rng.standard_t(3, (m, n)) * phases(rng, (m, n)),
    "masked Fourier rows": _coded,
}


def specimen(rng: Rng, shape: tuple[int, int], smoothness: float = 2.0) -> np.ndarray:
    """A thin, partly absorbing object, whose phase varies by about a radian."""
    absorption, delay = (
        ndimage.gaussian_filter(rng.standard_normal(shape), smoothness, mode="wrap") for _ in "ab"
    )
    return np.exp(0.2 * absorption / absorption.std() + 0.6j * delay / delay.std())


def multi_plane(size: int) -> operators.MultiPlane:
    distances = size * np.array([0, 0.1, 0.35, 0.9, 2.1, 5.3])
    return operators.MultiPlane.angular_spectrum((size, size), distances, wavelength=0.5, pixel_size=1.0)


def ptychography(rng: Rng, size: int, width: int, near_field: bool = False) -> operators.Ptychography:
    """A round, speckled probe on a jittered grid with steps of a quarter of its window."""
    radius = np.hypot(*np.meshgrid(*[np.arange(width) - (width - 1) / 2] * 2))
    speckle = ndimage.gaussian_filter(rng.standard_normal((width, width)), 1.0)
    probe = (radius < 0.42 * width) * np.exp(1.5j * speckle / speckle.std())
    steps = np.arange(0, size - width + 1, width // 4)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    positions = np.clip(grid + rng.integers(-1, 2, grid.shape), 0, size - width)
    transfer = operators.MultiPlane.angular_spectrum((width, width), width, 0.5, 1.0).transfer[0]
    return operators.Ptychography(probe, positions, (size, size), transfer if near_field else None)


def sparse_signal(rng: Rng, n: int, nonzeros: int, field: str) -> np.ndarray:
    return normal(rng, n, field) * (rng.permutation(n) < nonzeros)


def phantom(rng: Rng, side: int) -> np.ndarray:
    """A complex, piecewise smooth image: five ellipses and boxes, each with slopes in amplitude and phase."""
    down, across = np.indices((side, side)) / side
    image = (0.7 + 0.2 * across) * np.exp(0.6j * down)
    for _ in range(5):
        centre, radii = rng.uniform(0.2, 0.8, (2, 1, 1)), rng.uniform(0.08, 0.25, (2, 1, 1))
        inside = np.linalg.norm((np.array([down, across]) - centre) / radii, rng.choice([2, np.inf]), 0) < 1
        patch = (rng.uniform(0.3, 1.1) + 0.2 * down) * np.exp(1j * (rng.uniform(-1.2, 1.2) + 0.4 * across))
        image = np.where(inside, patch, image)
    return image
