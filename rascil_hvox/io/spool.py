"""Arrays that wait on disk."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import IO

import numpy as np

from rascil_hvox.machine import require_disk

from .errors import naming_system_errors


def _writing_in(folder: str) -> AbstractContextManager[None]:
    return naming_system_errors(f"cannot write a temporary file in {folder}")


class Spool:
    def __init__(self, file: IO[bytes], folder: str) -> None:
        self._file = file
        self._folder = folder

    def put(self, array: np.ndarray) -> int:
        """Append an array, and return the place from which `get` reads it."""
        with _writing_in(self._folder):
            place = self._file.seek(0, os.SEEK_END)
            np.save(self._file, array)
            self._file.flush()
        return place

    def get(self, place: int) -> np.ndarray:
        with naming_system_errors(f"cannot read a temporary file in {self._folder}"):
            self._file.seek(place)
            return np.load(self._file)


@contextmanager
def open_spool(folder: str, nbytes: float) -> Iterator[Spool]:
    """A spool in `folder`, with room for `nbytes`. Its file has no name, so not even a killed run leaves it behind."""
    require_disk(folder, nbytes)
    with _writing_in(folder):
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    try:
        yield Spool(file, folder)
    finally:
        with suppress(OSError):  # After a failed write, closing tries it again.
            file.close()
