"""How many cores and how much memory this process may really use."""

import math
import os
from functools import cache
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _numbers(path: Path) -> list[int]:
    """The whole numbers in a small system file; none if it is missing or says "max"."""
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _groups(controller: str) -> list[Path]:
    """The folders whose limits bind this process, in cgroup versions 1 and 2."""
    folders = [_CGROUP, _CGROUP / controller]
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return folders
    for line in lines:
        names, _, member = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            inside = Path(member.lstrip("/"))
            root = _CGROUP / controller if names else _CGROUP
            folders += [root / level for level in (inside, *inside.parents)]
    return folders


@cache
def _core_quota() -> float:
    quotas = [math.inf]
    for folder in _groups("cpu"):
        pair = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(pair) == 2 and min(pair) > 0:
            quotas.append(math.ceil(pair[0] / pair[1]))
    return min(quotas)


def usable_cores() -> int:
    """After the affinity mask (taskset) and a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, _core_quota()))


def usable_memory() -> float:
    """Bytes that can still be allocated, as far as the system tells."""
    limits = [math.inf]
    for folder in _groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    try:
        lines = Path("/proc/meminfo").read_text().splitlines()
        limits += [1024 * int(line.split()[1]) for line in lines if line.startswith("MemAvailable")]
    except OSError:
        if hasattr(os, "sysconf"):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def require_memory(size: float, purpose: str) -> None:
    """Refuses before allocating: the system would rather kill the process than say no."""
    if size > 2**26 and size > (usable := usable_memory()):
        raise ValueError(
            f"{purpose} needs about {size / 1e9:.3g} GB of memory, but {usable / 1e9:.3g} GB are available"
        )
