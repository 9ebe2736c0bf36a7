"""The laboratory scans in PHASELESS_DATA, as they are and with their positions or LEDs shuffled."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import phaseless
from phaseless.operators import FourierPtychography, Ptychography

from . import scans
from .table import Table


class Experiment(NamedTuple):
    operator: Callable[[np.ndarray], Any]  # for these places
    places: np.ndarray  # positions or LEDs
    frames: np.ndarray
    good: Any = True


def star(folder: Path) -> Experiment:
    with np.load(folder / "star" / "star.npz") as stored:
        return Experiment(
            partial(Ptychography.blind, (128, 128), centered=True), *map(stored.get, ("positions", "frames"))
        )


def nearfield(folder: Path) -> Experiment:
    scan = phaseless.scans.read(next((folder / "nearfield").glob("*.cxi")), focus_distance=3.65e-3)
    blind = partial(Ptychography.blind, scan.frames.shape[1:], transfer=scan.transfer)
    return Experiment(blind, scan.positions, scan.frames, True if scan.mask is None else scan.mask)


def electrons(folder: Path, binning: int = 1) -> Experiment:
    side = 256 // binning
    with np.load(folder / "electrons" / "electrons.npz") as stored:
        frames = stored["frames"].reshape(-1, side, binning, side, binning).sum(axis=(2, 4), dtype=np.uint16)
    positions = 6.72 * np.indices((24, 24)).reshape(2, -1).T
    return Experiment(partial(Ptychography.blind, (side, side), centered=True), positions, frames)


def _microscope(name: str, wavelength: float, pixel: float, folder: Path) -> Experiment:
    A, frames = getattr(scans, name)(folder / name)
    return Experiment(
        lambda leds: FourierPtychography((128, 128), leds, wavelength, pixel, 0.1), A._nominal, frames
    )


EXPERIMENTS: dict[str, Callable[[Path], Experiment]] = {
    "star": star,
    "nearfield": nearfield,
    "electrons": electrons,
    "electrons, binned 2 times": partial(electrons, binning=2),
    "blood": partial(_microscope, "blood", 0.532, 1.845),
    "target": partial(_microscope, "target", 0.523, 1.0),
}


def solved(lab: Experiment, seed: int = 0, shuffled: bool = False) -> tuple[phaseless.Result, float]:
    """And its score on every tenth frame, which is masked."""
    A = lab.operator(np.random.default_rng(seed).permutation(lab.places) if shuffled else lab.places)
    held = scans.held_out(len(lab.frames))
    mask = ~held[:, None, None] & lab.good
    result = phaseless.solve(A, lab.frames, intensity=True, mask=mask, seed=seed, threads=1)
    predicted, measured = (each[held] * lab.good for each in (result.predict(A), lab.frames))
    return result, scans.score(predicted, measured, offset=isinstance(A, FourierPtychography))


def run(quick: bool) -> Iterator[Table]:
    folder, seeds = Path(os.environ.get("PHASELESS_DATA", ".")), range(1 if quick else 10)
    for name, read in EXPERIMENTS.items():
        if not (folder / name.partition(",")[0]).exists():
            yield Table(f"{name}: skipped, as it is not in {folder}")
            continue
        result, score = solved(lab := read(folder))
        false = sum(solved(lab, seed, shuffled=True)[0].success for seed in seeds)
        row = {"status": result.status, "score": f"{score:.4f}", "passes": result.passes}
        yield Table(name, [row | {f"successes in {len(seeds)} shuffles": false}])
