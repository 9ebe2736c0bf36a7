"""Coded diffraction: a beam, a sample, a modulator, and a camera in the far field. Each cell of the modulator
radiates the mean of its field. The beam fills less than half the side, so a speckle covers a few pixels."""

import numpy as np

from . import camera, modulator, samples
from .experiment import Experiment
from .optics import NORMAL, Faults, Rng, axis, binned, centred, direction, edge, far_field, radii
from .truth import Truth

_SIDE, _MASKS, _BEAM = 32, 8, 6.0


def simulate(rng: Rng, faults: Faults, seed: int) -> Experiment:
    asked, shown = modulator.patterns(rng, _MASKS, _SIDE, False, faults)
    walk = np.outer(np.linspace(-0.5, 0.5, _MASKS), faults["beam-drift"] * direction(rng))
    beams = np.array([edge(radii(_SIDE, centre) - _BEAM, 4) for centre in walk])
    aims = faults["pointing"] * centred(rng.standard_normal((_MASKS, 2)))
    scale = _SIDE * (1 + faults["magnification"] * rng.choice([-1, 1]))
    share, spread = faults["second-polarisation"], faults["bandwidth"]
    cells, light, truths = np.arange(_SIDE) - _SIDE // 2, 0, []
    for power in [1 - share, share] if share else [1]:
        fields = beams * np.exp(samples.exponent(rng, _SIDE, 0.5))
        fields /= np.linalg.norm(fields)
        truths.append(Truth(binned(fields.mean(axis=0))))
        for colour, weight in NORMAL if spread else [(0, 1)]:
            angles = (axis(_SIDE) - aims[..., None]) / (scale * (1 + spread * colour))
            frames = [far_field(u, cells, *f) for u, f in zip(binned(fields * shown), angles, strict=True)]
            light += power * weight / (1 + spread * colour) ** 2 * np.array(frames)
    return Experiment("phase", camera.record(rng, light, faults, (200, 5000)), {"masks": asked}, [truths])
