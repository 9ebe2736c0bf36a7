"""However A is stored, `solve` reads it in place."""

import tracemalloc

import numpy as np
import pytest

from bench.problems import normal
from phaseless import relative_error, solve
from phaseless._maps import dense, factoring


@pytest.mark.parametrize("dtype", ["i1", "i8", ">f4"])
@pytest.mark.parametrize("fortran", [False, True])
def test_a_memory_map_is_neither_copied_nor_scanned_again(tmp_path, monkeypatch, dtype, fortran):
    monkeypatch.setattr(dense, "_SLAB", 2**20)
    rng = np.random.default_rng(0)
    signs, x = rng.choice(np.int8([-1, 1]), (6400, 800)), normal(rng, 800, "real").astype("f4")
    np.save(tmp_path / "A.npy", signs.astype(dtype, order="F" if fortran else "C"))
    A, y = np.load(tmp_path / "A.npy", mmap_mode="r"), abs(signs @ x)
    tracemalloc.start()
    result = solve(A, y, seed=0, backend="native")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert relative_error(result.x, x) < 1e-4
    assert peak < 0.1 * signs.nbytes
    assert result.passes <= result.iterations + 0.5  # the half is the exact residual


@pytest.mark.parametrize("dtype", ["f2", "g", "G", "?"])
def test_unusual_dtypes(dtype):
    rng = np.random.default_rng(0)
    A, x = (rng.random((160, 16)) < 0.5).astype(dtype), normal(rng, 16, "real")
    result = solve(A, abs(A.real.astype(float) @ x), field="real", seed=0)
    assert relative_error(result.x, x) < 1e-3


def test_a_factor_that_does_not_fit_is_skipped(monkeypatch):
    monkeypatch.setattr(factoring, "usable_memory", lambda: 0)
    monkeypatch.setattr(factoring.Whiteners, "_gram", None)  # calling it would fail
    rng = np.random.default_rng(0)
    A, x = rng.integers(2, size=(384, 64)) * np.logspace(-2, 2, 64), normal(rng, 64)
    result = solve(A, abs(A @ x), field="complex", seed=0)
    assert result.success
    assert relative_error(result.x, x, conjugate=True) < 1e-5
    with pytest.raises(ValueError, match="factored form"):
        solve(A, abs(A @ x), "vamp")
