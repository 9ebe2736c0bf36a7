"""Reading the files that laboratories save, and writing results."""

from .atomic import check_destination, replacing
from .results import RESULT_SUFFIXES, check_result_size, read_start, write_result
from .sources import find, load, split_source
from .stored import Index, Stored, check_memory

__all__ = [
    "RESULT_SUFFIXES",
    "Index",
    "Stored",
    "check_destination",
    "check_memory",
    "check_result_size",
    "find",
    "load",
    "read_start",
    "replacing",
    "split_source",
    "write_result",
]
