"""The record of `result.error` where the instrument is fitted, on seeds that set no threshold."""

from collections.abc import Callable, Iterator

import numpy as np

import phaseless
from phaseless.operators import FourierPtychography, Ptychography

from . import scans
from .table import Table

_FIRST_SEED = 7000
Trial = tuple[phaseless.Result, float]  # and its true error


def _solve(A: object, scan: scans.Scan) -> phaseless.Result:
    return phaseless.solve(A, scan.frames, intensity=True, seed=0, threads=1)


def _blind_scan(seed: int, rng: np.random.Generator) -> Trial:
    side, grid, photons = int(rng.choice([16, 24, 32])), int(rng.integers(7, 11)), 10 ** rng.uniform(1, 3.5)
    width, aperture = rng.choice([-0.5, 0.4, 0.6]), rng.uniform(0.18, 0.3)
    step = rng.uniform(0.2, 0.3) * abs(width) * side
    scan = scans.ptychography(seed, side, grid, photons, width=width, aperture=aperture, step=step)
    result, margin = (
        _solve(Ptychography.blind((side, side), scan.positions, centered=True), scan),
        2 + side // 32,
    )
    return result, scans.image_error(result.x[margin:, margin:], scan.x, side // 2)


def _microscope(seed: int, rng: np.random.Generator) -> Trial:
    side, photons = int(rng.choice([16, 24, 32])), 10 ** rng.uniform(1.5, 3.5)
    pitch, defocus = rng.uniform(0.045, 0.06), rng.uniform(-3, 3)
    scan = scans.fourier_ptychography(seed, side, 5, photons, pitch=pitch, defocus=defocus)
    result = _solve(FourierPtychography((side, side), scan.positions, **scans.MICROSCOPE), scan)
    return result, scans.error_in_band(result.x, scan)


def _row(name: str, trial: Callable[[int, np.random.Generator], Trial], trials: int) -> dict[str, object]:
    seeds = range(_FIRST_SEED, _FIRST_SEED + trials)
    found = [each for seed in seeds if (each := trial(seed, np.random.default_rng([seed, 1])))[0].success]
    ratios = np.array([result.error / error for result, error in found])
    return {
        "instrument": name,
        "successes": len(found),
        "bars within a factor of 2": int(np.count_nonzero(abs(np.log2(ratios)) <= 1)),
        "bar over error: least, median, most": ", ".join(
            f"{each:.2f}" for each in (np.quantile(ratios, [0, 0.5, 1]) if found else [])
        ),
        "false gains": sum(result.model.gain is not None for result, _ in found),
        "false backgrounds": sum(result.model.background is not None for result, _ in found),
    }


def run(quick: bool) -> Iterator[Table]:
    trials = 2 if quick else 30
    table = Table(f"Error bars of {trials} simulations a row, of varied size and dose")
    table.rows += [_row("blind scan", _blind_scan, trials), _row("microscope", _microscope, trials)]
    yield table
