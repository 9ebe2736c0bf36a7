import importlib
import os
import warnings

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import phaseless
from phaseless import _backends
from phaseless._backends.blas import blas_threads

needs_core = pytest.mark.skipif(_backends.core is None, reason="the compiled core is missing")


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    monkeypatch.delenv("PHASELESS_BACKEND", raising=False)
    monkeypatch.delenv("PHASELESS_ISA", raising=False)


@pytest.fixture
def no_core(monkeypatch):
    monkeypatch.setattr(_backends, "core", None)
    monkeypatch.setattr(_backends, "core_problem", "it was not built")
    _backends._warn_of_fallback.cache_clear()


@pytest.mark.skipif(os.environ.get("PHASELESS_REQUIRE_NATIVE") != "1", reason="the fallback is allowed")
def test_the_core_is_there_when_required():
    facts = phaseless.info()
    assert (facts["backend"], facts["native_problem"]) == ("native", None)


@needs_core
def test_the_environment_sets_what_auto_means(monkeypatch):
    assert _backends.select_kernels().name == "native"
    monkeypatch.setenv("PHASELESS_BACKEND", "numba")
    assert _backends.select_kernels().name == phaseless.info()["backend"] == "numba"
    assert _backends.select_kernels("native").name == "native"


@needs_core
def test_an_instruction_set_can_be_forced(monkeypatch):
    facts = phaseless.info()
    assert facts["instruction_set"] == facts["available_instruction_sets"][-1]
    monkeypatch.setenv("PHASELESS_ISA", "baseline")
    assert phaseless.info()["instruction_set"] == "baseline"
    monkeypatch.setenv("PHASELESS_ISA", "mmx")
    with pytest.raises(ValueError, match="PHASELESS_ISA is 'mmx'; this machine offers baseline"):
        _backends.select_kernels()


def test_unknown_backends_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="backend is 'cuda'"):
        _backends.select_kernels("cuda")
    monkeypatch.setenv("PHASELESS_BACKEND", "cuda")
    with pytest.raises(ValueError, match="PHASELESS_BACKEND is 'cuda'"):
        _backends.select_kernels()


@pytest.mark.usefixtures("no_core")
def test_the_fallback_to_numba_is_told_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [_backends.select_kernels().name for _ in range(2)] == ["numba", "numba"]
    assert len(caught) == 1
    assert "it was not built" in str(caught[0].message)
    assert phaseless.info()["native_problem"] == "it was not built"


@pytest.mark.usefixtures("no_core")
def test_a_missing_core_is_an_error_when_asked_for():
    with pytest.raises(ValueError, match="compiled core is missing: it was not built"):
        _backends.select_kernels("native")


def test_an_absurd_thread_count_is_capped():
    assert _backends.select_kernels(threads=10**12).threads <= max(4 * os.cpu_count(), 16)


def test_overlapping_solves_restore_the_blas_threads():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    importlib.import_module("scipy.linalg")
    if not counts():
        pytest.skip("this BLAS has no setting for threads")
    with threadpool_limits(3, user_api="blas"):
        first, second = blas_threads(1), blas_threads(2)
        first.__enter__()
        second.__enter__()
        assert counts() == {1}
        first.__exit__(None, None, None)
        assert counts() == {2}
        second.__exit__(None, None, None)
        assert counts() == {3}
        with blas_threads(64):
            assert counts() == {3}
