"""Optional packages, and how to get one that is missing."""

import importlib
from types import ModuleType


def how_to_install(extra: str, package: str) -> str:
    return f'run pip install ".[{extra}]" in the clone of phaseless, or pip install {package}'


def optional_module(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None
