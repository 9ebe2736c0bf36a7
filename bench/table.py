"""The table that every suite returns."""

from phaseless._bench.table import Table

__all__ = ["Table"]
