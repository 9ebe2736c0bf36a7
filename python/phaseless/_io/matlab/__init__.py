"""MATLAB's three binary formats."""

from .v4 import is_v4, v4_arrays
from .v5 import v5_arrays
from .v73 import v73_arrays

__all__ = ["is_v4", "v4_arrays", "v5_arrays", "v73_arrays"]
