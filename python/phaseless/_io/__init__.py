"""Reading the files that laboratories save, and writing results."""

from .atomic import check_destination, replacing
from .colour import CHANNELS
from .frame_files import series_of
from .results import RESULT_SUFFIXES, check_result_size, read_start, write_result
from .sources import Source, files_of, find, label, load, split_source
from .stored import Index, Stored, check_memory

__all__ = [
    "CHANNELS",
    "RESULT_SUFFIXES",
    "Index",
    "Source",
    "Stored",
    "check_destination",
    "check_memory",
    "check_result_size",
    "files_of",
    "find",
    "label",
    "load",
    "read_start",
    "replacing",
    "series_of",
    "split_source",
    "write_result",
]
