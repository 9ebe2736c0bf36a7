"""Runs the ```python blocks of the README and the docs: a page's blocks in order, in one namespace.

A ```text block that follows one is what it prints, with ... for anything.
"""

import doctest
import re
from pathlib import Path

import pytest

from marks import slow
from phaseless._verdict.checks import CHECKS

ROOT = Path(__file__).parents[1]
OPTIONAL = {"jax", "matplotlib", "mpi4py", "pylops", "solvephase", "torch"}
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ON_LAB_DATA = {"calibration": "diffuser", "planes": "planes", "pupil": "psf"}  # page: its folder
COSTLY = {"backend", "compare", "priors", "tutorial", *ON_LAB_DATA}


def blocks(page):
    """Compiled so that a traceback gives the line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        (compile("\n" * text.count("\n", 0, found.start(1)) + found[1], str(page), "exec"), found[2])
        for found in BLOCK.finditer(text)
    ]


@pytest.mark.parametrize(
    "page",
    [slow(page) if page.stem in COSTLY else page for page in PAGES if blocks(page)],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch, capsys, request):
    if page.stem in ON_LAB_DATA:
        for file in (request.getfixturevalue("lab_data") / ON_LAB_DATA[page.stem]).iterdir():
            (tmp_path / file.name).symlink_to(file.resolve())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for block, shown in blocks(page):
        try:
            exec(block, namespace)
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] not in OPTIONAL:
                raise
            pytest.skip(f"the rest of {page.name} needs {error.name}")
        printed = capsys.readouterr().out
        assert shown is None or doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), (
            printed
        )


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    if not (target.exists() and anchor):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)\s]+)", re.sub(r"`.*?`", "", prose(page)))
    assert [link for link in links if "://" not in link and not leads_somewhere(page, link)] == []


def test_every_check_says_what_it_asks():
    """The manual's list is generated from that."""
    assert [check.name for check in CHECKS if not check.asks] == []
