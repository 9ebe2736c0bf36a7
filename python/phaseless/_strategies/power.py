"""Whether the frames of a scan hold intensities, though they were passed as amplitudes."""

import numpy as np

from .._base import thresholds
from .._instruments.held_out import FrameSplit
from .._instruments.scan import ScanSetup
from .._model.split import Prediction
from .._verdict.prediction import doubt, explained, is_real
from ..methods._base import Runner
from .attempt import Attempt


def wrong_power(runner: Runner, setup: ScanSetup, split: FrameSplit, prediction: Prediction) -> str:
    """Why y seems to hold intensities. An object of twice the contrast imitates squared amplitudes well, so
    a fit to the square roots of y is asked to predict y itself. Each in its own terms they could not be
    compared, since the root stretches the noise of dim pixels."""
    if setup.data.intensity or not is_real(prediction):
        return ""
    # Amplitudes may have been rounded, so whole numbers are only a reason to look, and break a tie.
    if not (whole := split.holds_counts()) and (doubt(prediction) or explained(prediction) >= 0.98):
        return ""
    rooted = setup.rooted()
    if not np.array_equal(setup.held, rooted.held):
        return ""
    attempt, own = Attempt(runner, rooted, next(rooted.starts(runner))), prediction.score

    def lead() -> float:
        """As a share of what the fit to y has left, or of what it has won if that is less."""
        y = (attempt.split.fit(attempt.best.problem, attempt.best.z)[0] * rooted.unit) ** 2 + rooted.offset
        score = split.compare(np.sqrt(np.maximum(y**2 - setup.offset, 0)) / setup.unit).score
        return (own - score) / max(min(own, 1 - own), 1e-6)

    attempt.open()
    fit, before = attempt.enriched(), -np.inf
    # For as long as it is catching up.
    while 0 <= thresholds.ROOTS_LEAD - (now := lead()) < 3 * (now - before) and not runner.halted():
        fit, before = attempt.round(fit, 20, attempt.has_stalled), now
    if now > thresholds.ROOTS_LEAD:
        return "the square root of y would fit better"
    return (
        "y holds whole numbers whose square roots would fit about as well"
        if whole and now > thresholds.ROOTS_TIE
        else ""
    )
