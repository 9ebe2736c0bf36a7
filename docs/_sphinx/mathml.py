"""Mathematics as MathML, which browsers draw with no script and no network."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx


def mathml(node: nodes.Element, display: str) -> str:
    # A browser spaces a bar as an operator, unless it opens or closes a group.
    grouped = node.astext().replace(r"\lvert", r"{\lvert").replace(r"\rvert", r"\rvert}")
    return convert(grouped, display=display)


def inline(writer: Any, node: nodes.math) -> None:
    writer.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def block(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(mathml(node, "block"))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
