"""Scans with an unknown probe or pupil: simulations, a real scan beside cdtools, and two microscopes.

The real scans are in the folder PHASELESS_DATA; the pages on both kinds of ptychography describe them.
"""

import importlib.util
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import phaseless
from phaseless.operators import FourierPtychography, Ptychography

from . import cdtools_scan, error_bars, scans
from .table import Table


def _solve(frames: np.ndarray, positions: np.ndarray, **settings: Any) -> tuple[phaseless.Result, float]:
    return _scored(Ptychography.blind(frames.shape[1:], positions, centered=True), frames, **settings)


def _scored(A: Any, frames: np.ndarray, **settings: Any) -> tuple[phaseless.Result, float]:
    held = scans.held_out(len(frames))
    began = time.process_time()
    result = phaseless.solve(A, frames, intensity=True, mask=~held[:, None, None], seed=0, **settings)
    result = replace(result, seconds=time.process_time() - began)
    return result, scans.score(
        result.predict(A)[held], frames[held], offset=isinstance(A, FourierPtychography)
    )


def _simulations(trials: int) -> Table:
    table = Table(f"{trials} simulated scans a row, of varied size, defocus, aperture and step")
    for photons, shuffled in [*((each, False) for each in (0.1, 1, 10, 1000)), (10, True), (1000, True)]:
        ratios, errors = [], []
        for trial in range(trials):
            rng = np.random.default_rng([trial, int(10 * photons)])
            side, width = int(rng.choice([24, 32, 48])), rng.choice([0, -0.3, 0.4, -0.5, 0.6])
            aperture = rng.uniform(0.12, 0.3)
            step = rng.uniform(0.15, 0.3) * max(abs(width) * side, 1.2 / aperture)
            scan = scans.ptychography(
                100 + trial, side, 11, photons, width=width, aperture=aperture, step=step
            )
            result, score = _solve(
                scan.frames, rng.permutation(scan.positions) if shuffled else scan.positions, threads=1
            )
            ratios.append(score / scans.mean_pattern_score(scan.frames, scans.held_out(len(scan.frames))))
            if result.success:
                margin = 2 + side // 32
                errors.append(scans.image_error(result.x[margin:, margin:], scan.x, side // 2))
        table.rows.append(
            {
                "photons a pixel": photons,
                "positions": "shuffled" if shuffled else "right",
                "successes": len(errors),
                "their worst error": max(errors, default=None),
                "score over the mean pattern's, median": float(np.median(ratios)),
                "worst": f"{max(ratios):.4f}",
            }
        )
    return table


def _first_reached(
    frames: np.ndarray, positions: np.ndarray, goal: float, most: int, **settings: Any
) -> tuple[phaseless.Result, float] | None:
    """The shortest solve, in steps of 4 updates, that scores this well."""
    for updates in range(8, most + 4, 4):
        result, score = _solve(frames, positions, max_iter=updates, **settings)
        if score <= goal:
            return result, score
    return None


def _two_ffts(frames: np.ndarray) -> float:
    """The CPU seconds that SciPy takes to transform all frames there and back, in single precision."""
    from scipy.fft import fft2, ifft2

    waves, seconds = frames.astype(np.complex64), []
    for _ in range(5):
        began = time.process_time()
        ifft2(fft2(waves))
        seconds.append(time.process_time() - began)
    return float(np.median(seconds))


def _star(path: Path, quick: bool) -> Table:
    with np.load(path) as star:
        frames, positions = star["frames"], star["positions"]
    if quick:
        central = np.sort(np.argsort(np.hypot(*(positions - positions.mean(axis=0)).T))[:200])
        frames, positions = frames[central, 24:104, 24:104], positions[central] * 80 / 128
    table = Table(f"star, {len(frames)} frames of {frames.shape[1]} x {frames.shape[2]}, on one thread")
    ffts = _two_ffts(frames)

    def add(
        name: str, score: float, seconds: float | None, passes: float | None, status: str | None = None
    ) -> None:
        table.rows.append(
            {
                "solver": name,
                "score": f"{score:.4f}",
                "CPU seconds": seconds,
                "over SciPy's two FFTs": seconds and seconds / ffts,
                "passes": passes,
                "status": status,
            }
        )

    add("the mean pattern", scans.mean_pattern_score(frames, scans.held_out(len(frames))), None, None)
    whole, score = _solve(frames, positions, threads=1)
    add("phaseless", score, whole.seconds, whole.passes, whole.status)
    if importlib.util.find_spec("cdtools"):
        import torch

        torch.set_num_threads(1)
        epochs = list(cdtools_scan.epochs(frames, positions, scans.held_out(len(frames))))
        for count in (25, 100):
            add(f"cdtools, {count} epochs", *epochs[count - 1][::2], count)
        if early := _first_reached(frames, positions, epochs[24][0], whole.iterations, threads=1):
            add("phaseless, cut short at the score of 25 epochs", early[1], early[0].seconds, early[0].passes)
    return table


def _microscopes(folder: Path) -> Table:
    table = Table("Fourier ptychography, on one thread")
    for name, read in ("blood", scans.blood), ("target", scans.target):
        if (folder / name).exists():
            result, score = _scored(*read(folder / name), threads=1)
            figures = {"status": result.status, "passes": result.passes, "CPU seconds": result.seconds}
            table.rows.append({"scan": name, "score": f"{score:.4f}", **figures})
    return table


def run(quick: bool) -> Iterator[Table]:
    yield _simulations(2 if quick else 6)
    yield from error_bars.run(quick)
    folder = Path(os.environ.get("PHASELESS_DATA", "."))
    if not quick and (microscopes := _microscopes(folder)).rows:
        yield microscopes
    star = folder / "star" / "star.npz"
    yield _star(star, quick) if star.exists() else Table(f"star: skipped, as there is no {star}")
