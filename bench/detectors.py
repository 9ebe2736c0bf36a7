"""With no options, how near does `solve` come to an oracle that is told what the detector did?"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import phaseless
from phaseless.operators import CodedDiffraction

from . import faults
from .problems import normal, phases
from .table import Table

N, RATIO = 64, 10
FIRST_SEED = 100_000  # thresholds are chosen on lower seeds, so that these trials test them
# What the detector does, the noise on the amplitudes, and what is measured.
CASES: dict[str, tuple[faults.Fault, float, str]] = {
    **{f"noise of {level:.0%}": (faults.plain, level, "one signal") for level in (0.01, 0.05, 0.1, 0.2)},
    **{
        f"{share:.0%} {kind} outliers{'' if noise else ', no noise'}": (
            faults.outliers(share, kind),
            noise,
            "one signal",
        )
        for share, noise in ((0.05, 0.05), (0.2, 0.05), (0.2, 0))
        for kind in ("large", "zero", "shuffled")
    },
    "a background of 30%": (faults.background(0.3), 0.05, "one signal"),
    "gains of 10% spread, 16 signals": (faults.gains(0.1), 0.02, "16 signals"),
    "gains of 10% spread, frames": (faults.gains(0.1), 0.02, "frames"),
    **{
        f"read noise of {share:.0%}": (faults.read_noise(share), 0, "one signal")
        for share in (0.01, 0.1, 0.3)
    },
    "10 photons": (faults.photons(10), 0, "one signal"),
    "a bad frame": (faults.bad_frame, 0.02, "frames"),
    "a stuck pixel": (faults.stuck_pixel, 0.02, "frames"),
}


def trial(case: str, seed: int) -> dict[str, Any]:
    (fault, noise, kind), rng = CASES[case], np.random.default_rng([seed, 3])
    field = ("complex", "real")[seed % 2]
    if kind == "frames":
        A, x = CodedDiffraction(phases(rng, (RATIO, 8, N // 8))), normal(rng, (8, N // 8), field)
    else:
        A, x = normal(rng, (RATIO * N, N), field), normal(rng, N if kind == "one signal" else (N, 16), field)
    data = fault(rng, abs(A.forward(x) if kind == "frames" else A @ x), noise)
    with warnings.catch_warnings(action="ignore"):
        result = phaseless.solve(A, data.y, field=field, intensity=data.intensity, seed=seed)
    axis = None if kind == "frames" else "auto"
    error, ideal = (phaseless.relative_error(z, x, axis=axis) for z in (result.x, faults.oracle(A, x, data)))
    model = result.model
    return {
        "error": np.mean(np.square(error)),
        "oracle": np.mean(np.square(ideal)),
        "success": np.mean(result.success),
        "exact": np.mean(np.less(error, 1e-6) & (result.status == "exact")),
        "changed": model.noise != "amplitude" or model.background is not None or model.gain is not None,
        "error bar": np.mean(abs(result.error / error - 1) <= 0.25),
        "passes": result.passes,
    }


def summary(case: str, trials: list[dict[str, Any]]) -> dict[str, Any]:
    mean = {name: float(np.mean([each[name] for each in trials])) for name in trials[0]}
    clean = mean["oracle"] < 1e-12
    return {
        "case": case,
        "rms error": None if clean else mean["error"] ** 0.5,
        "over the oracle's": None if clean else (mean["error"] / mean["oracle"]) ** 0.5,
        "exact, %": 100 * mean["exact"] if clean else None,
        "success, %": 100 * mean["success"],
        "model changed, %": 100 * mean["changed"],
        "error bar within 25%, %": None if clean else 100 * mean["error bar"],
        "passes": mean["passes"],
    }


def run(quick: bool) -> Iterator[Table]:
    table = Table(f"Detectors at n = {N}, m = {RATIO}n, real and complex in turn")
    with Parallel(n_jobs=-1) as parallel:
        for case, (fault, _, _) in CASES.items():
            seeds = range(FIRST_SEED, FIRST_SEED + (2 if quick else 400 if fault is faults.plain else 100))
            table.rows.append(summary(case, parallel(delayed(trial)(case, seed) for seed in seeds)))
    yield table
