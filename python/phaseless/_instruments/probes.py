"""First probes from the mean of the frames, and a probe's incoherent modes."""

import numpy as np

from .._base.arrays import Array, energy, phase, ratio
from .._base.filters import brightest_neighbours
from .phases import plane_terms

NEW_MODE = 0.08  # of the power


def isolated_peaks(intensity: Array, floor: Array | float) -> Array:
    """Hot pixels."""
    return intensity > 25 * np.maximum(brightest_neighbours(intensity), floor)


def without_spikes(intensity: Array) -> Array:
    return np.where(
        isolated_peaks(intensity, np.median(intensity)), brightest_neighbours(intensity), intensity
    )


def first_background(mean: Array, floor: float) -> Array:
    """A little everywhere, since its root cannot grow from 0, any known `floor`, and all of a hot pixel."""
    hot = isolated_peaks(mean**2, mean.mean() ** 2)
    low = np.minimum(max(0.1 * np.quantile(mean, 0.1) ** 2, floor) + 1e-4 * np.median(mean) ** 2, mean**2)
    return np.where(hot, mean**2 - brightest_neighbours(mean) ** 2, low).astype(float)


def from_image(pattern: Array, transfer: Array) -> Array:
    """In the near field."""
    return np.fft.ifft2(
        np.fft.fft2(pattern)
        * ratio(transfer.conj(), np.maximum(energy(transfer), 0.01 * energy(transfer).max()))
    )


def pinhole(pattern: Array) -> Array:
    """These centred far-field amplitudes, with the phases of the round hole whose rings they match best."""
    distance, amplitudes = np.hypot(*plane_terms(pattern.shape)), np.fft.ifftshift(pattern)
    radii = np.linspace(0.04, 0.45, 40) * min(pattern.shape)
    fields = (np.fft.fft2(np.clip(radius - distance + 0.5, 0, 1)) for radius in radii)
    best = max(fields, key=lambda field: np.vdot(abs(field), amplitudes) / np.linalg.norm(field))
    return np.fft.ifft2(amplitudes * phase(best), norm="ortho")


def offset(probe: Array) -> Array:
    """Of its light from the middle of the window, in whole pixels."""
    light = energy(probe).sum(axis=0)
    return np.round(ratio((plane_terms(light.shape) * light).sum(axis=(1, 2)), light.sum())).astype(int)


def orthogonal(probe: Array) -> Array:
    """Modes that give the same intensities, the strongest first."""
    flat = probe.reshape(len(probe), -1)
    vectors = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1]
    vectors *= phase(vectors[0]).conj()
    return (vectors.conj().T @ flat).reshape(probe.shape)


def with_modes(probe: Array, count: int) -> Array:
    """New modes are the first one times powers of the coordinates, as partial coherence makes them."""
    if len(probe) >= count:
        return probe
    rows, columns = plane_terms(probe.shape[1:]) - offset(probe)[:, None, None]
    powers = [(i, degree - i) for degree in range(count) for i in range(degree + 1)][len(probe) : count]
    new = np.array([probe[0] * rows**i * columns**j for i, j in powers])
    share = min(NEW_MODE, 0.2 / len(new))
    new *= ratio(share**0.5 * np.linalg.norm(probe), np.linalg.norm(new, axis=(1, 2), keepdims=True))
    return np.concatenate([probe * (1 - share * len(new)) ** 0.5, new]).astype(probe.dtype)


def without_weak_modes(probe: Array, share: float) -> Array:
    modes = orthogonal(probe)
    power = energy(modes).sum(axis=(1, 2))
    kept = ~(power < share * power.sum())
    return probe if kept.all() else modes[kept] * float(np.sqrt(power.sum() / power[kept].sum()))
