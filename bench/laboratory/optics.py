"""Fine grids, and light on them. Lengths are in pixels, and frequencies in cycles per pixel."""

import numpy as np
from scipy.fft import fft2, fftfreq, ifft2

FINE = 3  # points along a pixel; odd, so that one lies in its middle
Rng = np.random.Generator
Faults = dict[str, float]  # the size of each kind, which is 0 for all but one
# Three points stand for a normal distribution: their places, in deviations, and their weights.
NORMAL = ((0.0, 2 / 3), (-(3**0.5), 1 / 6), (3**0.5, 1 / 6))


def axis(pixels: int) -> np.ndarray:
    """The places of the fine points, from the middle of pixel `pixels // 2`."""
    return (np.arange(FINE * pixels) - FINE // 2) / FINE - pixels // 2


def radii(pixels: int, centre: np.ndarray | tuple[float, float] = (0, 0)) -> np.ndarray:
    return np.hypot(axis(pixels)[:, None] - centre[0], axis(pixels) - centre[1])


def frequencies(points: int) -> tuple[np.ndarray, np.ndarray]:
    f = fftfreq(points, 1 / FINE)
    return f[:, None], f[None]


def edge(distance: np.ndarray, width: float) -> np.ndarray:
    """Falls smoothly from 1 to 0 as the distance passes 0."""
    return 0.5 - 0.5 * np.sin(np.pi * np.clip(distance / width, -0.5, 0.5))


def direction(rng: Rng) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def centred(values: np.ndarray) -> np.ndarray:
    """No data can tell an error that all frames share, so it is left out."""
    return values - values.mean(axis=0)


def ring(radius: float) -> list[tuple[np.ndarray, float]]:
    """Points and weights that stand for a round source of this deviation along each axis."""
    angles = np.arange(5) * 2 * np.pi / 5
    points = [(2 * radius * np.array([np.cos(a), np.sin(a)]), 0.1) for a in angles]
    return [(np.zeros(2), 0.5), *points] if radius else [(np.zeros(2), 1.0)]


def binned(fine: np.ndarray) -> np.ndarray:
    """The mean over each pixel."""
    rows = sum(fine[..., k::FINE, :] for k in range(FINE))
    return sum(rows[..., k::FINE] for k in range(FINE)) / FINE**2


def middle(fine: np.ndarray, pixels: int) -> np.ndarray:
    first = (fine.shape[-1] // FINE // 2 - pixels // 2) * FINE
    return fine[..., first : first + FINE * pixels, first : first + FINE * pixels]


def filtered(field: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    return ifft2(fft2(field) * transfer)


def moved(field: np.ndarray, shift: np.ndarray) -> np.ndarray:
    f, g = frequencies(field.shape[-1])
    return filtered(field, np.exp(-2j * np.pi * f * shift[0]) * np.exp(-2j * np.pi * g * shift[1]))


def fresnel(field: np.ndarray, reach: float) -> np.ndarray:
    """`reach` is the distance times the wavelength."""
    f, g = frequencies(field.shape[-1])
    return filtered(field, np.exp(-1j * np.pi * reach * f**2) * np.exp(-1j * np.pi * reach * g**2))


def far_field(field: np.ndarray, places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The intensity at these frequencies, as a plain sum over the places."""
    down, across = (np.outer(-2 * np.pi * f, places).astype(np.float32) for f in (rows, columns))
    down, across = (np.cos(angle) + 1j * np.sin(angle) for angle in (down, across))
    return abs(down @ field.astype(np.complex64) @ across.T) ** 2


def band_limited(field: np.ndarray, finer: int = 1) -> np.ndarray:
    """On a grid with `finer` points to a pixel, which begins in the middle of the first."""
    points = len(field) // FINE * finer
    kept = np.round(fftfreq(points) * points).astype(int)
    spectrum = fft2(np.roll(field, (-(FINE // 2),) * 2, (0, 1)), norm="forward")
    return ifft2(spectrum[np.ix_(kept, kept)], norm="forward")
