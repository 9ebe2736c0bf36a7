"""The projection methods and VAMP, step by step against plain NumPy transcriptions."""

import numpy as np
import pytest
from scipy.special import ive

from phaseless import gaussian_problem, relative_error, solve
from phaseless.methods import RRR, VAMP, Fienup

STEPS = 5
both_fields = pytest.mark.parametrize("field", ["real", "complex"])


def fit(A, u):
    return np.linalg.lstsq(A, u)[0]


def with_magnitudes(y, v):
    return y * v / abs(v)


def gerchberg_saxton(A, y, z):
    while True:
        z = fit(A, with_magnitudes(y, A @ z))
        yield z


def reflecting(update):
    """The iterate v goes back to A z once for each decade of the residual below 1%."""

    def steps(A, y, z):
        v, next_reset = A @ z, 0.01
        while True:
            z, v = update(A, v, with_magnitudes(y, v))
            yield z
            if (residual := np.linalg.norm(abs(A @ z) - y) / np.linalg.norm(y)) < next_reset:
                v, next_reset = A @ z, residual / 10

    return steps


def fienup(beta):
    """Hybrid input-output: inside the range of A take the projection p, and outside it v - beta p."""

    def update(A, v, p):
        outside = v - beta * p
        return fit(A, p + (p - v) / beta), A @ fit(A, p) + outside - A @ fit(A, outside)

    return reflecting(update)


def rrr(beta):
    def update(A, v, p):
        z = fit(A, 2 * p - v)
        return z, v + beta * (A @ z - p)

    return reflecting(update)


def vamp(damping):
    """Gaussian messages about u, each a mean and one variance, are divided out of the two posteriors."""

    def divided(mean, variance, by_mean, by_variance):
        left = 1 / (1 / variance - 1 / by_variance)
        return left * (mean / variance - by_mean / by_variance), left

    def steps(A, y, z):
        (m, n), power, is_complex = A.shape, np.mean(y**2), np.iscomplexobj(A)
        prior = power / np.mean(abs(A) ** 2) / n
        doubt = min(3 * np.mean((abs(A @ z) - y) ** 2) / power, 0.99)
        mean, variance = np.sqrt(1 - doubt) * A @ z, doubt * power
        while True:
            k = y * abs(mean) / variance
            certainty = ive(1, 2 * k) / ive(0, 2 * k) if is_complex else np.tanh(k)
            spread = np.clip(np.mean(y**2 * (1 - certainty**2)), 1e-4 * variance, 0.999 * variance)
            target, noise = divided(certainty * with_magnitudes(y, mean), spread, mean, variance)

            covariance = np.linalg.inv(A.conj().T @ A / noise + np.eye(n) / prior)
            z = covariance @ A.conj().T @ target / noise
            yield z
            spread = np.trace(A @ covariance @ A.conj().T).real / m
            new_mean, new_variance = divided(A @ z, spread, target, noise)
            new_variance = max(new_variance, np.mean((abs(new_mean) - y) ** 2) * (1 if is_complex else 0.5))
            mean = (1 - damping) * mean + damping * new_mean
            variance = ((1 - damping) * np.sqrt(variance) + damping * np.sqrt(new_variance)) ** 2

    return steps


TRANSCRIPTIONS = {
    "gs": gerchberg_saxton,
    "altmin": gerchberg_saxton,
    "fienup": fienup(0.9),
    Fienup(beta=0.6): fienup(0.6),
    "rrr": rrr(0.5),
    RRR(beta=1.2): rrr(1.2),
    "vamp": vamp(0.7),
    VAMP(damping=0.4): vamp(0.4),
}


def iterates(A, y, method, steps=STEPS, **settings):
    seen = []
    solve(
        A, y, method, max_iter=steps, seed=0, callback=lambda state: seen.append(state.x.copy()), **settings
    )
    assert len(seen) == steps
    return seen


@both_fields
@pytest.mark.parametrize("distance", [0.3, 3])
@pytest.mark.parametrize("method", TRANSCRIPTIONS, ids=str)
def test_follows_its_transcription(method, field, distance):
    A, x, y = gaussian_problem(40, 130, field, noise=0.05, seed=0)
    start = x + distance * gaussian_problem(40, 1, field, seed=1)[1]
    expected = TRANSCRIPTIONS[method](A, y, start)
    for found in iterates(1e3 * A, 1e3 * y, method, init=start):
        assert np.linalg.norm(found - next(expected)) < 1e-8 * np.linalg.norm(found)


@both_fields
def test_altmin_sets_out_from_the_spectral_start_and_gs_does_not(field):
    A, _, y = gaussian_problem(40, 400, field, seed=0)
    leading = np.linalg.eigh((A.conj().T * y**2) @ A)[1][:, -1]
    expected = next(gerchberg_saxton(A, y, leading))
    assert relative_error(iterates(A, y, "altmin", 1)[0], expected) < 0.05
    assert relative_error(iterates(A, y, "gs", 1)[0], expected) > 0.5
