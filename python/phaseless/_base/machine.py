"""How many cores and how much memory this process may really use."""

import math
import os
from functools import cache
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_MEMINFO = Path("/proc/meminfo")
# In cgroup versions 2 and 1: the limit, the usage, and the prefix of the counters that include subgroups.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_NO_LIMIT = 2**62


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


def usable_cores(allowed: int | None = None) -> int:
    """What a container's quota leaves of the `allowed` cores: by default, the affinity mask (taskset)."""
    if allowed is None:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, _core_quota()))


def _counters(path: Path) -> dict[str, int]:
    """The "name number" lines of a system file; none if it is missing."""
    try:
        rows = [line.split() for line in path.read_text().splitlines()]
        return {row[0].rstrip(":"): int(row[1]) for row in rows}
    except (OSError, ValueError, IndexError):
        return {}


def _room_in_group(folder: Path) -> float:
    for limit_file, usage_file, prefix in _MEMORY_FILES:
        if (limit := _numbers(folder / limit_file)) and limit[0] < _NO_LIMIT:
            # Cached files count as used, but the system drops them when it needs the room.
            counters = _counters(folder / "memory.stat")
            cached = sum(counters.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
            return max(0, limit[0] - max(0, sum(_numbers(folder / usage_file)) - cached))
    return math.inf


def _room_in_system() -> float:
    if (kilobytes := _counters(_MEMINFO).get("MemAvailable")) is not None:
        return 1024 * kilobytes
    import psutil

    return psutil.virtual_memory().available


def usable_memory() -> float:
    """Bytes that can still be allocated, as far as the system tells."""
    return min(_room_in_system(), *map(_room_in_group, set(_groups("memory"))))


def require_memory(size: float, purpose: str) -> None:
    """Refuses before allocating: the system would rather kill the process than say no."""
    if size > 2**26 and size > (usable := usable_memory()):
        raise ValueError(
            f"{purpose} needs about {size / 1e9:.3g} GB of memory, but {usable / 1e9:.3g} GB are available"
        )
