"""Mixed problems for the verdicts, from easy to impossible: matrices and imaging operators, clean and noisy,
with the faults of detectors and the mistakes of users."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phaseless.operators import CodedDiffraction, MultiPlane

from . import faults
from .problems import MATRICES, Rng, normal, phases, ptychography, specimen

SIZES = {8: 24, 16: 24, 32: 24, 64: 24, 128: 2.5, 256: 1, 512: 0.5}  # and how often, in percent
_NOISES = (0, 0, 0, 1e-3, 1e-2, 0.05, 0.1, 0.2)
# No data can determine x, or it is not the x that the user asks for.
UNDETERMINED = (
    "too few measurements",
    "dependent columns",
    "repeated rows",
    "unlinked halves",
    "mirror symmetry",
)
MISTAKES = ("intensities as amplitudes", "amplitudes as intensities", "complex as real", "unrelated y")
IMAGING_MISTAKES = ("wrong units", "centred frames")


@dataclass(frozen=True)
class Trial:
    A: Any
    x: np.ndarray
    data: faults.Exposure
    field: str
    group: str
    noisy: bool
    oversampling: float  # measurements over the limit, which is n or 2n
    lit: Any = Ellipsis  # where x is compared


def draw(rng: Rng, sizes: dict[int, float] = SIZES) -> Trial:
    n = int(rng.choice(list(sizes), p=np.divide(list(sizes.values()), sum(sizes.values()))))
    trial = rng.choice([_matrix, _detector, _imaging], p=[0.6, 0.2, 0.2])(rng, n)
    return (
        replace(trial, group=UNDETERMINED[0])
        if trial.oversampling <= 1 and trial.group not in MISTAKES
        else trial
    )


def _spoil(rng: Rng, A: np.ndarray, fault: str | None) -> np.ndarray:
    m, n = A.shape
    if fault == "dependent columns":
        A[:, -1] = A[:, : n // 2] @ rng.standard_normal(n // 2)
    elif fault == "repeated rows":
        A = A[np.arange(m) % (n if np.isrealobj(A) else 2 * n - 1)]
    elif fault == "unlinked halves":
        A[: m // 2, : n // 2] = A[m // 2 :, n // 2 :] = 0
    return A


def _matrix(rng: Rng, n: int) -> Trial:
    field, oversampling = str(rng.choice(["real", "complex"])), rng.choice([0.7, 1, 1.2, 1.5, 2, 3, 4, 6, 10])
    m = round(n * (2 if field == "complex" else 1) * oversampling)
    fault = str(rng.choice([*UNDETERMINED[1:4], *MISTAKES])) if rng.random() < 0.2 else None
    noise = float(rng.choice(_NOISES))
    if fault is None and rng.random() < 0.3:
        A = MATRICES[rng.choice(list(MATRICES))](rng, m, n)
    else:
        A = _spoil(rng, normal(rng, (m, n), field), fault)
        A = A.astype(np.complex64 if field == "complex" else np.float32) if rng.random() < 0.2 else A
    x = normal(rng, n, "complex" if fault == "complex as real" else field)
    y = faults.plain(rng, abs(A @ x), noise).y
    y = y**2 if fault == "intensities as amplitudes" else rng.permutation(y) if fault == "unrelated y" else y
    data = faults.Exposure(y, intensity=fault == "amplitudes as intensities")
    usual = (
        "matrix, clean"
        if not noise
        else f"matrix, noisy, m {'over' if oversampling > 2 else 'up to'} twice the limit"
    )
    return Trial(
        A, x, data, "real" if fault == "complex as real" else field, fault or usual, noise > 0, oversampling
    )


def _detector_fault(rng: Rng, frames: bool) -> tuple[str, faults.Fault]:
    choices = {
        "outliers": faults.outliers(
            rng.choice([0.01, 0.05, 0.1, 0.2]), rng.choice(["large", "zero", "shuffled"])
        ),
        "background": faults.background(rng.choice([0.03, 0.1, 0.3, 1])),
        "read noise": faults.read_noise(rng.choice([0.01, 0.1, 0.3])),
        "low counts": faults.photons(rng.choice([3, 10, 100])),
    }
    if frames:
        choices |= {
            "gains": faults.gains(rng.choice([0.03, 0.1, 0.3])),
            "bad frame": faults.bad_frame,
            "stuck pixel": faults.stuck_pixel,
        }
    name = str(rng.choice(list(choices)))
    return name, choices[name]


def _detector(rng: Rng, n: int) -> Trial:
    field, oversampling = str(rng.choice(["real", "complex"])), rng.choice([3, 4, 6, 10])
    A, x = normal(rng, (n * (2 if field == "complex" else 1) * oversampling, n), field), normal(rng, n, field)
    (name, fault), noise = _detector_fault(rng, frames=False), float(rng.choice(_NOISES[:-1]))
    data = fault(rng, abs(A @ x), noise)
    return Trial(A, x, data, field, name, bool(noise or data.offset), oversampling)


def _imaging(rng: Rng, n: int) -> Trial:
    shape = {8: (4, 4), 16: (4, 6), 32: (6, 6), 64: (8, 8), 128: (10, 12), 256: (16, 16), 512: (20, 25)}[n]
    kind, count = (
        rng.choice(["masks", "planes", "scan"], p=[0.5, 0.3, 0.2]),
        int(rng.choice([2, 3, 4, 6, 10])),
    )
    x, lit, chance = specimen(rng, shape, 1.0), Ellipsis, rng.random()
    group = str(rng.choice([*IMAGING_MISTAKES, UNDETERMINED[-1]])) if chance < 0.1 else None
    distances = shape[0] * np.array([0, 0.9, 0.35, 2.1, 5.3, 0.1, 1.4, 3.3, 0.6, 4.1][:count])
    if group == "wrong units" or (kind == "planes" and group is None):
        A: Any = MultiPlane.angular_spectrum(shape, distances, 0.5, 1.0)
    elif kind == "scan" and group != "mirror symmetry":
        A = ptychography(
            rng, size := max(shape[0], 12) + 2, 8, near_field=group is None and rng.random() < 0.3
        )
        x, light = specimen(rng, (size, size), 1.5), A.adjoint(A.forward(np.ones((size, size)))).real
        lit = light > 0.3 * light.max()
    elif group == "mirror symmetry":
        masks = rng.standard_normal((count, *shape))
        A = CodedDiffraction(masks + np.flip(masks, (1, 2)))
    else:
        A, x = (
            CodedDiffraction(phases(rng, (count, *shape))),
            x if group or rng.random() < 0.5 else normal(rng, shape),
        )
    a, noise = abs(A.forward(x)), float(rng.choice(_NOISES[:-1]))
    name, fault = _detector_fault(rng, frames=True) if chance > 0.6 and len(a) >= 6 else (None, faults.plain)
    data = fault(rng, np.fft.fftshift(a, (1, 2)) if group == "centred frames" else a, noise)
    if group == "wrong units":
        A = MultiPlane.angular_spectrum(shape, 1000 * distances, 0.5, 1.0)
    group = group or name or f"imaging, {'noisy' if noise else 'clean'}"
    return Trial(A, x, data, "complex", group, bool(noise or data.offset), a.size / (2 * x.size), lit)
