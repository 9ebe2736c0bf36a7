import os
from types import SimpleNamespace

import psutil
import pytest

from phaseless._base import machine


@pytest.fixture
def container(tmp_path, monkeypatch):
    """container(membership, files) stands in for the system's control groups, on a machine of 64 cores."""

    def make(membership, files):
        for name, text in {**files, "membership": membership}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    machine._core_quota.cache_clear()
    yield make
    machine._core_quota.cache_clear()


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/job/step", {"job/cpu.max": "200000 100000", "job/step/cpu.max": "800000 100000"}, 2),
        ("3:cpu,cpuacct:/j", {"cpu/j/cpu.cfs_quota_us": "400000", "cpu/j/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("not as expected", {}, 64),
    ],
)
def test_a_quota_limits_the_cores(container, membership, files, cores):
    container(membership, files)
    assert machine.usable_cores() == cores


@pytest.mark.parametrize("name", ["memory.max", "memory/memory.limit_in_bytes"])
def test_more_memory_than_the_container_has_is_refused(container, name):
    container("0::/", {name: "100000000"})
    machine.require_memory(9e7, "x")
    with pytest.raises(ValueError, match=r"x needs about 0\.2 GB of memory, but 0\.1 GB are available"):
        machine.require_memory(2e8, "x")


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("", "memory.max", "memory.current", ""),
        ("memory/", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_what_the_container_uses_is_not_free_but_its_file_cache_is(container, folder, limit, usage, prefix):
    stat = f"anon 600\n{prefix}active_file 100\n{prefix}inactive_file 200\n"
    container("0::/", {folder + limit: "1000", folder + usage: "900", folder + "memory.stat": stat})
    assert machine.usable_memory() == 400


def test_memory_is_known_on_a_system_without_proc(container, monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_MEMINFO", tmp_path / "absent")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=12345))
    assert machine.usable_memory() == 12345
