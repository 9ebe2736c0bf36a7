"""One A and many y: a prepared solver, and the quick fit of a lone signal."""

import numpy as np
import pytest
import scipy.sparse

from bench.problems import normal, phases, with_noise
from phaseless import Solver, gaussian_problem, relative_error, solve
from phaseless._engine.answers import Answers
from phaseless._maps import dense, factoring, framed
from phaseless.operators import CodedDiffraction


def drifting(rng, A, steps, noise=0.01):
    forward, shape = (A.forward, A.input_shape) if hasattr(A, "forward") else (A.__matmul__, A.shape[1])
    x = normal(rng, shape)
    for _ in range(steps):
        x = x + 0.02 * normal(rng, shape)
        yield x, with_noise(rng, abs(forward(x)), noise)


@pytest.mark.parametrize("kind", ["dense", "int8", "sparse", "masks", "many", "published"])
def test_it_gives_what_solve_gives_whatever_came_before(kind):
    rng = np.random.default_rng(0)
    A = CodedDiffraction(phases(rng, (6, 10, 12))) if kind == "masks" else normal(rng, (160, 16), "real")
    A = np.sign(A).astype("i1") if kind == "int8" else scipy.sparse.csr_array(A) if kind == "sparse" else A
    x = (
        normal(rng, A.input_shape)
        if kind == "masks"
        else normal(rng, (16, 3) if kind == "many" else 16, "real")
    )
    y = abs(A.forward(x) if kind == "masks" else A @ x)
    method = "saf" if kind == "published" else "auto"
    solver = Solver(A, method, seed=1)
    solver.solve(2 * y.astype("f4"), mask=rng.random(y.shape) < 0.9, seed=5)
    first, again, alone = solver.solve(y), solver.solve(y), solve(A, y, method, seed=1)
    np.testing.assert_array_equal(first.x, again.x)
    assert again.passes <= first.passes <= alone.passes
    assert np.all(first.status == alone.status)
    np.testing.assert_allclose(first.x, alone.x, atol=1e-8)


def test_bad_settings_and_a_bad_matrix_are_refused_at_once():
    A = np.ones((8, 2))
    with pytest.raises(TypeError, match="tolerance"):
        Solver(A, tolerance=1)
    with pytest.raises(ValueError, match="noise"):
        Solver(A, noise="pink")
    with pytest.raises(ValueError, match=r"A\[0, 0\]"):
        Solver(A * np.nan)


def test_it_factors_once(monkeypatch):
    rng, grams, gram = np.random.default_rng(0), [], factoring.Whiteners._gram
    monkeypatch.setattr(factoring.Whiteners, "_gram", lambda self: grams.append(1) or gram(self))
    A = phases(rng, (160, 16)) * np.geomspace(1, 100, 16)
    solver = Solver(A, seed=0)
    assert solver.solve(abs(A @ normal(rng, 16))).success
    made = len(grams)
    assert solver.solve(abs(A @ normal(rng, 16))).success
    assert len(grams) == made > 0


@pytest.mark.parametrize("backend", ["auto", "numba"])
@pytest.mark.parametrize(
    ("kind", "noise", "passes"), [("phases", 0.01, 7), ("phases", 0, 20), ("masks", 0.01, 12)]
)
def test_a_drifting_signal_is_followed_in_a_few_passes(kind, noise, passes, backend, monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_NARROWING", (2**20, 2**30))  # which this A reaches only if it is kept
    rng = np.random.default_rng(1)
    A = phases(rng, (512, 64)) if kind == "phases" else CodedDiffraction(phases(rng, (8, 12, 12)))
    solver, result = Solver(A, seed=0, backend=backend), None
    for x, y in drifting(rng, A, 5, noise):
        earlier, result = result, solver.solve(y, init=result)
        assert result.status == ("fitted" if noise else "exact")
        assert relative_error(result.x, x, axis=None) < 1.4 * result.error + 1e-9 < 1.4 * noise + 2e-9
        assert earlier is None or (result.passes <= passes and result.checks == earlier.checks)
    u = A @ result.x if kind == "phases" else A.forward(result.x)
    assert result.residual == pytest.approx(
        np.linalg.norm(abs(u) - y) / np.linalg.norm(y), rel=1e-6, abs=1e-14
    )


def test_a_background_comes_along():
    rng = np.random.default_rng(2)
    A, result, spent = phases(rng, (512, 32)), None, []
    solver = Solver(A, intensity=True, seed=0)
    for x, y in drifting(rng, A, 3):
        result = solver.solve(y**2 + 20, init=result)
        assert result.success
        assert result.model.background == pytest.approx(20, rel=0.05)
        assert relative_error(result.x, x) < 0.02
        spent.append(result.passes)
    assert max(spent[1:]) < spent[0] / 3


@pytest.mark.parametrize("change", ["jump", "half a jump", "shuffled", "squared", "flat", "few", "noisier"])
def test_the_verdict_stays_honest(change):
    rng = np.random.default_rng(3)
    A = phases(rng, (192, 24))
    solver, (x, y), mask = Solver(A, seed=0, max_iter=300), next(drifting(rng, A, 1)), None
    earlier = solver.solve(y)
    if "jump" in change:
        x = normal(rng, 24) + (change != "jump") * x
        y = with_noise(rng, abs(A @ x), 0.01)
    y = {
        "shuffled": rng.permutation(y),
        "squared": y**2,
        "flat": 0 * y + 1,
        "noisier": with_noise(rng, y, 0.05),
    }.get(change, y)
    mask = np.arange(192) < 40 if change == "few" else None
    result = solver.solve(y, init=earlier, mask=mask)
    assert earlier.success
    assert result.success == (change in ("jump", "half a jump", "noisier"))
    assert not result.success or relative_error(result.x, x) < 1.5 * result.error


def test_a_failure_is_no_evidence():
    rng = np.random.default_rng(4)
    A = phases(rng, (192, 24))
    A[:, 7] = A[:, 9]
    solver, result = Solver(A, seed=0), None
    for _, y in drifting(rng, A, 2):
        result = solver.solve(y, init=result)
        assert result.status == "ambiguous"


@pytest.mark.parametrize(("field", "passes"), [("real", 10), ("complex", 16)])
def test_a_noisy_signal_takes_few_passes_to_its_statistical_precision(field, passes):
    A, x, y = gaussian_problem(300, 2400, field, seed=0)
    y = with_noise(np.random.default_rng(0), y, 0.01)
    result = solve(A, y, seed=0)
    error = relative_error(result.x, x)
    assert result.status == "fitted"
    assert result.passes <= passes
    assert error < 1.05 * relative_error(solve(A, y, "saf-lbfgs", init=x, max_iter=15).x, x)
    assert result.error == pytest.approx(error, rel=0.15)
    assert result.residual == pytest.approx(
        np.linalg.norm(abs(A @ result.x) - y) / np.linalg.norm(y), rel=1e-9
    )


@pytest.mark.parametrize("weak", [0.5, 0.2, 0.05])
def test_weak_columns_do_not_get_the_error_bar_of_a_gaussian_matrix(weak):
    rng = np.random.default_rng(5)
    A, x = normal(rng, (1600, 200), "real") * np.where(np.arange(200) % 5, 1, weak), normal(rng, 200, "real")
    result = solve(A, with_noise(rng, abs(A @ x), 0.01), seed=0)
    assert result.error == pytest.approx(relative_error(result.x, x), rel=0.3)


@pytest.mark.parametrize(("noise", "background"), [(0, 0), (0.02, 0), (0, 0.3)])
def test_only_noisy_frames_stay_in_single_precision(noise, background, monkeypatch):
    monkeypatch.setattr(framed, "_WORTH_NARROWING", 0)
    rng, seen = np.random.default_rng(6), set()
    A, x = CodedDiffraction(phases(rng, (8, 12, 12))), normal(rng, (12, 12))
    y = with_noise(rng, np.sqrt(abs(A.forward(x)) ** 2 + background), noise)
    monkeypatch.setattr(
        Answers,
        "record",
        lambda *each, record=Answers.record: seen.add(each[2].z.dtype.name) or record(*each),
    )
    result = solve(A, y, seed=0)
    assert seen == {"complex64" if noise else "complex128"}
    assert result.success
    assert result.x.dtype == complex
    assert relative_error(result.x, x, axis=None) < 1.5 * noise + 1e-8


def test_message_passing_comes_first_near_the_limit():
    A, _, y = gaussian_problem(64, 96, "real", seed=0)
    result = solve(A, y, seed=0)
    assert result.status == "exact"
    assert result.history.stage[0] == "vamp"


@pytest.mark.parametrize(
    "kind", ["real", "complex", "fortran", "noisy", "faint noise", "huge row", "tiny row", "twins"]
)
def test_a_narrow_copy_of_a_matrix_changes_no_answer(kind, monkeypatch):
    rng = np.random.default_rng(7)
    A, x, _ = gaussian_problem(40, 480, "complex" if kind == "complex" else "real", seed=1)
    A = np.asfortranarray(A) if kind == "fortran" else A
    A[7] *= {"huge row": 1e19, "tiny row": 1e-60}.get(kind, 1)
    A[:, 1] = A[:, 2] if kind == "twins" else A[:, 1]
    y = with_noise(rng, abs(A @ x), {"noisy": 0.02, "faint noise": 1e-7}.get(kind, 0))
    expected, copies, narrowed = solve(A, y, seed=0, max_iter=300), [], dense.DenseMap.in_single_precision
    monkeypatch.setattr(dense, "_WORTH_NARROWING", (0, np.inf))
    monkeypatch.setattr(
        dense.DenseMap, "in_single_precision", lambda self: copies.append(1) or narrowed(self)
    )
    found = solve(A, y, seed=0, max_iter=300)
    assert copies
    assert (found.status, found.x.dtype) == (expected.status, A.dtype)
    assert not found.success or relative_error(found.x, x) < 1.1 * relative_error(expected.x, x) + 1e-9
    assert not found.success or found.residual == pytest.approx(
        np.linalg.norm(abs(A @ found.x) - y) / np.linalg.norm(y), rel=1e-4, abs=1e-15
    )
    A[9, 3] = np.inf
    with pytest.raises(ValueError, match=r"A\[9, 3\]"):
        solve(A, y)
