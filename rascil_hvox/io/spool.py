"""Arrays that wait on disk."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from rascil_hvox.machine import require_disk


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def put(self, array: np.ndarray) -> int:
        """Append an array, and return the place from which `get` reads it."""
        place = self._file.seek(0, os.SEEK_END)
        np.save(self._file, array)
        self._file.flush()
        return place

    def get(self, place: int) -> np.ndarray:
        self._file.seek(place)
        return np.load(self._file)


@contextmanager
def open_spool(folder: str, nbytes: float) -> Iterator[Spool]:
    """A spool in `folder`, with room for `nbytes`. Its file has no name, so not even a killed run leaves it behind."""
    require_disk(folder, nbytes)
    with tempfile.TemporaryFile(dir=folder) as file:
        yield Spool(file)
