"""Arrays that wait on disk."""

import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rascil_hvox.machine import require_disk

from .errors import naming_system_errors

_MOUNTS = Path("/proc/self/mountinfo")
_MEMORY_SYSTEMS = "tmpfs", "ramfs", "devtmpfs"
_LARGE_FILES = "/var/tmp"  # Systems whose /tmp is memory keep this on disk.


def _writing_in(folder: str) -> AbstractContextManager[None]:
    return naming_system_errors(f"cannot write a temporary file in {folder}")


def _bytes_of(array: np.ndarray) -> memoryview:
    """In C order. They are the array's own if it is C-contiguous."""
    return array.ravel().view(np.uint8).data


class _SpooledArray(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Spool:
    """Its file has no name, so not even a killed run leaves it behind. Threads may share it."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        with _writing_in(folder):
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._arrays: list[_SpooledArray] = []
        self._end = 0
        self._lock = threading.Lock()

    def put(self, array: np.ndarray) -> int:
        """Append an array, and return the place from which `get` reads it."""
        with self._lock:
            place = len(self._arrays)
            offset = self._end
            self._arrays.append(_SpooledArray(offset, array.shape, array.dtype))
            self._end += array.nbytes
        content = _bytes_of(array)
        done = 0
        with _writing_in(self.folder):
            while done < len(content):
                done += os.pwrite(self._file.fileno(), content[done:], offset + done)
        return place

    def get(self, place: int) -> np.ndarray:
        offset, shape, dtype = self._arrays[place]
        array = np.empty(shape, dtype)
        content = _bytes_of(array)
        done = 0
        with naming_system_errors(f"cannot read a temporary file in {self.folder}"):
            while done < len(content):
                count = os.preadv(self._file.fileno(), [content[done:]], offset + done)
                if not count:
                    raise OSError("it has been cut short")
                done += count
        return array

    def close(self) -> None:
        with suppress(OSError):  # A network's file system may report a failed write again.
            self._file.close()


@contextmanager
def open_spool(folder: str, nbytes: float) -> Iterator[Spool]:
    """A spool in `folder`, with room for `nbytes`."""
    require_disk(folder, nbytes)
    with closing(Spool(folder)) as spool:
        yield spool


def _is_memory(folder: str) -> bool:
    """False where the system does not say."""
    device = os.stat(folder).st_dev
    with suppress(OSError):
        for line in _MOUNTS.read_text(errors="replace").splitlines():
            # The third field is the device, and the file system's type follows a lone dash.
            mount, _, system = line.partition(" - ")
            if mount.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return system.split()[0] in _MEMORY_SYSTEMS
    return False


def folder_on_disk(wanted: str | None = None) -> str:
    """A folder for large temporary files: by default the system's. One that is itself memory would spare none."""
    folder = wanted or tempfile.gettempdir()
    if not _is_memory(folder):
        return folder
    if not os.environ.get("TMPDIR") and os.path.isdir(_LARGE_FILES) and not _is_memory(_LARGE_FILES):
        return _LARGE_FILES
    raise OSError(f"{folder} is in memory, and not on a disk")
