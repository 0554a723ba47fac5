"""Working arrays that a thread reuses from block to block."""

import numpy as np
from numpy.typing import DTypeLike

from .simd import NATIVE_BYTES


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    """An uninitialised flat array that starts on a cache line."""
    nbytes = size * np.dtype(dtype).itemsize
    raw = np.empty(nbytes + NATIVE_BYTES, np.uint8)
    start = -raw.ctypes.data % NATIVE_BYTES
    return raw[start : start + nbytes].view(dtype)


class Scratch:
    """Hands out pieces of one allocation. Fresh pages for every block would cost as much as its FFTs."""

    def __init__(self, nbytes: int) -> None:
        self._bytes = aligned(nbytes, np.uint8)
        self._used = 0

    def reset(self) -> None:
        self._used = 0

    def empty(self, size: int, dtype: DTypeLike) -> np.ndarray:
        start, stop = self._used, self._used + size * np.dtype(dtype).itemsize
        if stop > len(self._bytes):  # Kernels check no bounds, so a short array must never reach them.
            raise RuntimeError(f"internal error: a block needs more than its planned {len(self._bytes)} bytes")
        self._used = stop + -stop % NATIVE_BYTES
        return self._bytes[start:stop].view(dtype)

    def zeros(self, size: int, dtype: DTypeLike) -> np.ndarray:
        array = self.empty(size, dtype)
        array.fill(0)
        return array
