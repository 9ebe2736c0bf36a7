"""The sweep that opens a scan's fit, and the ranking of starts by it."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._backends.protocol import BY_BACKGROUND, MISFIT
from .._base.arrays import Array, Rng, ratio
from .._maps.detector import Detector, Tallies
from .._model.noise import AMPLITUDE_NOISE
from .._model.problem import Problem
from ..methods._base import Method, Runner, State
from .parts import scan_of, with_instrument
from .scan import ScanSetup, Start


@dataclass(eq=False)
class _Sweep(Method):
    """Each batch of frames moves the object, and the probe if asked, most of the way to its own fit."""

    batches: list[Array]
    step: float
    moves_probe: bool
    reached: Problem = field(init=False)
    name = "scan-sweep"

    def _init(self, problem: Problem, z: Array, rng: Rng) -> State:
        self.reached = problem
        return State(z=z, residual=np.ones(1))

    def _step(self, problem: Problem, state: State, rng: Rng) -> None:
        scan, loss, misfit = scan_of(problem), problem.loss(), 0.0
        instrument, signal = scan.instrument, scan.enter(state.z * problem.geometry.scale)[0]
        detector, stray = problem.detector, None
        if self.moves_probe and detector is not None and problem.model.noise is AMPLITUDE_NOISE:
            stray = detector.by_pixel
        part = scan
        for frames in self.batches:
            part = part.changed(instrument, frames)
            box = part.box()
            seen = np.ascontiguousarray(signal[box])
            if stray is not None:
                tallies = Tallies.zeros(scan.output_shape[0], scan.pixels)
                detector = replace(detector or Detector(), by_pixel=stray, tallies=tallies)
            sums, by_signal, by_probe, _ = part.gradients(loss, problem.data, seen[None], detector, box)
            misfit += sums[0, MISFIT]
            if self.moves_probe:
                light = part.on_probe(seen, box)
                change = by_probe * ratio(self.step, light + light.mean())
                instrument = replace(instrument, probe=instrument.probe - change)
            if stray is not None:
                # The slope by a background is half the share by which the amplitude is too large.
                excess = 2 * scan.ranks.sum(tallies.by_pixel[BY_BACKGROUND]) / len(frames)
                stray = stray * np.exp(-self.step * np.clip(excess, -0.5, 0.5)).astype(stray.dtype)
            light = part.on_signal(box)
            signal[box] -= by_signal[0] * ratio(self.step * (light > 0), 0.9 * light + 0.1 * light.max())
        self.reached = with_instrument(problem, instrument)
        if stray is not None:
            self.reached = self.reached.with_model(by_pixel=stray.astype(float))
        state.z, state.residual = (
            scan.leave(signal[None]) / problem.geometry.scale,
            np.sqrt(misfit / problem.good),
        )


def swept(
    runner: Runner, setup: ScanSetup, start: Start, step: float, moves_probe: bool
) -> tuple[Start, Array]:
    """After one sweep, and the residual met on the way."""
    batches = setup.batches(scan_of(start.problem).visited, runner.rng)
    sweep = _Sweep(batches, step * setup.sweep_step, moves_probe and "probe" in setup.names)
    outcome = runner.descend(sweep, *start, 1)
    return Start(sweep.reached, setup.project(outcome.z)), outcome.residual


def ranked(runner: Runner, setup: ScanSetup, starts: list[Start], frames: Array) -> list[Start]:
    """The best few, by sweeps over these frames. The positions are rotated only for a clear gain."""
    trials = [(start, Start(setup.visiting(start.problem, frames), start.z)) for start in starts]
    for number in range(3 if len(starts) > 1 else 0):
        reached, residuals = zip(
            *(swept(runner, setup, trial, 0.7, number > 0) for _, trial in trials), strict=True
        )
        handicaps = [1 if scan_of(start.problem).instrument.rotation is None else 1.02 for start, _ in trials]
        order = np.argsort(np.concatenate(residuals) * handicaps, kind="stable")
        trials = [(trials[k][0], reached[k]) for k in order[: max(len(order) // 3, 6)]]
    return [start for start, _ in trials]
