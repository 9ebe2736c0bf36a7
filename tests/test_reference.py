"""Every public name has an entry with its arguments, its results and an example that runs."""

import doctest
import importlib
import importlib.util
import inspect
import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import phaseless
from marks import slow
from phaseless._model.prediction import FittedModel

MODULES = ["landscape", "losses", "methods", "operators", "plots", "priors", "scans"]


def entries(module):
    """The functions and classes that it exports, and the classes' methods."""
    owners = [getattr(module, name) for name in module.__all__]
    owners += [FittedModel] if module is phaseless else []
    for owner in filter(callable, owners):
        yield owner
        if inspect.isclass(owner):
            for name, member in inspect.getmembers(owner, inspect.isroutine):
                ours = (getattr(member, "__module__", None) or "").startswith("phaseless")
                if ours and (name == "__call__" or not name.startswith("_")):
                    yield member


def section(doc, titles):
    return "".join(re.findall(rf"^(?:{titles}):\n((?: .*\n|\n)+)", doc + "\n", re.MULTILINE))


def lacks(entry):
    doc, signature = inspect.cleandoc(entry.__doc__ or ""), inspect.signature(entry)
    told = set(re.findall(r"^    \**(\w+): ", section(doc, "Args|Attributes"), re.MULTILINE))
    taken = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
    yield from (f"the argument {name}" for name in sorted(taken - told))
    yield from (f"the {name} that it describes" for name in sorted(told - taken))
    returns = not inspect.isclass(entry) and signature.return_annotation not in (None, "None")
    if returns and not section(doc, "Returns"):
        yield "its result"
    if ">>>" not in section(doc, "Example"):
        yield "an example"


@pytest.fixture(params=["phaseless", *MODULES, slow("torch")])
def module(request):
    if request.param == "torch":
        pytest.importorskip("torch")
    return (
        phaseless if request.param == "phaseless" else importlib.import_module(f"phaseless.{request.param}")
    )


def test_a_bare_docstring_is_found_lacking():
    def scale(x, factor=2) -> float:
        """Scales.

        Args:
            x: A number.
            by: Another.
        """

    assert list(lacks(scale)) == [
        "the argument factor",
        "the by that it describes",
        "its result",
        "an example",
    ]


def test_entries_are_whole(module):
    assert [f"{each.__qualname__} lacks {what}" for each in entries(module) for what in lacks(each)] == []


def test_the_manual_shows_every_module_and_name():
    pages = (Path(__file__).parents[1] / "docs" / "reference").glob("*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    shown = re.findall(r"^\.\. (?:auto\w+|data):: (?:phaseless\.)?(\w+)$", text, re.MULTILINE)
    assert set(shown) == {*phaseless.__all__, *MODULES, "torch"}


def write_scan(path):
    with h5py.File(path, "w") as file:
        file["entry_1/data_1/data"] = np.ones((4, 16, 16))
        file["entry_1/data_1/translation"] = 1e-7 * np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]])
        file["entry_1/instrument_1/source_1/wavelength"] = 1e-10
        for name, value in {"distance": 1.0, "x_pixel_size": 1e-4, "y_pixel_size": 1e-4}.items():
            file[f"entry_1/instrument_1/detector_1/{name}"] = value


@pytest.mark.slow
def test_examples_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    write_scan("scan.cxi")
    runner, failures = doctest.DocTestRunner(verbose=False), []
    for entry in dict.fromkeys(entries(module)):
        if "from mpi4py" not in entry.__doc__ or importlib.util.find_spec("mpi4py"):
            names = {"np": np, "phaseless": phaseless}
            example = doctest.DocTestParser().get_doctest(entry.__doc__, names, entry.__qualname__, None, 0)
            runner.run(example, out=failures.append)
    assert runner.tries
    assert not failures, "".join(failures)
