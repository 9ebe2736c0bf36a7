"""BLAS's threads: who holds them, who sees the user's limit, and the products that are shared out."""

import importlib
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info, threadpool_limits

import phaseless
from phaseless._backends import blas, select_kernels
from phaseless._backends.blas import blas_threads
from phaseless._base.arrays import gaussian


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool.get("threading_layer") == "pthreads"}


def elsewhere(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    importlib.import_module("scipy.linalg")
    if not counts():
        pytest.skip("this BLAS has no threads of its own")
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(3, user_api="blas"):
        yield
        assert counts() == {3}


def test_overlapping_solves_restore_the_blas_threads():
    first, second = blas_threads(1), blas_threads(2)
    with ThreadPoolExecutor(1) as pool:
        first.__enter__()
        pool.submit(second.__enter__).result()
        assert counts() == {1}
        first.__exit__(None, None, None)
        assert counts() == {2}
        pool.submit(second.__exit__, None, None, None).result()
    assert counts() == {3}
    with blas_threads(64):
        assert counts() == {3}


def test_a_solve_holds_blas_unless_the_products_are_the_users():
    A, _, y = phaseless.gaussian_problem(n=8, field="real", seed=0)
    seen = []
    for form in A, LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype):
        phaseless.solve(form, y, "saf", seed=0, callback=lambda _: seen.append(counts()) or True)
    assert seen == [{1}, {3}]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_is_free_of_the_other_threads_holds():
    def fork():
        if (child := os.fork()) == 0:
            os._exit(counts() != {3})
        return os.waitpid(child, 0)[1]

    with blas_threads(1):
        assert elsewhere(fork) == 0


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_worker_threads_keep_to_threadpoolctls_limit_but_not_to_a_solves(backend, monkeypatch):
    def default():
        return select_kernels(backend).threads

    if (free := elsewhere(default)) == 1:
        pytest.skip("there is only one thread to begin with")
    earlier = select_kernels(backend)
    with blas_threads(1):
        assert elsewhere(default) == free
    with threadpool_limits(1):
        assert default() == elsewhere(default) == 1
        assert earlier.name == "numba" or elsewhere(lambda: earlier.threads) == 1
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
        assert elsewhere(default) > 1


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("shape", [(37, 11, 5), (5, 11, 37), (1, 40, 2), (2, 40, 1)], ids=str)
def test_shared_products_match_numpys(shape, dtype, monkeypatch):
    monkeypatch.setattr(blas, "_WORK_PER_THREAD", 1)
    rng = np.random.default_rng(0)
    left, right = gaussian(rng, shape[:2], np.dtype(dtype)), gaussian(rng, shape[:0:-1], np.dtype(dtype)).T
    with blas_threads(None, sharing=3):
        np.testing.assert_allclose(blas.product(left, right), left @ right, atol=1e-4)
        np.testing.assert_allclose(blas.gram(right), right.conj().T @ right, atol=1e-4)


def test_only_large_products_are_shared_and_only_within_the_limits(monkeypatch):
    parts, side_by_side = [], blas.side_by_side
    monkeypatch.setattr(blas, "side_by_side", lambda *given: parts.append(len(side_by_side(*given))))
    small, large = np.ones((64, 64)), np.ones((400, 400))
    blas.product(large, large)  # BLAS has its threads
    for limit, sharing in (None, 2), (None, 8), (1, 8):
        with blas_threads(limit, sharing):
            blas.product(small, small)
            blas.product(large, large)
    assert parts == [2, 3]
