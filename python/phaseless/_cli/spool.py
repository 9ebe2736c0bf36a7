"""Prepared frames that are too large for memory."""

import tempfile
from pathlib import Path
from typing import IO

import numpy as np

from .._base.arrays import Array


class Spool:
    """Collects rows in a nameless file, which is begun only when they differ: a mask often has one for all.
    The file lies beside the output, since the folder for temporary files may itself be memory."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._count = folder, 0
        self._file: IO[bytes] | None = None

    def add(self, rows: Array) -> None:
        if not self._count:
            self._first = rows[:1].copy()
        try:
            if self._file is None and not (rows == self._first).all():
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                self._file.writelines([self._first.data] * self._count)
            if self._file is not None:
                self._file.write(np.ascontiguousarray(rows, self._first.dtype).data)
                self._file.flush()
        except OSError as error:
            words = f"cannot keep the prepared frames there: {error.strerror}"
            raise OSError(error.errno, words, str(self._folder)) from error
        self._count += len(rows)

    def array(self) -> Array:
        """Just the first row, if all are alike."""
        if self._file is None:
            return self._first
        with self._file:
            return np.memmap(self._file, self._first.dtype, "r", shape=(self._count, *self._first.shape[1:]))
