"""The resolution of a scan, by the Fourier ring correlation of two halves that are solved apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, ratio
from .._engine.solve import solve
from .._maps import split_off_ranks
from .._model.neighbours import alternating
from .._result import Result
from ..operators._scanned import Scanned
from .jobs import checkpoints_for


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """What `ring_correlation` returns.

    Attributes:
        frequency: Of each ring, in cycles per pixel of x.
        correlation: Of the two halves in that ring.
        threshold: Where a ring holds half a bit of information.
        resolution: The finest period above the threshold, in pixels of x. 2 at best, and inf if there is
            none.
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


def _common_view(first: Result, second: Result) -> list[Array]:
    """The rows and columns that are lit nearly all along, tapered to 0."""
    from scipy.signal.windows import tukey

    shared = tuple(map(slice, np.minimum(first.x.shape, second.x.shape)))
    lit = np.ones(first.x[shared].shape, bool)
    for each in (first, second):
        lit &= True if each.model.lit is None else each.model.lit[shared]
    view = np.ix_(*(counts >= 0.8 * counts.max() for counts in (lit.sum(axis=1), lit.sum(axis=0))))
    taper = np.outer(*(tukey(each.size, 0.5) for each in view)) * lit[view]
    images = [each.x[shared][view] for each in (first, second)]
    return [(image - ratio(np.sum(image * taper), taper.sum())) * taper for image in images]


def correlate(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Frequency, correlation and threshold by ring, once the images' shift is taken out."""
    from scipy.optimize import minimize

    a, b = np.fft.fft2(first), np.fft.fft2(second)
    down, across = (np.fft.fftfreq(side) for side in a.shape)
    cross, radius = a * b.conj(), np.hypot(down[:, None], across)
    sharp = ratio(cross * radius, abs(cross * radius).sum())

    def ramps(shift: Array) -> list[Array]:
        return [np.exp(2j * np.pi * f * by) for f, by in zip((down, across), shift, strict=True)]

    row, column = np.unravel_index(np.argmax(abs(np.fft.ifft2(sharp))), a.shape)
    start = np.array([down[row], across[column]]) * a.shape
    shift = minimize(lambda s: -abs(ramps(s)[0] @ sharp @ ramps(s)[1]), start).x
    cross *= np.outer(*ramps(shift))
    rings = max(min(*a.shape, 128) // 2, 2)
    ring = np.round(radius * 2 * rings).astype(int).ravel()

    def totals(values: Array) -> Array:
        return np.bincount(ring, values.ravel(), rings + 1)[1 : rings + 1]

    correlation = ratio(
        np.hypot(totals(cross.real), totals(cross.imag)), np.sqrt(totals(abs(a) ** 2) * totals(abs(b) ** 2))
    )
    root = np.sqrt(np.maximum(totals(np.ones(a.shape)), 1))
    return (
        np.arange(1, rings + 1) / (2 * rings),
        correlation,
        (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root),
    )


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
    frequency, correlation, threshold = correlate(*_common_view(one, other))
    # The first rings have too few pixels to tell, and a dip in one ring is chance.
    above = correlation > threshold
    ends = ~above & ~np.append(above[1:], False) & (np.cumsum(above) > 0)
    good = frequency[above & (np.cumsum(ends) == 0)] if above[: max(len(above) // 4, 3)].any() else []
    return RingCorrelation(
        frequency, correlation, threshold, float(1 / good[-1]) if len(good) else np.inf, (one, other)
    )
