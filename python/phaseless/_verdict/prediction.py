"""What the prediction of held-out data shows. Unknowns can fit anything that they have seen, but not this."""

import numpy as np

from .._base import thresholds
from .._base.arrays import Array
from .._model.split import Prediction
from .case import Case


def explained(found: Prediction) -> float:
    """The share of what the baseline leaves. Refining its position alone can explain a simple frame."""
    return (
        min(1 - found.score, 1.5 * (1 - (found.unaided / found.baseline) ** 2)) if found.baseline > 0 else 0.0
    )


def _share(found: Prediction) -> float:
    """The same, of what is not noise. A residual below the noise shows that the counts are not photons."""
    noise = found.noise if found.noise < min(1.05 * found.residual, found.baseline) else 0
    return explained(found) / (1 - (noise / found.baseline) ** 2) if noise else explained(found)


def is_real(found: Prediction) -> bool:
    """Whether the fit has won more than chance would. A few dozen values show that only by a wide lead."""
    clear = found.significance > thresholds.SIGNIFICANT or explained(found) > thresholds.WIDE_LEAD
    return clear and found.baseline > 1e-4


def has_promise(found: Prediction) -> bool:
    """Whether it is worth going on at a higher price. Even shuffled frames share a little, such as dust."""
    beyond_copies = found.fair is None or is_real(found.fair)
    return is_real(found) and (beyond_copies or explained(found) >= thresholds.LEAST_EXPLAINED)


def _fair_share(found: Prediction) -> float:
    """What it takes against the nearest frames. A fit that bends the instrument may only imitate them."""
    return thresholds.AMPLE_SHARE if found.strained else thresholds.FAIR_SHARE


def is_ample(found: Prediction) -> bool:
    """Whether another start has little left to win."""
    fair = found.fair is None or _share(found.fair) >= _fair_share(found)
    return is_real(found) and _share(found) >= thresholds.AMPLE_SHARE and fair


def _explains_enough(found: Prediction) -> bool:
    return _share(found) >= thresholds.LEAST_SHARE and explained(found) >= thresholds.LEAST_EXPLAINED


def is_dim(found: Prediction) -> bool:
    """Whether the fit may explain little only because the rest is noise. Many frames still make an image."""
    clear = is_real(found) and found.significance > thresholds.SIGNIFICANT_IF_DIM
    return clear and found.noise > thresholds.LOW_DOSE * found.residual and not _explains_enough(found)


def _beats_neighbours(found: Prediction) -> bool:
    """A blurred copy of other frames beats a flat image too."""
    if (unseen := found.unseen) is None or found.fair is None or not unseen.baseline:
        return True
    clear = unseen.significance > thresholds.SIGNIFICANT_IF_UNSEEN or explained(unseen) > thresholds.WIDE_LEAD
    return clear and (is_dim(found) or _share(found.fair) + _share(unseen) >= 2 * _fair_share(found))


def doubt(found: Prediction | None) -> str:
    """Why this is no success, or "". `{advice}` stands for what to check in an instrument of its kind."""
    if found is None:
        return ""
    if not (reason := doubt_so_far(found)) and not _beats_neighbours(found):
        return "So the fit is not far enough ahead of a copy of other frames, and x may be garbled. {advice}"
    return reason


def doubt_so_far(found: Prediction) -> str:
    """The same, as far as a search may know it: without the frames that only judge."""
    if not is_real(found):
        return "So x is no image of the sample. {advice} If all is right, it takes a higher dose."
    if _explains_enough(found) or (is_dim(found) and found.agreement >= thresholds.HALVES_AGREE):
        return ""
    if _share(found) >= thresholds.LEAST_SHARE:
        return (
            "Noise makes up most of the rest, so x is largely noise. It takes a higher dose or more frames."
        )
    noisy = not found.noise or found.noise > thresholds.LOW_DOSE * found.residual
    return f"That explains only {explained(found):.0%} of what varies in them. {{advice}} " + (
        "If all is right, it takes a higher dose or more frames."
        if noisy
        else "The rest is more than noise, so a higher dose would not help."
    )


def mispredicts(case: Case) -> Array:
    return np.array([bool(doubt(case.prediction))])
