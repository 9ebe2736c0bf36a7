"""What to measure, and on which machine."""

import importlib.metadata
import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

from threadpoolctl import threadpool_info

from .. import info
from .._backends import backend_name, default_threads, instruction_sets
from .table import Table


@dataclass(frozen=True)
class Plan:
    """A suite crosses these, and takes its own choice for those that are empty."""

    quick: bool = False
    sizes: Sequence[tuple[int, int]] = ()  # (m, n)
    frames: Sequence[tuple[int, int]] = ()  # (how many, their side)
    dtypes: Sequence[str] = ()
    backends: Sequence[str] = ()  # "native", "numba", or an instruction set of the former
    threads: Sequence[int] = field(default_factory=lambda: [default_threads()])

    def __post_init__(self) -> None:
        offered = ["native"] * bool(compiled_sets()) + ["numba", *compiled_sets()]
        for name in (name for name in self.backends if name not in offered):
            raise ValueError(f"there is no backend {name!r} here; choose from {', '.join(offered)}")

    @property
    def chosen_backends(self) -> Sequence[str]:
        return self.backends or [backend_name("auto")]


def compiled_sets() -> list[str]:
    """Those that this processor runs, fastest first."""
    return [name for name, present in instruction_sets().items() if present][::-1]


@contextmanager
def using(backend: str) -> Iterator[str]:
    """Yields the argument `backend` that selects one of a plan's."""
    whole = backend in ("native", "numba")
    with mock.patch.dict(os.environ, {} if whole else {"PHASELESS_ISA": backend}):
        yield backend if whole else "native"


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if "model name" in line:
                return line.split(":", 1)[1].strip()
    return platform.processor()


def machine(*rivals: str) -> dict[str, Any]:
    """With the versions of these packages too, if they are installed."""
    facts = {"processor": _processor(), **info()}
    for name in ("scipy", "numba", *rivals):
        with suppress(importlib.metadata.PackageNotFoundError):
            facts[name] = importlib.metadata.version(name)
    pools = (pool for pool in threadpool_info() if pool["user_api"] == "blas")
    return facts | {"blas": [f"{pool['internal_api']} {pool['version']}" for pool in pools]}


def heading(facts: dict[str, Any]) -> str:
    return ", ".join(f"{name}: {value}" for name, value in facts.items() if value) + "\n"


def record(facts: dict[str, Any], quick: bool, tables: Sequence[Table]) -> dict[str, Any]:
    """For JSON."""
    return {"machine": facts, "quick": quick, "tables": [asdict(table) for table in tables]}
