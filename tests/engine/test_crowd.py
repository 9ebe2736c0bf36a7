"""Many starts around the best fit of a small problem."""

import numpy as np
import pytest

from bench.problems import normal, with_noise
from phaseless import relative_error, solve
from phaseless._strategies import contest, crowd


@pytest.fixture
def crowds(monkeypatch):
    """The leaders, and the crowd, of each challenge."""
    seen = []

    def spy(runner, leaders):
        seen.append((leaders, crowd.crowd_around(runner, leaders)))
        return seen[-1][1]

    monkeypatch.setattr(contest, "crowd_around", spy)
    return seen


def problem(m, signals):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (m, 12), "real"), normal(rng, (12, signals), "real")
    return A, x, with_noise(rng, abs(A @ x), 0.04)


def test_each_of_many_signals_gets_a_crowd_of_its_own(crowds, monkeypatch):
    monkeypatch.setattr(crowd, "_BATCH_ENTRIES", 2000)  # two signals at a time
    A, x, y = problem(24, 7)
    result = solve(A, y, seed=0)
    leaders, found = crowds[0]
    assert len(leaders.z) > 2
    assert (found.distance.min(axis=1) < 0.05).all()
    assert result.success.sum() >= 4
    assert (relative_error(result.x, x)[result.success] < 0.2).all()


def test_a_crowd_is_out_of_the_users_sight(crowds):
    A, _, y = problem(22, 1)
    shapes = []
    result = solve(A, y[:, 0], seed=0, callback=lambda progress: shapes.append(progress.x.shape))
    assert crowds
    assert shapes == [(12,)] * result.iterations


def test_ample_data_need_no_crowd(crowds):
    A, _, y = problem(96, 3)
    assert solve(A, y, seed=0).success.all()
    assert not crowds
