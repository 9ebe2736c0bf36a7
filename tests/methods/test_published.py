"""Every method against every kind of problem, and every start."""

from itertools import product

import numpy as np
import pytest

import phaseless
from marks import slow
from phaseless import METHODS, STARTS, gaussian_problem, methods, relative_error, solve

# The tolerance to ask for and the error to expect, of the methods that do not go down to rounding.
ACCURACY = dict.fromkeys(("phaselift", "phasecut"), (4e-4, 1e-3)) | {"sketchy-cgm": (0.035, 0.05)}
FIELDS = ("real", "complex")


@pytest.mark.parametrize(
    ("a_scale", "y_scale"),
    [(1e-6, 1e6), *(pytest.param(*each, marks=pytest.mark.slow) for each in ((1, 1), (1e6, 1e-6)))],
)
@pytest.mark.parametrize(
    ("method", "field"),
    [slow(*each) if each == ("phasecut", "complex") else each for each in product(METHODS, FIELDS)],
)
def test_recovers_x_in_any_units(method, field, a_scale, y_scale):
    A, x, y = gaussian_problem(16, 256, field, seed=1)
    tol, bound = ACCURACY.get(method, (1e-7, 1e-6))
    result = solve(A * a_scale, y * y_scale, method, tol=tol, seed=0)
    assert relative_error(result.x, x * (y_scale / a_scale)) < bound
    assert result.success


@pytest.mark.parametrize("every", [False, slow(True)], ids=["one start", "every start"])
@pytest.mark.parametrize("method", METHODS)
def test_any_start_goes_with_any_method(method, every):
    A, x, y = gaussian_problem(3, 48, "complex", seed=2)
    for start in STARTS if every else [list(STARTS)[list(METHODS).index(method) % len(STARTS)]]:
        result = solve(A, y, method, init=start, tol=0.01, seed=0)
        assert relative_error(result.x, x) < 0.05, start


def top(values, share):
    return values >= np.sort(values)[-int(np.ceil(share * len(values)))]


def published_start(name, A, y):
    (m, n), is_complex = A.shape, np.iscomplexobj(A)
    size, rows = np.sqrt(np.mean(y**2)), np.linalg.norm(A, axis=1)
    s, from_mean = (y / size) ** 2, np.mean(y) * np.sqrt(4 / np.pi if is_complex else np.pi / 2)
    weights = {
        "spectral": s,
        "truncated": s * (s <= 9),
        "orthogonality-promoting": top(y / rows, 1 / 6) / rows**2,
        "weighted": np.sqrt(y) * top(y, 3 / 13),
        "optimal": (s - 1) / (s + np.sqrt(m / n * (1 if is_complex else 2)) - 1),
        "reshaped": y * (y > from_mean),
        "exponential": (0.5 if is_complex else 3**-0.5) - np.exp(-s),
    }[name]
    direction = np.linalg.eigh((A.conj().T * weights) @ A)[1][:, -1]
    return direction * (from_mean if name == "reshaped" else size) / np.sqrt(np.mean(np.abs(A) ** 2))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("start", [name for name in STARTS if name not in ("random", "null")])
def test_spectral_start_is_the_published_eigenvector(start, field):
    A, _, y = gaussian_problem(12, 200, field, seed=3)
    y[0] = 4 * np.sqrt(np.mean(y**2))  # something to truncate
    found = solve(7 * A, y, "saf", init=start, max_iter=0, seed=0).x
    assert relative_error(found, published_start(start, 7 * A, y)) < 1e-8


def test_random_start_has_the_size_of_x_and_knows_nothing_else():
    A, x, y = gaussian_problem(200, 800, seed=0)
    first, second = (solve(A, y, "saf", max_iter=0, seed=seed).x for seed in (0, 1))
    assert np.linalg.norm(first) == pytest.approx(np.linalg.norm(x), rel=0.15)
    assert relative_error(first, x) > 1.2
    assert relative_error(first, second) > 1.2


@pytest.mark.parametrize(
    ("method", "start"),
    {
        "saf": "random",
        "saf-spectral": "weighted",
        "wf": "spectral",
        "twf": "truncated",
        "taf": "orthogonality-promoting",
        "rwf": "reshaped",
        "raf": "weighted",
        "paf": "exponential",
        "activated-wf": "random",
        "gauss-newton": "exponential",
        "trust-region": "random",
        "phasemax": "optimal",
        "phaselamp": "optimal",
        "coordinate-descent": "spectral",
        "reweighted-wf": "spectral",
        "kaczmarz": "spectral",
    }.items(),
)
def test_own_start(method, start):
    A, _, y = gaussian_problem(6, 60, seed=0)
    own, named = (solve(A, y, method, init=init, max_iter=0, seed=0).x for init in (None, start))
    np.testing.assert_array_equal(own, named)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (methods.SAF, "beta", 1.5),
        (methods.SAF, "step", 0),
        (methods.SAF, "epsilon", -1),
        (methods.SAF, "escape_saddles", "yes"),
        (methods.WF, "ramp", 0),
        (methods.TWF, "high", 0.1),
        (methods.TAF, "gamma", np.nan),
        (methods.RAF, "beta", -1),
        (methods.PAF, "alpha", 0),
        (methods.ActivatedWF, "gamma", 5),
        (methods.GaussNewton, "inner_steps", 0),
        (methods.TrustRegion, "radius", np.inf),
        (methods.PhaseLift, "trace_weight", 0),
        (methods.PhaseLamp, "rounds", 0),
        (methods.SketchyCGM, "rank", 0.5),
        (methods.SketchyCGM, "trace", -1),
        (methods.CoordinateDescent, "order", "best"),
        (methods.Kaczmarz, "order", "greedy"),
        (methods.ReweightedWF, "eta", 0),
        (methods.ReweightedWF, "period", 0),
    ],
)
def test_bad_setting_is_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} is"):
        kind(**{name: value})


def test_every_method_has_a_public_settings_class():
    for method in METHODS.values():
        assert type(method).__name__ in phaseless.methods.__all__
