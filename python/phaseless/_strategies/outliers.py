"""Finding the measurements that no x explains: strays, stuck pixels and bad frames."""

import numpy as np

from .._base import thresholds
from .._base.arrays import Array, ratio, scaled
from .._base.statistics import MAD, medians, weighted_medians
from .._model.noise import CAUCHY_NOISE
from .._model.problem import Problem
from .._model.residuals import Residuals
from ..methods._base import Runner
from ..methods._descent import descent_for
from ..methods._quick import quick_fit
from ..methods._starts import flat_start, make_start
from .fitting import Fit, refit

_FRESH_STARTS = ("optimal", "random", "random", "random", "random")
_FEW = 2000  # measurements
_MOST_RETRIED = 8


def flag(residuals: Residuals) -> Array | None:
    """The strays, and all of an exposure or a pixel that is far worse than the others."""
    problem, linear_map = residuals.problem, residuals.problem.map
    flags = residuals.strays()
    if not linear_map.ranks.sum(int(flags.any())):
        return None
    # Of dropouts, only those that should have been bright stand out.
    if isinstance(problem.measured, np.ndarray):
        zero = (problem.measured == 0) & (residuals.quantum == 0)[:, None]  # a count of 0 is no surprise
        flagged, zeros = linear_map.ranks.sum([(flags & zero).sum(axis=1), zero.sum(axis=1)])
        flags |= zero & ((flagged >= 3) & (flagged > 0.5 * zeros))[:, None]
    table = flags.reshape(problem.signals, -1, linear_map.pixels)
    if problem.signals * linear_map.pixels >= 8 and linear_map.total_exposures >= 4:
        present = np.concatenate([~np.isnan(problem.measured[:, rows]) for rows in problem.slabs()], axis=1)
        present = present.reshape(table.shape)
        shares = linear_map.ranks.join(ratio(table.sum(axis=(0, 2)), present.sum(axis=(0, 2))))
        bad = shares > 0.5
        if linear_map.framed:  # a frame may have all its light in a few pixels
            misfits = residuals.exposure_misfits()
            bad |= misfits > max(3, 4 * np.median(misfits))
        if linear_map.self_calibrating:
            flags &= residuals.isolated
            bad &= bad.sum() <= 1 + 0.1 * len(bad)  # many are the instrument's fault
        table[:, bad[linear_map.exposures]] = True
        if linear_map.framed:
            flagged, count = linear_map.ranks.sum([table.sum(axis=(0, 1)), present.sum(axis=(0, 1))])
            table[..., flagged > max(0.5 + flagged.sum() / count.sum(), 3 / count.max()) * count] = True
        table &= present
    count = linear_map.ranks.sum(np.count_nonzero(flags, axis=1))
    total = problem.good + problem.left_out
    flags[count > np.minimum(thresholds.MOST_OUTLIERS * total, total - 1.5 * problem.freedom())] = False
    return flags if linear_map.ranks.sum(int(flags.any())) else None


def without_outliers(runner: Runner, fit: Fit, search: bool) -> Fit | None:
    """A fit that leaves out other measurements than this one, if the residuals call for it. With `search`,
    also where outliers may have led the fit so far astray that they no longer stand out."""
    problem, found = fit.problem, fit
    noise = fit.residuals.misfit * np.sqrt(1 + problem.absorbed) * ~fit.residuals.photon_limited
    # With few measurements, a fit spreads an outlier over all the residuals.
    hidden = (problem.good < 8 * problem.freedom()) & (problem.good < _FEW)
    lost = (
        search
        & (noise > np.where(hidden, thresholds.POOR_FIT / 3, thresholds.POOR_FIT))
        & (problem.good >= 2.5 * problem.freedom())
    )
    lost &= not problem.map.self_calibrating  # a fresh start would need a fresh instrument
    if (suspect := lost | search & (fit.residuals.heavy_tails | hidden & (noise > 0))).any():
        found = _robust_fit(runner, fit, suspect, lost)
    leaner = _reflagged(runner, found)
    if leaner is not None and problem.map.framed and not problem.map.mixing:
        # A bad frame spoils the fit to those that overlap it. Once they are left out too, nothing may be left
        # to show that they were good.
        dropped = _much_left_out(leaner.problem)
        leaner = with_frames_retried(runner, leaner, dropped) if len(dropped) > 1 else leaner
    if leaner is not None and problem.outliers is None:
        leaner = _where_worthwhile(runner, fit, leaner)
    if leaner is None and found is not fit:  # a fresh start may have left a false minimum behind
        other = fit.at(problem, scaled(found.problem.unit / problem.unit, found.z))
        other = refit(runner, other)
        return fit.or_better(other) if (other.cost < fit.cost - 10).any() else None
    return leaner


def with_inliers_restored(runner: Runner, fit: Fit) -> Fit:
    """An exact fit is a little less exact where it was not fitted, which can keep good measurements out."""
    problem = fit.problem
    if problem.outliers is None or not (suspect := fit.exact & (problem.left_out > 0)).any():
        return fit
    if not (innocent := suspect & (problem.leaving_out(None).residual(fit.z) < 1e3 * problem.tol)).any():
        return fit
    flags = problem.outliers & ~innocent[:, None] if problem.left_out[~innocent].any() else None
    other = refit(runner, fit.at(problem.leaving_out(flags)), 50)
    return other if other.exact[fit.exact].all() else fit


def _reflagged(runner: Runner, fit: Fit) -> Fit | None:
    """Flags and fits in turn, until the flags stay."""
    found = fit
    for _ in range(5):
        flags = flag(found.residuals)
        if runner.halted() or _much_the_same(found, flags):
            break
        found = refit(runner, found.at(*found.problem.leaving_out(flags).renormalised(found.z)))
    return None if found is fit else found


def _much_left_out(problem: Problem) -> Array:
    """The numbers of such frames."""
    if problem.outliers is None:
        return np.zeros(0, int)
    shares = problem.outliers.reshape(problem.signals, -1, problem.map.pixels).mean(axis=(0, 2))
    return np.flatnonzero(problem.map.ranks.join(shares) > 0.25)


def with_frames_retried(runner: Runner, fit: Fit, frames: Array) -> Fit:
    """Takes back, one at a time, those of these frames with which the fit is better."""
    linear_map = fit.problem.map
    if fit.problem.signals > 1 or not 0 < len(frames) <= _MOST_RETRIED:
        return fit
    numbers = np.arange(linear_map.total_exposures)[linear_map.exposures].repeat(linear_map.pixels)
    for frame in frames:
        if (flags := fit.problem.outliers) is not None:
            other = refit(runner, fit.at(fit.problem.leaving_out(flags & (numbers != frame))), 100)
            fit = other if (other.cost < fit.cost).all() else fit
    return _reflagged(runner, fit) or fit


def _where_worthwhile(runner: Runner, fit: Fit, leaner: Fit) -> Fit | None:
    """A robust fit can make outliers where there are none, by fitting the rest too well."""
    flags, false = leaner.problem.outliers, (leaner.cost >= fit.cost) & (leaner.problem.left_out > 0)
    if flags is None or not (leaner.problem.left_out * ~false).any():
        return None
    if not false.any():
        return leaner
    z = np.where(false[:, None], scaled(fit.problem.unit / leaner.problem.unit, fit.z), leaner.z)
    return refit(runner, leaner.at(*leaner.problem.leaving_out(flags & ~false[:, None]).renormalised(z)))


def _much_the_same(fit: Fit, flags: Array | None) -> bool:
    """With heavy tails, a few measurements cross the line to and fro for ever."""
    problem = fit.problem
    if flags is None or problem.outliers is None:
        return flags is problem.outliers
    changes = problem.map.ranks.sum(np.count_nonzero(flags != problem.outliers, axis=1))
    many = changes > 0.02 * problem.left_out + (problem.signals > 8)
    if not changes.any() or (many.any() and not problem.map.self_calibrating):
        return not changes.any()
    return bool((problem.leaving_out(flags).residual(fit.z) > 0.9 * fit.outcome.residual).all())


def _robust_fit(runner: Runner, fit: Fit, suspect: Array, lost: Array) -> Fit:
    """To all measurements, by a loss that levels off; for `lost` signals also from fresh starts."""
    problem, z = fit.problem.leaving_out(None), fit.z.copy()
    if lost.any():  # the units were set with the outliers in
        screened, z = problem.leaving_out(_suspects(problem) & lost[:, None]).renormalised(z)
        problem = screened.leaving_out(None)
    widths = np.zeros(len(z))
    z[suspect], widths[suspect] = _annealed(runner, problem.take(suspect), z[suspect])
    for start in _FRESH_STARTS:
        if not lost.any() or runner.halted():
            break
        part = problem.take(lost)
        other, width = _annealed(runner, part, _fresh_fit(runner, screened.take(lost).plain(), start))
        judge = part.with_model(noise=CAUCHY_NOISE, width=np.minimum(width, widths[lost]))
        gain = judge.value(other) / judge.value(z[lost])
        rows = np.flatnonzero(lost)[gain < 1]
        z[rows], widths[rows] = other[gain < 1], width[gain < 1]
        lost[lost] = (abs(gain - 1) > 0.01) & (
            widths[lost] > thresholds.POOR_FIT / 8
        )  # neither agreement nor a close fit
    return fit.at(problem, z)


def _fresh_fit(runner: Runner, problem: Problem, start: str) -> Array:
    if problem.map.local and start == _FRESH_STARTS[0]:
        return quick_fit(runner, problem, flat_start(problem)).z
    even = problem.equalised()
    z = make_start(start, even, runner.rng, runner.halted, whitened=True)
    return runner.descend(descent_for(even, beta=1.0), even, z, 40).z


def _suspects(problem: Problem) -> Array:
    """What to leave out of a start, judged from the data alone. A wrong guess costs little."""
    y, linear_map = problem.y, problem.map
    if (energy := linear_map.row_energy()) is not None:
        y = y * ratio(1, np.sqrt(energy))
    everyone = linear_map.ranks.join(y)
    if not linear_map.local:
        return (y == 0) | (y > 3 * medians(everyone, everyone > 0)[:, None])
    # Images are mostly dark, so only the very brightest pixels are suspect.
    return y > 3 * medians(everyone, everyone > 0, 0.98)[:, None]


def _annealed(runner: Runner, problem: Problem, z: Array) -> tuple[Array, Array]:
    """Descends on Cauchy's loss, whose width follows the residuals down."""
    width = first = _typical_residual(problem, z)
    for _ in range(20):
        robust = problem.with_model(noise=CAUCHY_NOISE, width=width)
        z = runner.descend(descent_for(robust, beta=0.7), robust, z, 8).z
        previous, width = width, _typical_residual(problem, z)
        if runner.halted() or ((width > 0.95 * previous) | (width < 1e-3 * first)).all():
            break
    return z, width


def _typical_residual(problem: Problem, z: Array) -> Array:
    """Where the light is. A fit can bring as many residuals to 0 as it has unknowns: those do not count."""
    found = Residuals(problem, z)
    predicted, measured = (
        np.sqrt(np.fmax(each, 0)).reshape(len(z), -1) for each in (found.predicted, found.measured)
    )
    share = np.minimum(0.5 + problem.freedom() / (2 * np.maximum(problem.good, 1)), 0.7)
    typical = weighted_medians(abs(measured - predicted), np.minimum(predicted, measured), share)
    return np.maximum(MAD * typical, 100 * problem.eps).astype(float)
