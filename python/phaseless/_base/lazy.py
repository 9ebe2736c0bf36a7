"""Names that a package imports on first use, so that a program loads only what it needs."""

import importlib
import sys
from collections.abc import Callable, Mapping
from typing import Any


def on_first_use(
    package: str, modules: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`. `modules` says where each name is; ".name" for a module."""
    namespace = vars(sys.modules[package])

    def attribute(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(modules[name], package)
        namespace[name] = module if modules[name] == f".{name}" else getattr(module, name)
        return namespace[name]

    return attribute, lambda: sorted({*namespace["__all__"], *modules})
