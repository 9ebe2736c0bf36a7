"""Small scans and microscopes, for the tests of fitted instruments."""

import numpy as np

from bench import scans
from phaseless import solve
from phaseless.operators import FourierPtychography, Ptychography

TINY = {"side": 16, "grid": 6, "width": 0.5, "aperture": 0.25}
MARGIN = 2  # of the object that `blind` chooses for frames of under 32 pixels


def blind(scan, positions=None, **options):
    places = scan.positions if positions is None else positions
    options = {"centered": scan.transfer is None, "transfer": scan.transfer} | options
    return Ptychography.blind(scan.frames.shape[1:], places, **options)


def microscope(scan, leds=None, **options):
    leds = scan.positions if leds is None else leds
    return FourierPtychography(scan.frames.shape[1:], leds, **scans.MICROSCOPE, **options)


def solved(A, frames, **options):
    return solve(A, frames, **{"intensity": True, "seed": 0, "threads": 1} | options)


def object_error(result, scan):
    return scans.image_error(result.x[MARGIN:, MARGIN:], scan.x, len(scan.probe) // 2)


def periodic_slide(seed, side=16, photons=1000, radians=1.0, curved=0.0):
    """In focus, and just as the operator has it: x is periodic, and holds no frequency that is not seen.
    The light is `curved` by so many radians at the corners."""
    rng, leds = np.random.default_rng(seed), 0.055 * (np.indices((5, 5)).reshape(2, -1).T - 2)
    A = FourierPtychography((side, side), leds, **scans.MICROSCOPE)
    squares = np.sum((np.indices(A.input_shape) / A.input_shape[0] - 0.5) ** 2, axis=0)
    x = scans.specimen(rng, A.input_shape, radians) * np.exp(2j * curved * squares)
    x = scans.in_band(x, leds, side)
    light = abs(A.forward(x)) ** 2
    return scans.Scan(
        light if photons is None else rng.poisson(light * photons / light.mean()), leds, x, None
    )
