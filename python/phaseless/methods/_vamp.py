"""Vector approximate message passing for u = A z, with a white Gaussian prior on z.

Two estimators of u take turns: one knows the magnitudes, the other that u lies in the range of A. Each
passes on only what it added to the other's message, as a mean and one variance for each signal.
"""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Rng, norm, phase, ratio, scaled
from .._base.validation import check_number
from .._maps.whitening import Whitener
from .._model.problem import Problem
from ._base import Method, State


def _row_weights(problem: Problem) -> Array | int:
    return 1 if problem.geometry.weights is None else problem.geometry.weights


@dataclass(kw_only=True)
class _VampState(State):
    whitener: Whitener
    power: Array  # the mean square of u
    mean: Array
    variance: Array


@dataclass(frozen=True)
class VAMP(Method):
    """`"vamp"`: vector approximate message passing (Schniter, Rangan and Fletcher).

    It needs the fewest measurements when A is like a Gaussian matrix, and refuses an A whose Gram matrix it
    cannot factor.

    Args:
        damping: Each message moves this share of the way to its new value.

    Example:
        >>> A, x, y = phaseless.gaussian_problem(n=16, seed=0)
        >>> phaseless.solve(A, y, phaseless.methods.VAMP(damping=0.5), seed=0).success
        True
    """

    damping: float = 0.7
    name = "vamp"
    _monotone = False
    _projects = False
    _fixed_step = False
    _progress = 0.9

    def __post_init__(self) -> None:
        check_number("damping", self.damping, 0, 1)

    def _patience(self, problem: Problem, residual: Array) -> Array:
        return np.where(residual > 0.1, 200, 60)

    @staticmethod
    def _suits(problem: Problem) -> bool:
        spectrum = None if problem.nonlinear else problem.geometry.whiteners.orthogonal().spectrum
        return spectrum is not None and len(spectrum) > 0

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if not self._suits(problem):
            raise ValueError(
                "method 'vamp' needs A^H A in factored form, which this A is too large, too opaque or too "
                "empty to give; use 'auto' or 'rrr'"
            )

    def _init(self, problem: Problem, z: Array, rng: Rng) -> _VampState:
        u = problem.forward(z)
        weights = _row_weights(problem)
        power, residual = problem.mean(weights * problem.y**2), problem.residual_of(u)
        # The start is trusted as far as it fits; an unrelated one has a residual near 0.7 or more.
        doubt = np.clip(3 * residual**2, problem.eps**2, 0.99)
        return _VampState(
            z=z,
            residual=residual,
            power=power,
            mean=scaled(np.sqrt(1 - doubt), u),
            variance=doubt * power,
            whitener=problem.in_own_units(self._whitener(problem)),
        )

    def _whitener(self, problem: Problem) -> Whitener:
        return problem.geometry.whiteners.orthogonal()

    def _certainty(self, k: Array) -> Array:
        """I1(k) / I0(k): the length of the mean of a unit phasor with a von Mises distribution."""
        from scipy.special import i0e, i1e

        return i1e(k) / i0e(k)

    def _step(self, problem: Problem, state: _VampState, rng: Rng) -> None:
        weights = _row_weights(problem)
        rows, spectrum = problem.map.total_rows, state.whitener.spectrum
        assert spectrum is not None

        # Given its magnitude, only the phase of each u is uncertain.
        agreement = scaled(1 / state.variance, weights * problem.y * np.abs(state.mean))
        certainty = self._certainty(2 * agreement) if state.mean.dtype.kind == "c" else np.tanh(agreement)
        estimate = problem.y * certainty * phase(state.mean)
        if not problem.complete:
            estimate = np.where(np.isnan(problem.y), state.mean, estimate)
        known = problem.good / rows
        spread = (
            known * problem.mean(weights * problem.y**2 * (1 - certainty**2)) + (1 - known) * state.variance
        )
        kept = np.clip(spread / state.variance, 1e-4, 1 - 1e-3)
        precision = (1 / kept - 1) / state.variance
        target = scaled(1 / (1 - kept), estimate - scaled(kept, state.mean))

        # The regularised least-squares fit, in coordinates where it is diagonal.
        prior = len(spectrum) / (rows * state.power * precision)
        shrink = 1 / (spectrum + prior[:, None])
        coordinates = state.whitener.adjoint(problem.adjoint(target))
        if np.ptp(spectrum) == 0:
            coordinates = scaled(shrink[:, 0], coordinates)
        else:
            coordinates[:, : len(spectrum)] *= shrink.astype(problem.map.real)
        previous, state.z = state.z, state.whitener.apply(coordinates)
        u = problem.forward(state.z)
        state.residual = problem.residual_of(u)
        # Before it has found anything, z is small and hardly moves either.
        moved = ratio(norm(state.z - previous), norm(state.z))
        state.stationary = (state.residual < 0.3) & (moved < 3e-3 * state.residual)

        real_share = 0.5 if problem.map.complex_entries and not problem.map.complex_signal else 1.0
        learned = np.minimum(real_share * (spectrum * shrink).sum(axis=1) / rows, 1 - 1e-3)
        mean = scaled(1 / (1 - learned), u - scaled(learned, target))
        variance = learned / (1 - learned) / precision
        # The message cannot be better than it fits, which keeps a finite problem from false certainty.
        misfit = problem.mean(weights * (np.abs(mean) - problem.y) ** 2)
        variance = np.maximum(variance, misfit * (1 if mean.dtype.kind == "c" else 0.5))
        state.mean = state.mean + self.damping * (mean - state.mean)
        state.variance = (
            np.sqrt(state.variance) + self.damping * (np.sqrt(variance) - np.sqrt(state.variance))
        ) ** 2


@dataclass(frozen=True)
class LeavingVAMP(VAMP):
    """The start for a batch. It ends once it has left the saddle, from where a descent is faster. Its prior
    is white in A z, which takes only Cholesky's factor, and suits patterns with a mean."""

    _progress = 0.98

    def _patience(self, problem: Problem, residual: Array) -> Array:
        return np.where(residual > 0.4, 12, 2)

    def _whitener(self, problem: Problem) -> Whitener:
        return problem.geometry.whiteners.best()

    def _certainty(self, k: Array) -> Array:
        """Within 0.6%. Bessel's functions would take longer than the products with A."""
        square = k * k
        return k / np.sqrt(square + 1 + np.sqrt(np.sqrt(square * square + 81)))

    def _step(self, problem: Problem, state: _VampState, rng: Rng) -> None:
        super()._step(problem, state, rng)
        state.stationary |= state.residual < 0.1
