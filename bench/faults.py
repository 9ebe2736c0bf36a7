"""What real detectors do to the data, and the oracles: descents from the true x that are told of it.

These faults spoil the data of an exact A. Whole instruments that differ from their A are in `laboratory`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .problems import Rng, with_noise


@dataclass(frozen=True)
class Exposure:
    """Spoiled data, and the truth about them."""

    y: np.ndarray
    intensity: bool = False
    good: Any = True
    gain: Any = 1.0
    background: Any = 0.0
    offset: float = 0.0  # the variance of an intensity goes as this plus the intensity; 0 for amplitudes


Fault = Callable[[Rng, np.ndarray, float], Exposure]  # from clean amplitudes and a level of noise


def plain(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
    return Exposure(with_noise(rng, a, noise))


def outliers(share: float, kind: str) -> Fault:
    def spoil(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
        y, bad = with_noise(rng, a, noise), rng.permuted(np.arange(a.size) < share * a.size).reshape(a.shape)
        wrong = {"large": rng.uniform(3, 10, a.shape) * a.std(), "zero": 0, "shuffled": rng.permuted(y)}[kind]
        return Exposure(np.where(bad, wrong, y), good=~bad)

    return spoil


def background(share: float) -> Fault:
    def spoil(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
        level = share * np.mean(a**2)
        return Exposure(with_noise(rng, np.sqrt(a**2 + level), noise) ** 2, True, background=level)

    return spoil


def gains(spread: float) -> Fault:
    """One for each entry of the first axis: a frame, or a row that several signals share."""

    def spoil(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
        gain = np.exp(spread * rng.standard_normal(len(a))).reshape(-1, *[1] * (a.ndim - 1))
        gain /= gain.mean()
        return Exposure(with_noise(rng, a * np.sqrt(gain), noise), gain=gain)

    return spoil


def read_noise(share: float) -> Fault:
    def spoil(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
        mean = np.mean(a**2)
        return Exposure(a**2 + share * mean * rng.standard_normal(a.shape), True, offset=1e3 * mean)

    return spoil


def photons(count: float) -> Fault:
    def spoil(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
        quantum = np.mean(a**2) / count
        return Exposure(rng.poisson(a**2 / quantum) * quantum, True, offset=0.3 * quantum)

    return spoil


def bad_frame(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
    y, good = with_noise(rng, a, noise), np.ones(a.shape, bool)
    k = rng.integers(len(a))
    y[k], good[k] = [0, rng.permuted(y[k]), a.mean()][rng.integers(3)], False
    return Exposure(y, good=good)


def stuck_pixel(rng: Rng, a: np.ndarray, noise: float) -> Exposure:
    y, good = with_noise(rng, a, noise).reshape(len(a), -1), np.ones(a.shape, bool).reshape(len(a), -1)
    k = rng.integers(y.shape[1])
    y[:, k], good[:, k] = a.max() * 10 ** rng.uniform(-0.3, 2), False
    return Exposure(y.reshape(a.shape), good=good.reshape(a.shape))


def oracle(A: Any, x: np.ndarray, data: Exposure) -> np.ndarray:
    """In NumPy and SciPy alone, so that it shares no mistake with the solver."""
    dense = isinstance(A, np.ndarray)
    forward = (lambda z: A @ z) if dense else A.forward
    adjoint = (lambda u: A.conj().T @ u) if dense else A.adjoint
    measured = data.y if data.intensity else data.y**2
    size, scale = np.abs(x).max(), np.mean(abs(forward(x)) ** 2) * measured.size

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        u = forward(size * flat.view(x.dtype).reshape(x.shape))
        predicted = data.gain * abs(u) ** 2 + data.background
        if data.offset:
            gap, mean = predicted - measured, predicted + data.offset
            weight = 1 + data.offset * measured.size / scale
            value, slope = weight * (gap + (mean - gap) * np.log1p(-gap / mean)), weight * gap / mean
        else:
            amplitude = np.sqrt(np.maximum(predicted, 1e-300))
            value, slope = (amplitude - np.sqrt(measured)) ** 2, 1 - np.sqrt(measured) / amplitude
        gradient = adjoint(2 * data.good * data.gain * slope * u) * (size / scale)
        gradient = np.ascontiguousarray(gradient if np.iscomplexobj(x) else gradient.real, x.dtype)
        return float(np.sum(data.good * value)) / scale, gradient.ravel().view(float)

    options = {"ftol": 1e-13, "gtol": 0, "maxiter": 300}
    found = minimize(loss, (x / size).ravel().view(float), jac=True, method="L-BFGS-B", options=options)
    return size * found.x.view(x.dtype).reshape(x.shape)
