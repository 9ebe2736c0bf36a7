"""Users only read a class with `Attributes`, so its entry shows no constructor, and each field once."""

from typing import Any

from sphinx.application import Sphinx


def signature(app: Sphinx, kind: str, name: str, entry: Any, *rest: Any) -> tuple[str, None] | None:
    return ("", None) if kind == "class" and "Attributes:" in (entry.__doc__ or "") else None


def is_tuple_field(app: Sphinx, kind: str, name: str, entry: Any, *rest: Any) -> bool | None:
    return (entry.__doc__ or "").startswith("Alias for field") or None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-skip-member", is_tuple_field)
