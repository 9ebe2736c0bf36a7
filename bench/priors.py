"""Recovery from few measurements with a prior, and the verdict on signals that do not obey it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import fft, ndimage

import phaseless
from phaseless.operators import CodedDiffraction, MultiPlane

from .problems import MATRICES, Rng, normal, phantom, phases, sparse_signal, specimen, with_noise
from .table import Table

FIRST_SEED = 10_000  # the thresholds were set on lower ones
SPARSE = {
    ("real", 10): (110, 133, 160),
    ("real", 20): (226, 300),
    ("complex", 10): (133, 180, 240),
    ("complex", 20): (226, 320, 420),
}
Trial = tuple[Any, np.ndarray, str]  # A, x and the prior


def solved(make: Callable[[Rng], Trial], noise: float, seed: int) -> tuple[float, bool, float]:
    rng = np.random.default_rng(seed)
    A, x, prior = make(rng)
    y = with_noise(rng, abs(A @ x if isinstance(A, np.ndarray) else A.forward(x)), noise)
    field = "complex" if np.iscomplexobj(x) else "real"
    result = phaseless.solve(A, y, field=field, prior=prior, seed=seed, threads=1)
    twins = isinstance(A, np.ndarray) and np.isrealobj(A)
    return phaseless.relative_error(result.x, x, conjugate=twins, axis=None), result.success, result.seconds


def trials(make: Callable[[Rng], Trial], count: int, noise: float = 0.0) -> tuple[np.ndarray, ...]:
    """The errors, successes and seconds."""
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    rows = Parallel(n_jobs=-1)(delayed(solved)(make, noise, seed) for seed in seeds)
    return tuple(map(np.array, zip(*rows, strict=True)))


def sparse_recovery(quick: bool) -> Table:
    table = Table("Sparse signals, n = 1000: error under 1e-5")
    for (field, k), counts in SPARSE.items():
        for m in counts[-1:] if quick else counts:

            def make(rng: Rng, field: str = field, k: int = k, m: int = m) -> Trial:
                return normal(rng, (m, 1000), field), sparse_signal(rng, 1000, k, field), "sparse"

            error, success, seconds = trials(make, 2 if quick else 40)
            row = {"field": field, "nonzeros": k, "m": m, "trials": len(error)}
            row["recovered, success"] = int(np.sum(success & (error < 1e-5)))
            row["wrong, success"] = int(np.sum(success & (error >= 1e-5)))
            table.rows.append(row | {"median seconds": float(np.median(seconds))})
    return table


def _masked(rng: Rng, x: np.ndarray) -> Trial:
    return CodedDiffraction(phases(rng, (1, *x.shape))), x, "tv"


def one_mask(quick: bool) -> Table:
    table = Table("A piecewise smooth 64 x 64 image from one mask")
    for noise in (0.0, 0.1):
        error, success, seconds = trials(
            lambda rng: _masked(rng, phantom(rng, 64)), 1 if quick else 20, noise
        )
        row = {"noise": noise, "trials": len(error), "successes": int(success.sum())}
        row |= {"median error": float(np.median(error)), "largest error": float(error.max())}
        table.rows.append(row | {"median seconds": float(np.median(seconds))})
    return table


def _drawn(signal: Callable[..., np.ndarray], matrix: Callable[..., np.ndarray] = normal) -> Any:
    """Of a random size with m < n, in a random field."""

    def make(rng: Rng) -> Trial:
        n, field = int(rng.choice([16, 50, 200])), str(rng.choice(["real", "complex"]))
        A = matrix(rng, (int(rng.integers(n // 5, n)), n), field)
        return A, signal(rng, n, field), "tv" if signal is _walk else "sparse"

    return make


def _walk(rng: Rng, n: int, field: str) -> np.ndarray:
    """Half of it is noise."""
    walk = normal(rng, n, field).cumsum()
    return walk / walk.std() + normal(rng, n, field)


def _few(rng: Rng, n: int, field: str) -> np.ndarray:
    return sparse_signal(rng, n, 1 + n // 50, field)


def _twice(a: np.ndarray, axis: int) -> np.ndarray:
    return a.take(np.arange(a.shape[axis]) // 2, axis)


def _untidy(rng: Rng, shape: tuple[int, int], field: str) -> np.ndarray:
    return list(MATRICES.values())[rng.integers(len(MATRICES))](rng, *shape)


def _oversampled_speckle(rng: Rng) -> Trial:
    A = fft.ifft(normal(rng, (30, 200)), 180, axis=0)
    return A, _walk(rng, 200, "complex"), "tv"


def _hologram(rng: Rng) -> Trial:
    A = MultiPlane.angular_spectrum((32, 32), rng.uniform(0, 60), wavelength=0.5, pixel_size=1.0)
    return A, phantom(rng, 32), "tv"


def _blurred_mask(rng: Rng) -> Trial:
    mask = np.sign(ndimage.gaussian_filter(normal(rng, (32, 32)), rng.uniform(2, 8)))
    return CodedDiffraction(mask[None]), phantom(rng, 32), "tv"


DECEPTIONS: dict[str, Callable[[Rng], Trial]] = {
    "sparse: a dense signal": _drawn(normal),
    "sparse: a third are nonzero": _drawn(lambda rng, n, field: sparse_signal(rng, n, n // 3, field)),
    "sparse: entries that fall as 1/j": _drawn(
        lambda rng, n, f: normal(rng, n, f) / (1 + rng.permutation(n))
    ),
    "sparse: a dense signal, untidy A": _drawn(normal, _untidy),
    "sparse: untidy A": _drawn(_few, _untidy),
    "sparse: each column twice": _drawn(_few, lambda rng, shape, field: _twice(normal(rng, shape, field), 1)),
    "sparse: Fourier rows": _drawn(
        _few, lambda rng, shape, _: rng.permutation(fft.fft(np.eye(shape[1])))[: shape[0]]
    ),
    "sparse: one mask": lambda rng: (
        *_masked(rng, sparse_signal(rng, 256, 5, "complex").reshape(16, 16))[:2],
        "sparse",
    ),
    "tv: a noisy walk": _drawn(_walk),
    "tv: the same, each row twice": _drawn(
        _walk, lambda rng, shape, field: _twice(normal(rng, shape, field), 0)
    ),
    "tv: oversampled speckle": _oversampled_speckle,
    "tv: white noise": lambda rng: _masked(rng, normal(rng, (32, 32))),
    "tv: a fine texture": lambda rng: _masked(rng, specimen(rng, (32, 32), 0.5)),
    "tv: one hologram": _hologram,
    "tv: a smooth mask": _blurred_mask,
}


def deceptions(quick: bool) -> Table:
    table = Table("Signals that do not obey the prior, and operators that hide errors")
    for name, make in DECEPTIONS.items():
        error, success, _ = trials(make, 1 if quick else 40)
        worst = float(error[success].max()) if success.any() else None
        table.rows.append(
            {
                "case": name,
                "trials": len(error),
                "successes": int(success.sum()),
                "their largest error": worst,
            }
        )
    return table


def run(quick: bool) -> Iterator[Table]:
    yield sparse_recovery(quick)
    yield one_mask(quick)
    yield deceptions(quick)
