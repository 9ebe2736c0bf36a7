"""The directive `checks`: the list of checks, from their code."""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from phaseless._verdict.checks import CHECKS, Check


def entry(check: Check) -> str:
    statuses = sorted({new for old, new in check.demotes.items() if new != old} or {*check.demotes.values()})
    text = f"## {check.name}\n\n{check.asks} A failure is {' or '.join(f'`{each}`' for each in statuses)}.\n"
    # The blanks are filled from the fit.
    message = re.sub(r"(\s*\{\w+\})+", " ...", f"{check.cause} {check.remedy}").replace("....", "...")
    return f"{text}\n> {message}\n" if message.strip(" .") else text


class Checks(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        return self.parse_text_to_nodes("\n".join(map(entry, CHECKS)), allow_section_headings=True)


def setup(app: Sphinx) -> None:
    app.add_directive("checks", Checks)
