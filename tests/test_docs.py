"""Runs the ```python blocks of the README and the docs: a page's blocks in order, in one namespace."""

import re
from pathlib import Path

import pytest

from marks import slow
from phaseless._verdict.checks import CHECKS

ROOT = Path(__file__).parents[1]
OPTIONAL = {"jax", "matplotlib", "mpi4py", "pylops", "solvephase", "torch"}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COSTLY = {"backend", "command", "compare", "fourier-ptychography", "priors", "ptychography"}


def blocks(page):
    """Compiled so that a traceback gives the line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        compile("\n" * text.count("\n", 0, found.start(1)) + found[1], str(page), "exec")
        for found in BLOCK.finditer(text)
    ]


@pytest.mark.parametrize(
    "page",
    [slow(page) if page.stem in COSTLY else page for page in PAGES if blocks(page)],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        try:
            exec(block, namespace)
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] not in OPTIONAL:
                raise
            pytest.skip(f"the rest of {page.name} needs {error.name}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_check_says_what_it_asks():
    """The manual's list is generated from that."""
    assert [check.name for check in CHECKS if not check.asks] == []
