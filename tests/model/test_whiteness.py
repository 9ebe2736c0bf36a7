import numpy as np
import pytest

from bench.problems import normal, phases
from phaseless import solve
from phaseless._model.residuals import Residuals
from phaseless._model.whiteness import Whiteness
from phaseless._strategies.many import ManySignals

RNG = np.random.default_rng(0)
A, X = phases(RNG, (512, 16)), normal(RNG, (16, 24))
CLEAN, NOISE = abs(A @ X), 0.05 * RNG.standard_normal((512, 24))


@pytest.fixture
def whiteness_of(monkeypatch):
    """Of the residuals that the true X leaves."""

    def test(y):
        seen = []
        monkeypatch.setattr(
            ManySignals, "search", lambda self, runner, problem, *_: seen.append(problem) or []
        )
        solve(A, abs(y))
        return Whiteness(Residuals(seen[0], X.T / seen[0].unit[:, None]))

    return test


@pytest.mark.parametrize("noise", [NOISE, NOISE * CLEAN**0.5])
def test_noise_is_white_whatever_its_law(whiteness_of, noise):
    found = whiteness_of(CLEAN + noise)
    assert found.of_each().all()
    assert found.patterns() == []


@pytest.mark.parametrize(
    ("pattern", "y"),
    [
        ("trend", 4 * (CLEAN / 4) ** 0.99 + NOISE),
        ("neighbours", CLEAN + NOISE + 0.3 * np.roll(NOISE, 1, axis=0)),
        ("exposures", CLEAN * (1 + 0.005 * RNG.standard_normal((512, 1))) + NOISE),
    ],
)
def test_a_pattern_below_the_noise_is_named(whiteness_of, pattern, y):
    assert whiteness_of(y).patterns() == [pattern, *["gamma"] * (pattern == "trend")]


def test_only_the_odd_signals_are_marked(whiteness_of):
    y = CLEAN + NOISE
    y[7, 2] += 1
    y[:, 5] += 0.05 * np.sin(np.arange(512) / 20)
    assert np.flatnonzero(~whiteness_of(y).of_each()).tolist() == [2, 5]
