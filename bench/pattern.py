"""One pattern with the prior "compact": its verdicts on simulations, and the speed of a start."""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft
from joblib import Parallel, delayed
from scipy.ndimage import gaussian_filter

import phaseless
from phaseless._base.alignment import aligned
from phaseless.operators import OversampledFourier

from .table import Table

FIRST_SEED = 20_000  # the thresholds were set on lower ones
KINDS = ("even", "textured", "phase", "core", "soft", "dots", "curved")
KINDS += ("facets", "ellipse", "shell", "domains", "vortex")
GROUPS = ("sound", "sound", "sound", "undersampled", "without its centre")


def specimen(kind: str, rng: Any, places: Any, width: float, fine: int) -> Any:
    """`places` are in pixels, with the coordinates last, and `fine` times as dense."""
    shape, dimensions = places.shape[:-1], places.shape[-1]

    def smooth(scale: float) -> Any:
        field = gaussian_filter(rng.standard_normal(shape), scale * fine, mode="wrap")
        return field / field.std()

    def radius(middle: Any = 0) -> Any:
        return np.linalg.norm(places - middle, axis=-1) / width

    def somewhere(reach: float) -> Any:
        return rng.uniform(-reach, reach, dimensions) * width

    box = abs(places).max(axis=-1) < width / 2
    rough = radius() * (1 + rng.uniform(0.05, 0.2) * smooth(width / 7))
    x = box & (rough < 0.45)
    if kind == "textured":
        return x * np.exp(rng.uniform(0.2, 0.6) * smooth(1.5) + 0.3j * rng.integers(2) * smooth(3))
    if kind == "phase":
        return x * np.exp(1j * rng.uniform(0.5, 1.8) * smooth(width / 8))
    if kind == "core":
        return x * (rng.uniform(0.08, 0.4) + (radius(somewhere(0.2)) < 1 / 7))
    if kind == "soft":
        body = gaussian_filter(x * np.exp(0.5 * smooth(1.5)), fine * rng.uniform(0.7, 1.6))
        return body * np.exp(0.3j * smooth(3))
    if kind == "dots":
        sizes = rng.uniform(0.06, 0.12, rng.integers(3, 9)).clip(1 / width)
        return np.max([rng.uniform(0.25, 1) * (radius(somewhere(0.4)) < size) for size in sizes], axis=0)
    if kind == "curved":
        return x * np.exp(4j * rng.uniform(1, 5) * radius() ** 2)
    if kind == "facets":
        normals = rng.standard_normal((dimensions, 5))
        return box & (places @ (normals / np.linalg.norm(normals, axis=0)) < 0.3 * width).all(axis=-1)
    if kind == "ellipse":
        return np.sqrt((1 - np.sum((places / width / rng.uniform(0.3, 0.5, dimensions)) ** 2, -1)).clip(0))
    if kind == "shell":
        return x * np.where(rough < rng.uniform(0.2, 0.35), rng.uniform(0, 0.5), 1)
    if kind == "domains":
        return x * np.exp(1j * rng.uniform(1, np.pi) * (smooth(width / 6) > 0))
    if kind == "vortex":
        return x * np.exp(1j * np.angle((places - somewhere(0.2))[..., :2] @ [1, 1j]))
    return x


def simulate(
    kind: str,
    seed: int,
    side: int,
    width: float,
    photons: float,
    *,
    beamstop: float = 0,
    off: Any = 0,
    dimensions: int = 2,
    fine: int = 1,
    blur: float = 0,
    background: float = 0,
) -> tuple[Any, Any]:
    """Centred counts, with NaN behind the beamstop, and the object as far as the detector reaches. Photons
    are those of a mean pixel, and the background is a share of them."""
    rng, shape = np.random.default_rng(seed), (side * fine,) * dimensions
    places = (np.moveaxis(np.indices(shape), 0, -1) - side * fine // 2) / fine
    x = specimen(kind, rng, places, width, fine) * np.exp(2j * np.pi * np.sum(off * places, -1) / side)
    edge = side * fine // 2 - side // 2
    field = np.fft.fftshift(np.fft.fftn(x))[(slice(edge, edge + side),) * dimensions]
    light = gaussian_filter(abs(field) ** 2, blur, mode="wrap")
    counts = rng.poisson(photons * (light / light.mean() + background)).astype(float)
    counts[np.linalg.norm(np.indices(counts.shape) - side // 2, axis=0) < beamstop] = np.nan
    return counts, np.fft.ifftn(np.fft.ifftshift(field))


def solve(counts: Any, **settings: Any) -> phaseless.Result:
    A = OversampledFourier(counts.shape, counts.shape, centered=True)
    settings = {"seed": 0, "threads": 1, "mask": ~np.isnan(counts)} | settings
    return phaseless.solve(A, counts, intensity=True, prior="compact", **settings)


def drawn(seed: int, dimensions: int) -> tuple[Any, Any]:
    rng, group = np.random.default_rng([seed, 1]), GROUPS[seed % len(GROUPS)]
    side = int(rng.choice([32, 40, 48, 64] if dimensions == 2 else [20, 24]))
    share = rng.uniform(0.55, 1) if group == "undersampled" else rng.uniform(0.25, 0.48)
    speckles = rng.uniform(0.9, 2.2) if group == "without its centre" else rng.uniform(-0.9, 0.9)
    flaws = {
        "beamstop": speckles / share,
        "off": rng.uniform(-1.5, 1.5, dimensions) * rng.integers(2),
        "fine": int(rng.integers(1, 3)),
        "blur": rng.uniform(0.3, 0.6) * (rng.random() < 0.25),
        "background": 10 ** rng.uniform(-3, -1.5) * (rng.random() < 0.15),
    }
    kind, photons = KINDS[seed % len(KINDS)], 10 ** rng.uniform(0.7, 4)
    return simulate(kind, seed, side, share * side, photons, dimensions=dimensions, **flaws)


def trial(seed: int, dimensions: int) -> tuple[float, bool, float]:
    counts, x = drawn(seed, dimensions)
    result = solve(counts, seed=seed)
    return aligned(result.x, x)[1], result.success, result.error


def verdicts(quick: bool) -> Table:
    table = Table("Verdicts: an error above 0.3 is wrong, and one below 0.2 is good")
    for dimensions, count in ((2, 10), (3, 5)) if quick else ((2, 120), (3, 20)):
        seeds = range(FIRST_SEED, FIRST_SEED + count)
        found = np.array(Parallel(n_jobs=-1)(delayed(trial)(seed, dimensions) for seed in seeds))
        for group in dict.fromkeys(GROUPS):
            error, success, bar = found[[GROUPS[seed % len(GROUPS)] == group for seed in seeds]].T
            won, good = success > 0, error < 0.2
            counts = {
                "successes": won,
                "of them wrong": won & (error > 0.3),
                "within 2 bars": won & (error <= 2 * bar),
                "good answers": good,
                "of them successes": good & won,
            }
            row = {"dimensions": dimensions, "pattern": group, "trials": len(error)}
            row |= {name: int(each.sum()) for name, each in counts.items()}
            table.rows.append(row | {"worst success": float(error[won].max(initial=0))})
    return table


def _own_step(counts: Any) -> float:
    """The CPU time of a start's first 30 rounds, with all of their work, for each pass."""
    times: list[float] = []
    history = solve(counts, max_iter=31, callback=lambda _: times.append(time.process_time())).history
    return float((times[-1] - times[0]) / np.ptp(history["passes"]))


def _bare_step(counts: Any, x: Any) -> float:
    y, support = np.fft.ifftshift(counts).astype(np.float32) ** 0.5, abs(x) > 0.5
    x, began = x.astype(np.complex64), time.process_time()
    for _ in range(steps := 2**24 // x.size):
        u = scipy.fft.fftn(x, norm="ortho")
        u *= y / np.maximum(abs(u), 1e-20)
        p = scipy.fft.ifftn(u, norm="ortho", overwrite_x=True)
        x = np.where(support, p, x - 0.9 * p)
    return (time.process_time() - began) / steps


def _step_on_scipy(counts: Any) -> float:
    with mock.patch("phaseless._maps.far_field.has_fast_transform", return_value=False):
        return _own_step(counts)


def speed(quick: bool) -> Table:
    table = Table("Milliseconds a step on one thread. A bare step on SciPy does no work on the support")
    for side, dimensions in ((256, 2),) if quick else ((256, 2), (512, 2), (64, 3)):
        counts, x = simulate("even", 0, side, side / 3, 1e3, dimensions=dimensions)
        times = [(_own_step(counts), _step_on_scipy(counts), _bare_step(counts, x)) for _ in range(3)]
        row = zip(("a start", "the same on SciPy's FFT", "a bare step"), np.min(times, axis=0), strict=True)
        table.rows.append({"pattern": str(counts.shape)} | {name: 1e3 * each for name, each in row})
    return table


def run(quick: bool) -> Iterator[Table]:
    yield speed(quick)
    yield verdicts(quick)
