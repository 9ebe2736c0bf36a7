"""Imports run one way, and names follow one rule."""

import ast
import graphlib
from functools import cache
from pathlib import Path

import phaseless

ROOT = Path(phaseless.__file__).parent
# As in CONTRIBUTING.md. A wing imports only from those after it.
WINGS = [
    "__main__",
    "_cli",
    "_bench",
    "__init__",
    "scans",
    "_tools",
    "_studies",
    "torch",
    "landscape",
    "plots",
    "_engine",
    "_strategies",
    "_instruments",
    "_result",
    "_verdict",
    "methods",
    "_model",
    "losses",
    "priors",
    "_maps",
    "operators",
    "_backends",
    "_io",
    "_base",
    "_version",
    "_core",
]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


@cache
def tree(name):
    return ast.parse(MODULES[name].read_text(encoding="utf-8"))


def imports(name):
    """Also those inside functions, and those for type checking."""
    for node in ast.walk(tree(name)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = name.split(".")[: -node.level] + (node.module.split(".") if node.module else [])
            for alias in node.names:
                named = [*base, alias.name]
                candidates = (
                    ".".join(each) for each in (named, [*named, "__init__"], base, [*base, "__init__"])
                )
                yield next((each for each in candidates if each in MODULES), "_core")


def test_imports_run_down_the_list_of_wings():
    def height(name):
        return WINGS.index(name.split(".")[0])

    assert [(name, used) for name in MODULES for used in imports(name) if height(used) < height(name)] == []


def test_no_module_imports_itself_by_a_detour():
    graph = {name: set(imports(name)) - {name} for name in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_a_folder_or_its_modules_have_the_underscore_never_both_or_neither():
    nested = [name.split(".") for name in MODULES if "." in name and not name.endswith("__init__")]
    assert [parts for parts in nested if parts[0].startswith("_") == parts[-1].startswith("_")] == []
