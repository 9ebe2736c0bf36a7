"""Links that lead to an example's source in the repository lead to its page in the site."""

import re

from sphinx.application import Sphinx


def to_gallery(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = re.sub(r"\]\((?:\.\./)+examples/(\w+)\.py\)", r"](/gallery/\1.rst)", source[0])
    source[0] = re.sub(r"\]\((?:\.\./)+examples\)", "](/gallery/index.rst)", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", to_gallery)
