import os
import warnings

import pytest

import phaseless
from phaseless import _backends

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
