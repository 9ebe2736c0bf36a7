"""The verdict on a scan with a fitted instrument. So many unknowns can fit anything that they have seen, so a
success has to predict frames that they have not."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .._base.arrays import Array

_SIGNIFICANT = 4.0  # standard errors
_LEAST_SHARE = 0.6  # of what an object could explain
_AMPLE_SHARE = 0.75
_LEAST_EXPLAINED = 0.25  # of all that varies, noise included


@cache
def _roots_of_counts() -> tuple[Array, Array]:
    """Their mean and variance, for means from 0 to 30 photons."""
    from scipy.special import gammaln

    means, counts = np.geomspace(1e-6, 30, 200)[:, None], np.arange(100)
    roots = np.exp(counts * np.log(means) - means - gammaln(counts + 1)) @ np.sqrt(counts)
    return roots, means[:, 0] - roots**2


def photon_noise(amplitudes: Array) -> Array:
    """The variance of the root of a count, where these are the roots' means."""
    return np.interp(amplitudes, *_roots_of_counts(), left=0)


@dataclass(frozen=True)
class Foresight:
    """Relative residuals of the amplitudes of the held-out frames."""

    frames: int
    residual: float
    unaided: float  # the same without refining their positions, which alone can explain a simple frame
    baseline: float  # without an object
    noise: float  # what the noise alone leaves; 0 where that is not known
    significance: float  # of the unaided gain over the baseline
    counts_as_amplitudes: bool
    roots_fit_better: bool = False

    @property
    def explained(self) -> float:
        if not self.baseline > 0:
            return 0.0
        return min(1 - (self.residual / self.baseline) ** 2, 1.5 * (1 - (self.unaided / self.baseline) ** 2))

    @property
    def share(self) -> float:
        # A residual below the noise shows that the counts are not photons.
        noise = self.noise if self.noise < min(1.05 * self.residual, self.baseline) else 0
        return self.explained / (1 - (noise / self.baseline) ** 2) if self.baseline > 0 else 0.0

    @property
    def is_real(self) -> bool:
        """Whether the fit has won more than chance would."""
        return self.significance > _SIGNIFICANT and self.baseline > 1e-4

    @property
    def is_ample(self) -> bool:
        """Whether another start has little left to win."""
        return self.is_real and self.share >= _AMPLE_SHARE

    def doubt(self) -> str | None:
        """Why this is no success. `{advice}` stands for what to check in a scan of its kind."""
        if not self.is_real:
            return "So x is no image of the sample. {advice} If all is right, it takes a higher dose."
        if self.counts_as_amplitudes:
            return "But y holds whole numbers, as a camera's intensities are. If so, pass intensity=True."
        if self.roots_fit_better:
            return "But the square root of y would fit better. If y holds intensities, pass intensity=True."
        if self.share >= _LEAST_SHARE and self.explained < _LEAST_EXPLAINED:
            return "Noise makes up most of the rest, so x is largely noise. It takes a higher dose."
        if self.share < _LEAST_SHARE:
            return (
                f"That explains only {self.explained:.0%} of what varies in them. "
                "{advice} If all is right, the frames are too noisy."
            )
        return None

    def words(self, baseline: str) -> str:
        frames = f"{self.frames} frames that were" if self.frames > 1 else "a frame that was"
        return (
            f"The fit predicts {frames} held out to a residual of {self.residual:.3g}, where {baseline} "
            f"leaves {self.baseline:.3g}."
        )
