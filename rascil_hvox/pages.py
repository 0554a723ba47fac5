"""Keeps pages that hold nothing out of the process's resident memory."""

import ctypes
import math
import mmap
from contextlib import suppress

import numpy as np

_HUGE_PAGES_FROM = 1 << 22  # Bytes: NumPy asks for huge pages for an array of this size or more.


def sparse_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """For an array that stays mostly zero. In NumPy's own, each value that is set takes up to 2 MB."""
    nbytes = 8 * math.prod(shape)
    if nbytes < _HUGE_PAGES_FROM:
        return np.zeros(shape)
    pages = mmap.mmap(-1, nbytes, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # Not every system has huge pages.
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.ndarray(shape, float, buffer=pages)


def return_freed_memory() -> None:
    """glibc keeps the pages of small arrays that were freed, though it cannot use them for large ones."""
    with suppress(AttributeError):  # It is another C library.
        ctypes.CDLL(None).malloc_trim(0)
