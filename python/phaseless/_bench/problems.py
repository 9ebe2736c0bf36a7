"""The matrices and operators that are timed."""

import numpy as np

from .._base.arrays import Array, Rng
from .._base.machine import require_memory
from ..operators import Ptychography


def normal(rng: Rng, shape: int | tuple[int, ...], field: str = "complex") -> Array:
    real = rng.standard_normal(shape)
    return real if field == "real" else (real + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def with_noise(rng: Rng, y: Array, level: float) -> Array:
    """Gaussian noise at this share of the root mean square of y, clipped at 0."""
    return np.maximum(y + level * np.sqrt(np.mean(y**2)) * rng.standard_normal(y.shape), 0)


def signs(rng: Rng, m: int, n: int, dtype: str) -> tuple[Array, Array, Array]:
    """A, A in floating point, and two signals. Entries are +-1, so that every dtype holds them exactly."""
    floating = np.result_type(dtype, np.float32)
    is_complex = floating.kind == "c"
    require_memory(m * n * (floating.itemsize + 2), f"a {dtype} matrix of {m} x {n}")
    entries = 2 * rng.integers(2, size=(m, n * (1 + is_complex)), dtype=np.int8) - 1
    A = entries.astype(np.finfo(floating).dtype).view(floating)
    signals = normal(rng, (2, n), "complex" if is_complex else "real").astype(floating)
    return entries if dtype == "int8" else A, A, signals


def scan(
    frames: int,
    side: int,
    *,
    steps: int = 4,
    near_field: bool = False,
    part: slice = slice(None),
    dtype: str = "complex64",
) -> Ptychography:
    """A round, speckled probe on a jittered raster, with this many steps to the side of a frame."""
    rng = np.random.default_rng(0)
    radius = np.hypot(*np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2))
    probe = (radius < 0.45 * side) * np.exp(2j * np.pi * rng.random((side, side)))
    grid = np.stack(np.divmod(np.arange(frames), round(frames**0.5)), axis=1)
    positions = grid * (side // steps) + rng.integers(3, size=grid.shape)
    transfer = np.exp(2j * np.pi * rng.random((side, side))).astype(dtype) if near_field else None
    return Ptychography(probe.astype(dtype), positions[part], positions.max(axis=0) + side, transfer)


def four_phase_masks(count: int, side: int, dtype: str = "complex64") -> Array:
    choices = np.random.default_rng(0).integers(4, size=(count, side, side))
    return np.array([1, 1j, -1, -1j], dtype)[choices]
