"""What a scan's object can trade with its instrument, once the probe is fitted, with no change of any frame.

A slope in the logarithm of its modulus is a beam that drifts during the scan. A quadratic phase is a pattern
that slides over the detector as the probe moves: descan. Only the look of x tells which is likelier.
"""

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio
from .._maps.scan import ScanMap
from .._model.problem import Problem
from .parts import scan_of, with_instrument
from .phases import fit_phase, plane_terms

_LIT = 0.1  # of the light that a typical scanned point gets
_WELL_LIT = 0.35  # further out, x is still much as it started


def lit_part(scan: ScanMap, share: float = _LIT) -> Array:
    light = scan.coverage
    return np.asarray(light > share * ratio(np.sum(light**2, dtype=float), light.sum(dtype=float)))


def _coarse(x: Array, lit: Array) -> tuple[Array, Array, Array]:
    """x where it is lit, its weights, and its coordinates in the former pixels."""
    from scipy.ndimage import gaussian_filter

    box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(lit))
    step = max(min(lit[box].shape) // 48, 1)
    coarse = gaussian_filter(x[box], step - 1)[::step, ::step]
    return coarse, lit[box][::step, ::step].astype(float), step * plane_terms(coarse.shape)


def _smoothed(image: Array, weights: Array) -> Array:
    from scipy.ndimage import gaussian_filter

    above, below = (gaussian_filter(each, min(image.shape) / 16) for each in (image * weights, weights))
    return np.asarray(above / np.maximum(below, 1e-9))


def _terms(places: Array) -> Array:
    u, v = places
    return np.array([np.ones(u.shape), u, v, u * u / 2, u * v, v * v / 2])


def _fitted(values: Array, terms: Array, weights: Array) -> tuple[Array, float]:
    """The coefficients, and the variance that is left."""
    roots = np.sqrt(weights.ravel() / weights.sum())
    columns, wanted = (terms.reshape(len(terms), -1) * roots).T, values.ravel() * roots
    found = np.linalg.lstsq(columns, wanted)[0]
    return found, float(np.sum((wanted - columns @ found) ** 2))


def _trend(values: Array, places: Array, weights: Array) -> tuple[Array, float]:
    """A plane's slope, and the variance that one would have by chance: as much as the quadratic terms."""
    (plane, rough), (_, left) = (_fitted(values, _terms(places)[:count], weights) for count in (3, 6))
    return plane[1:], 2 * max((rough - left) / 3, rough / weights.sum())


def _log_modulus(scan: ScanMap, z: Array) -> tuple[Array, Array, Array]:
    modulus, weights, places = _coarse(abs(z).reshape(scan.input_shape), lit_part(scan, _WELL_LIT))
    return np.log(modulus + 0.05 * modulus.mean()), places, weights


def _linear_gain(problem: Problem) -> Array:
    """As a factor on the light, before the detector."""
    assert problem.model.gain is not None
    return problem.model.gain ** (1 / problem.model.gamma)


def _trend_of_gains(scan: ScanMap, gain: Array) -> tuple[Array, float]:
    seen = scan.visited
    return _trend(np.log(gain[seen]) / 2, scan.instrument.positions[seen].T, np.ones(len(seen)))


def _shared(scan: ScanMap, z: Array, gain: Array) -> tuple[Array, float]:
    """The slope that the gains are likely to have, and the error that this guess may leave in x."""
    (own, chance), (of_x, others) = _trend_of_gains(scan, gain), _trend(*_log_modulus(scan, z))
    # What neither would have by chance is likelier a drift than a wedge.
    drift = max(np.var(scan.instrument.positions @ (own + of_x)) - 3 * (chance + others), 0)
    share = (chance + 3 * drift) / (chance + 3 * drift + others or 1)
    return share * (own + of_x), float(share * others + drift / 4) ** 0.5


def levelled(problem: Problem, z: Array, wholly: bool) -> tuple[Problem, Array]:
    """The slope goes to the gains and to x as far as each varies otherwise, or `wholly` to x."""
    scan, gain = scan_of(problem), _linear_gain(problem)
    instrument = scan.instrument
    slope = _trend_of_gains(scan, gain)[0] - (0 if wholly else _shared(scan, z, gain)[0])
    places = (
        instrument.positions + np.array(instrument.frame_shape) // 2 - np.array(scan.input_shape) // 2
    ).T
    on_x, on_probe = (
        np.exp(np.tensordot(slope, plane_terms(each), 1))
        for each in (scan.input_shape, instrument.frame_shape)
    )
    problem = with_instrument(problem, probe=instrument.probe / on_probe.astype(scan.real))
    return problem.with_model(
        gain=(gain * np.exp(-2 * slope @ places)) ** problem.model.gamma
    ), z * on_x.astype(scan.real).ravel()


def _excess(size: float, others: float) -> float:
    """Over what a sample with so much other smooth variation may have of its own."""
    excess = float(max(size**2 - (thresholds.STANDS_OUT * others) ** 2, 0) ** 0.5)
    return excess if excess > thresholds.MATERIAL_TRADE else 0.0


def _drift(scan: ScanMap, z: Array) -> tuple[float, str] | None:
    values, places, weights = _log_modulus(scan, z)
    terms = _terms(places)
    plane = _fitted(values, terms[:3], weights)[0]
    size = _fitted(sloped := np.tensordot(plane, terms[:3], 1), terms[:1], weights)[1] ** 0.5
    others = _fitted(_smoothed(values - sloped, weights), terms[:1], weights)[1] ** 0.5
    if not (excess := _excess(size, 1.8 * others)):  # a sharp edge across the scan is no slope
        return None
    factor = np.exp(np.ptp(scan.instrument.positions @ plane[1:]))
    return excess, (
        f"The modulus of x changes by a factor of {factor:.2f} across the scan, as it would if the beam had "
        "drifted. Unless the sample is a wedge, divide the frames by the beam monitor's readings."
    )


def _descan(scan: ScanMap, z: Array) -> tuple[float, str] | None:
    x, weights, places = _coarse(z.reshape(scan.input_shape), lit_part(scan, _WELL_LIT))
    terms = _terms(places)
    found = fit_phase(x, terms[1:], weights)
    curved = np.tensordot(found, terms[1:], 1)
    rest = _smoothed(x * np.exp(-1j * curved), weights)
    size = _fitted(curved, terms[:3], weights)[1] ** 0.5
    others = _fitted(np.angle(rest * np.sum(rest * weights).conj()), terms[:1], weights)[1] ** 0.5
    if not (excess := _excess(size, others)):
        return None
    instrument = scan.instrument
    slides = instrument.positions @ found[[[2, 3], [3, 4]]] * instrument.frame_shape / (2 * np.pi)
    return (1 - np.exp(-(excess**2))) ** 0.5, (
        f"x has a curved phase of {size:.2g} radians (rms), as it would if the pattern slid over the "
        f"detector by {np.ptp(slides, axis=0).max():.2g} pixels during the scan (descan). A scan without "
        "the sample shows that: then shift the frames back. If the sample is such a lens, give the probe."
    )


def left_open(problem: Problem, z: Array) -> list[tuple[float, str]]:
    """The trades that stand out in x, each with its relative size and its words."""
    scan = scan_of(problem)
    if min(np.ptp(each) for each in np.nonzero(lit_part(scan, _WELL_LIT))) < 4:
        return []
    found = list(filter(None, [_drift(scan, z), None if scan.centered is None else _descan(scan, z)]))
    if problem.model.gain is not None:
        size = _shared(scan, z, _linear_gain(problem))[1]
        found.append(
            (size, "The gains' trend could be a wedge in x instead." * (size > thresholds.MATERIAL_TRADE))
        )
    return found
