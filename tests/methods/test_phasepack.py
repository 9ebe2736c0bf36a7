"""The solvers that PhasePack's users know, against plain transcriptions or a library's optimum."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from phaseless import gaussian_problem, relative_error, solve
from phaseless.methods import CoordinateDescent, Kaczmarz, PhaseLamp, ReweightedWF, SketchyCGM

FIELDS = ("real", "complex")


def in_published_units(n, m, field, noise=0.0, seed=0):
    """A, y and a start."""
    A, _, y = gaussian_problem(n, m, field, noise, seed)
    start = gaussian_problem(n, 1, field, seed=seed + 1)[1] / n**0.5
    return A / np.sqrt(np.mean(abs(A) ** 2)), y / np.sqrt(np.mean(y**2)), start


def kaczmarz(A, y, z):
    for _ in range(2):
        for a, magnitude in zip(A, y, strict=True):
            z = z + (magnitude * np.sign(a @ z) - a @ z) * a.conj() / np.vdot(a, a)
    return z


def coordinate_descent(greedy):
    def run(A, y, z):
        units = np.vstack([np.eye(len(z)), 1j * np.eye(len(z))]) if np.iscomplexobj(A) else np.eye(len(z))
        points = np.linspace(-2, 2, 5)
        for k in range(2 * len(units)):
            quartics = [
                np.polyfit(points, [np.sum((abs(A @ (z + t * e)) ** 2 - y**2) ** 2) for t in points], 4)
                for e in units
            ]
            i = np.argmax([abs(each[3]) for each in quartics]) if greedy else k % len(units)
            roots = np.roots(np.polyder(quartics[i])).real
            z = z + roots[np.argmin(np.polyval(quartics[i], roots))] * units[i]
        return z

    return run


def reweighted_wf(eta, period):
    def run(A, y, z):
        def excess(z):
            return abs(A @ z) ** 2 - y**2

        for k in range(25):
            if k % period == 0:
                w = 1 / (abs(excess(z)) + eta)
            g, step = A.conj().T @ (w * excess(z) * (A @ z)) / len(y), 1
            while np.mean(w * (excess(z) ** 2 - excess(z - step * g) ** 2)) < 0.4 * step * np.vdot(g, g).real:
                step /= 2
            z = z - step * g
        return z

    return run


TRANSCRIPTIONS = {
    "kaczmarz": (kaczmarz, 2),
    "coordinate-descent": (coordinate_descent(greedy=False), 2),
    CoordinateDescent("greedy"): (coordinate_descent(greedy=True), 2),
    "reweighted-wf": (reweighted_wf(0.9, 20), 25),
    ReweightedWF(eta=0.3, period=4): (reweighted_wf(0.3, 4), 25),
}


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("method", TRANSCRIPTIONS, ids=str)
def test_follows_its_transcription(method, field):
    A, y, start = in_published_units(5, 20, field, noise=0.2)
    transcription, steps = TRANSCRIPTIONS[method]
    iterates = []
    solve(1e3 * A, 1e3 * y, method, init=start, max_iter=steps, callback=lambda s: iterates.append(s.x))
    np.testing.assert_allclose(iterates[steps - 1], transcription(A, y, start), atol=1e-8)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("trace", [1, 30])  # with the larger, some vertices are 0
def test_sketchy_cgm_follows_the_method_on_the_whole_matrix(field, trace):
    A, y, _ = in_published_units(5, 60, field)
    X, iterates = np.zeros((5, 5)), []
    method = SketchyCGM(rank=2, trace=trace)  # a sketch as wide as X loses nothing
    solve(A, y, method, max_iter=8, seed=0, callback=lambda s: iterates.append(s.x))
    for k in range(8):
        values, vectors = np.linalg.eigh((A.conj().T * (np.diag(A @ X @ A.conj().T).real - y**2)) @ A)
        vertex = trace * np.outer(vectors[:, 0], vectors[:, 0].conj()) * (values[0] <= 0)
        X = X + 2 / (k + 2) * (vertex - X)
        values, vectors = np.linalg.eigh(X)
        assert relative_error(iterates[k], vectors[:, -1] * values[-1] ** 0.5) < 1e-7


def linear_program(A, y, anchor):
    return linprog(-anchor, np.vstack([A, -A]), np.concatenate([y, y]), bounds=(None, None)).x


def test_phasemax_solves_the_linear_program():
    A, y, anchor = in_published_units(6, 24, "real", noise=0.1)
    A *= np.arange(1, 7)  # the anchor must not be bent by the whitening
    result = solve(A, y, "phasemax", init=anchor)
    assert result.status == "stationary"
    assert relative_error(result.x, linear_program(A, y, anchor)) < 1e-3


def test_phasemax_solves_the_cone_program():
    A, y, anchor = in_published_units(4, 12, "complex")
    bounds = {"type": "ineq", "fun": lambda z: y**2 - abs(A @ z.view(complex)) ** 2}
    optimum = minimize(lambda z: -z @ anchor.view(float), np.zeros(8), constraints=bounds, tol=1e-12).x
    result = solve(A, y, "phasemax", init=anchor)
    assert result.residual > 0.02  # the optimum is not x, so no other method could stand in
    assert relative_error(result.x, optimum.view(complex)) < 1e-3


@pytest.mark.slow
def test_phaselamp_anchors_each_program_at_the_solution_before():
    A, y, start = in_published_units(12, 40, "real", seed=4)
    solutions = [start]
    for rounds in (1, 2, 3):
        solutions.append(linear_program(A, y, solutions[-1]))
        assert relative_error(solve(A, y, PhaseLamp(rounds), init=start).x, solutions[-1]) < 0.01
    assert relative_error(solutions[1], solutions[2]) > 0.05


@pytest.mark.parametrize(
    "method",
    [
        "phasemax",
        "phaselamp",
        "sketchy-cgm",
        "reweighted-wf",
        Kaczmarz("random"),
        CoordinateDescent("random"),
    ],
    ids=str,
)
def test_real_signals_in_a_batch_with_mask_and_support_in_single_precision(method):
    A = gaussian_problem(6, 200, seed=0)[0].astype(np.complex64)
    A[0] = 0
    support = np.arange(6) % 3 > 0
    x = gaussian_problem(2, 6, "real", seed=1)[0] * support[:, None]
    good = np.random.default_rng(0).random((200, 2)) < 0.8
    tol = 0.04 if method == "sketchy-cgm" else 1e-4
    y = np.where(good, abs(A @ x), 99)
    result = solve(A, y, method, field="real", mask=good, constraint=support, tol=tol, seed=0)
    assert result.x.dtype == np.float32
    assert (relative_error(result.x, x) < 2 * tol).all()
    assert not result.x[~support].any()


@pytest.mark.parametrize("field", FIELDS)
def test_null_start_is_least_on_the_weaker_half_of_the_rows(field):
    A, _, y = gaussian_problem(12, 200, field, seed=3)
    A[:, 0] *= 5
    Q, R = np.linalg.qr(A)
    null = np.linalg.svd(Q[y < np.median(y)])[2][-1].conj()
    found = solve(A, y, "saf", init="null", max_iter=0, seed=0).x
    assert relative_error(found, np.linalg.solve(R, null) * np.linalg.norm(y)) < 1e-8
