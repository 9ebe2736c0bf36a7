"""Can `success` and `error` be trusted when the model is wrong? Default solves of the faulty instruments in
`laboratory`. Thresholds are set on the tuning half of the kinds of fault, and judged on the held-out half."""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

import phaseless
from phaseless.operators import CodedDiffraction, FourierPtychography, MultiPlane, Ptychography

from .laboratory import CONTROL, INSTRUMENTS, simulate, strength_of
from .laboratory.kinds import HALVES, KINDS
from .table import Table

_WRONG, _GOOD = 0.3, 0.1  # errors
_TERMS = ("background", "gain", "reference", "response", "blur", "gamma", "distances", "shifts")
Trial = dict[str, Any]


class Problem(NamedTuple):
    A: Any
    y: np.ndarray
    keywords: dict[str, Any]  # of `solve`
    error: Callable[[phaseless.Result], np.ndarray]  # for each signal
    variant: str


def operator(instrument: str, frame: tuple[int, ...], nominal: dict[str, Any]) -> Any:
    """The A that a user would give."""
    match instrument:
        case "matrices":
            return nominal["matrix"]
        case "masks":
            return CodedDiffraction(nominal["masks"], centered=True)
        case "planes":
            return MultiPlane.angular_spectrum(frame, **nominal)
        case "microscopes":
            return FourierPtychography(frame, **nominal)
    if "probe" not in nominal:
        return Ptychography.blind(frame, **nominal, centered=True)
    shape = np.ceil(nominal["positions"].max(axis=0)).astype(int) + frame
    return Ptychography(**nominal, shape=tuple(shape), centered=True)


def problem(kind: str, instrument: str, seed: int, size: float | None = None) -> Problem:
    """`size` is that of the fault, in the unit that `KINDS` gives; by default the seed draws it."""
    experiment = simulate(kind, instrument, seed, size)
    keywords = {"intensity": True, "seed": seed, "threads": 1, "field": experiment.nominal.get("field")}

    def error(result: phaseless.Result) -> np.ndarray:
        curved = result.model.illumination  # no data tell it from the sample's own phase
        return experiment.errors(result.x if curved is None else result.x * curved)

    A = operator(instrument, experiment.counts.shape[1:], experiment.nominal)
    return Problem(A, experiment.counts, keywords, error, experiment.variant)


def trial(kind: str, instrument: str, seed: int) -> Trial:
    A, y, keywords, error, variant = problem(kind, instrument, seed)
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        result = phaseless.solve(A, y, **keywords)
        seconds = time.process_time() - start
    terms = [name for name in _TERMS if getattr(result.model, name, None) is not None]
    return {
        "kind": kind,
        "instrument": instrument,
        "variant": variant,
        "seed": seed,
        "strength": strength_of(kind, instrument, seed),
        "failed": [name for name, passed in result.checks.items() if False in np.ravel(passed).tolist()],
        "error": error(result),
        "bar": np.ravel(result.error),
        **{name: np.ravel(getattr(result, name)) for name in ("status", "success", "misfit")},
        "terms": terms + ["outliers"] * (result.outliers is not None),
        "passes": result.passes,
        "seconds": seconds,
    }


def trials(
    kinds: Collection[str], instruments: Collection[str], seeds: range, processes: int
) -> Iterator[Trial]:
    return Parallel(processes, return_as="generator")(
        delayed(trial)(kind, instrument, seed)
        for kind in kinds
        for instrument in instruments
        if kind == CONTROL or instrument in KINDS[kind].instruments
        for seed in seeds
    )


def _wrong(trial: Trial) -> np.ndarray:
    return trial["success"] & (trial["error"] > _WRONG)


def _outside(trial: Trial) -> np.ndarray:
    return trial["success"] & ~(trial["error"] <= 2 * trial["bar"])  # also where the bar is NaN


def _refused(trial: Trial) -> np.ndarray:
    return ~trial["success"] & (trial["error"] < _GOOD)


def line(trial: Trial) -> str:
    """Of many signals it gives the commonest status, the medians, and how many of them each mark is for."""
    kind, strength, bars = trial["kind"], trial["strength"], trial["bar"][np.isfinite(trial["bar"])]
    ((status, count),), many = Counter(trial["status"]).most_common(1), len(trial["status"]) > 1
    marks = {"WRONG": _wrong(trial), "OUTSIDE": _outside(trial), "REFUSED": _refused(trial)}
    return " ".join(
        [
            f"{kind:19} {trial['instrument']:11} {trial['variant']:11} seed {trial['seed']:<3}",
            f"strength {strength:.2f} ({KINDS[kind].size(strength) if kind in KINDS else 0:<6.2g})",
            f"{status + f' x{count}' * many:14} error {np.median(trial['error']):.3f}",
            f"bar {np.median(bars) if len(bars) else np.nan:5.3f} misfit {np.median(trial['misfit']):.3f}",
            f"{trial['passes']:5.0f} passes {trial['seconds']:4.1f} s",
            *(f"{name}={','.join(trial[name])}" for name in ("terms", "failed") if trial[name]),
            *(mark + f" x{which.sum()}" * many for mark, which in marks.items() if which.any()),
        ]
    )


def _tally(name: str, some: list[Trial]) -> dict[str, Any]:
    """A trial counts once, and its signals share that. One wrong signal makes it a wrong success."""

    def total(which: Callable[[Trial], np.ndarray]) -> float:
        return float(sum(which(each).mean() for each in some))

    successes, good = total(lambda each: each["success"]), total(lambda each: each["error"] < _GOOD)
    return {
        "trials of": name,
        "count": len(some),
        "successes": successes,
        f"with an error above {_WRONG}": sum(bool(_wrong(each).any()) for each in some),
        "within twice their bar": f"{1 - total(_outside) / successes:.0%}" if successes else None,
        f"answers under {_GOOD}": good,
        "that are successes": f"{1 - total(_refused) / good:.0%}" if good else None,
        "CPU seconds": sum(each["seconds"] for each in some),
    }


def tables(found: list[Trial]) -> Iterator[Table]:
    for title, kinds in {"No fault": [CONTROL], **{f"The {h} half": k for h, k in HALVES.items()}}.items():
        if some := [each for each in found if each["kind"] in kinds]:
            rows = [
                _tally(name, [each for each in some if each[key] == name])
                for key in (["kind"] if len(kinds) > 1 else []) + ["instrument"]
                for name in dict.fromkeys(each[key] for each in some)
            ]
            yield Table(f"{title}, on independently simulated instruments", [*rows, _tally("all", some)])


def run(quick: bool) -> Iterator[Table]:
    kinds = [CONTROL, *(HALVES["tuning"][:1] if quick else KINDS)]
    yield from tables(list(trials(kinds, INSTRUMENTS, range(1000, 1001 if quick else 1004), -1)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.wrong_models", description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="tuning", help="by default tuning; with controls")
    parser.add_argument("--kinds", nargs="+", choices=[CONTROL, *KINDS], help="these, in place of a half")
    parser.add_argument("--instruments", nargs="+", choices=INSTRUMENTS, default=INSTRUMENTS)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=4, help="how many; four take in every variant")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--lines", action="store_true", help="print each trial as it ends")
    given, found = parser.parse_args(), []
    kinds, seeds = (
        given.kinds or [CONTROL, *HALVES[given.half]],
        range(given.first, given.first + given.seeds),
    )
    for each in trials(kinds, given.instruments, seeds, given.processes):
        found.append(each)
        if given.lines:
            print(line(each), flush=True)
    print("", *tables(found), sep="\n")


if __name__ == "__main__":
    main()
