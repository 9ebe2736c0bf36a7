"""The resolution of a scan, by the Fourier ring correlation of two halves that are solved apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backends.frames_scipy import coverage
from .._base.arrays import Array, energy, phase, ratio
from .._base.ranks import Ranks
from .._engine.solve import solve
from .._maps import split_off_ranks
from .._model.neighbours import alternating
from .._result import Result
from ..operators import FourierPtychography
from ..operators._scanned import Scanned
from .jobs import checkpoints_for

_LIT = 0.2  # of the light that a typical scanned point gets
_TAPER = 0.5  # of a side
_MOST_WEIGHT = 3.0  # of one frequency, in medians of its ring


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """What `ring_correlation` returns.

    Attributes:
        frequency: Of each ring, in cycles per pixel of x.
        correlation: Of the two halves in that ring; 0 where it holds only what spills from coarser ones.
        threshold: Where a ring holds half a bit of information.
        resolution: The finest period above the threshold, in pixels of x. 2 at best, and inf if there is
            none, or if a half is no success.
        halves: The two results.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> probe, positions = np.exp(2j * np.pi * rng.random((16, 16))), rng.integers(17, size=(80, 2))
        >>> scan = phaseless.operators.Ptychography(probe, positions, (32, 32))
        >>> y = abs(scan.forward(np.exp(1j * rng.random((32, 32)))))
        >>> rings = phaseless.scans.ring_correlation(scan, y, seed=0)
        >>> [half.success for half in rings.halves]
        [True, True]
    """

    frequency: Array
    correlation: Array
    threshold: Array
    resolution: float
    halves: tuple[Result, Result]


def _known_light(operator: Scanned, ranks: Ranks) -> Array:
    """Where a known probe lights x well. A microscope lights all of it."""
    if operator._acts_on_spectrum:
        return np.ones(operator.input_shape, bool)
    light = ranks.sum(coverage(operator._optics(), np.arange(operator._frames), np.dtype(float)))
    return light > _LIT * ratio(np.sum(light**2), light.sum())


def _common_view(halves: tuple[Result, Result], lit: Array | None) -> list[Array]:
    """A rectangle within the light. The edge of that is the same in both, and would correlate."""
    shared = tuple(map(slice, np.minimum(*(each.x.shape for each in halves))))
    one, other = ((lit if each.model.lit is None else each.model.lit)[shared] for each in halves)  # type: ignore[index]
    both, ends = one & other, np.array([[0, shared[0].stop], [0, shared[1].stop]])
    while True:
        part = both[view := tuple(slice(*each) for each in ends)]
        shares = [part[0].mean(), part[-1].mean(), part[:, 0].mean(), part[:, -1].mean()]
        if min(shares) >= min(part.mean(), 0.99) or min(part.shape) <= 4:
            return [each.x[view] for each in halves]
        worst = np.argmin(shares)
        ends.flat[worst] += 1 - 2 * (worst % 2)


def correlate(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Frequency, correlation and threshold by ring, once the images' shift and phase are taken out."""
    from scipy.ndimage import median
    from scipy.optimize import minimize
    from scipy.signal.windows import tukey

    taper = np.outer(*(tukey(side + 2, _TAPER)[1:-1] for side in first.shape))
    a, b = (np.fft.fft2((image - np.average(image, weights=taper)) * taper) for image in (first, second))
    down, across = (np.fft.fftfreq(side) for side in a.shape)
    radius, rings = np.hypot(down[:, None], across), max(min(*a.shape, 128) // 2, 2)
    ring = np.round(radius * 2 * rings).astype(int)

    def totals(values: Array) -> Array:
        return np.bincount(ring.ravel(), values.ravel(), rings + 1)[1 : rings + 1]

    # Both halves have the pattern of the raster, which lies in a few frequencies. So no few may decide.
    power = energy(a) + energy(b)
    typical = median(power, ring, np.arange(ring.max() + 1))[ring]
    a, b = (each * np.sqrt(np.minimum(ratio(_MOST_WEIGHT * typical, power), 1)) for each in (a, b))
    cross = a * b.conj()
    sharp = ratio(cross * radius, abs(cross * radius).sum())

    def ramps(shift: Array) -> list[Array]:
        return [np.exp(2j * np.pi * f * by) for f, by in zip((down, across), shift, strict=True)]

    row, column = np.unravel_index(np.argmax(abs(np.fft.ifft2(sharp))), a.shape)
    start = np.array([down[row], across[column]]) * a.shape
    shift = minimize(lambda s: -abs(ramps(s)[0] @ sharp @ ramps(s)[1]), start).x
    cross *= np.outer(*ramps(shift))
    shared, counts = totals((cross / phase(np.sum(cross * radius))).real), np.maximum(totals(ring * 0 + 1), 1)
    correlation = ratio(shared, np.sqrt(totals(energy(a)) * totals(energy(b))))
    # The taper ties neighbouring frequencies together, and spills coarse detail into finer rings.
    root = np.sqrt(np.maximum(counts * np.mean(taper**2) ** 2 / np.mean(taper**4), 1))
    correlation[shared / counts < _spilled(shared / counts, min(a.shape))] = 0
    return (
        np.arange(1, rings + 1) / (2 * rings),
        correlation,
        (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root),
    )


def _spilled(power: Array, side: int) -> Array:
    """A bound of what the taper carries into each ring from those within it. The first cannot tell."""
    from scipy.signal.windows import tukey

    spread = energy(np.fft.fft(tukey(side + 2, _TAPER)[1:-1], 8 * side))
    apart = np.fft.fftfreq(8 * side) * 2 * len(power) - np.arange(len(power))[:, None]
    shares = np.maximum(1 - abs(apart), 0) @ spread
    shares = np.append(0, shares[1:] / shares[0])
    return np.convolve(np.maximum(power, 0), shares)[: len(power)] * (np.arange(len(power)) >= 3)


def finest_period(frequency: Array, correlation: Array, threshold: Array, cutoff: float = np.inf) -> float:
    """The first rings have too few pixels to tell, and a dip in one ring is chance."""
    above = (correlation > threshold) & (frequency <= cutoff)
    ends = ~above & ~np.append(above[1:], False) & (np.cumsum(above) > 0)
    good = frequency[above & (np.cumsum(ends) == 0)] if above[: max(len(above) // 4, 3)].any() else []
    return float(1 / good[-1]) if len(good) > 1 else np.inf


def ring_correlation(
    A: Any, y: ArrayLike, *, mask: ArrayLike | None = None, **settings: Any
) -> RingCorrelation:
    """The resolution of a scan: solves every other frame, and then the rest, each from nothing.

    Each half has half the overlap, so the figure errs on the coarse side.

    Args:
        A: The scan's operator.
        y: Its frames.
        mask: True for good measurements.
        **settings: They go to `solve`.

    Returns:
        A `RingCorrelation`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> probe, positions = np.exp(2j * np.pi * rng.random((16, 16))), rng.integers(17, size=(80, 2))
        >>> scan = phaseless.operators.Ptychography(probe, positions, (32, 32))
        >>> y = abs(scan.forward(np.exp(1j * rng.random((32, 32)))))
        >>> phaseless.scans.ring_correlation(scan, y, seed=0).resolution < 3
        True
    """
    local, ranks = split_off_ranks(A)
    if not isinstance(local, Scanned):
        raise TypeError(
            f"A is of type {type(local).__name__}; it must be Ptychography or FourierPtychography"
        )
    if settings.get("init") is not None:
        raise ValueError("init would make the two halves agree; leave it out")
    first = int(ranks.collect(len(local._nominal))[: ranks.rank].sum())
    side = alternating(ranks.join(local._nominal.T).T)[first : first + len(local._nominal), None, None]
    with checkpoints_for(settings.pop("checkpoint", None), "half", ranks) as checkpoint:
        one, other = (
            solve(A, y, mask=half if mask is None else half & mask, checkpoint=checkpoint(k), **settings)
            for k, half in enumerate((side, ~side))
        )
    unlit = one.model.lit is None or other.model.lit is None
    curves = correlate(*_common_view((one, other), _known_light(local, ranks) if unlit else None))
    cutoff = np.inf
    if isinstance(local, FourierPtychography):  # the synthetic aperture
        steepest = ranks.collect(np.hypot(*local._nominal.T).max()).max()
        cutoff = (steepest * local._cycles_per_sine + local._cutoff) * local._frame_shape[0] / len(one.x)
    period = finest_period(*curves, cutoff) if one.success and other.success else np.inf
    return RingCorrelation(*curves, period, (one, other))
