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
    """Hands out pieces of some memory. Fresh pages for every block would cost as much as its FFTs."""

    def __init__(self, memory: np.ndarray) -> None:
        self._bytes = memory
        self._used = 0

    @staticmethod
    def of_size(nbytes: int) -> "Scratch":
        return Scratch(aligned(nbytes, np.uint8))

    def most_rows(self, size: int, dtype: DTypeLike) -> int:
        """How many `rows` of this size still fit."""
        nbytes = size * np.dtype(dtype).itemsize
        return max(len(self._bytes) - self._used, 0) // (nbytes + -nbytes % NATIVE_BYTES)

    def empty(self, size: int, dtype: DTypeLike) -> np.ndarray:
        start = self._used
        stop = start + size * np.dtype(dtype).itemsize
        if stop > len(self._bytes):  # Kernels check no bounds, so a short array must never reach them.
            raise RuntimeError(f"internal error: a block needs more than its planned {len(self._bytes)} bytes")
        self._used = stop + -stop % NATIVE_BYTES
        return self._bytes[start:stop].view(dtype)

    def rows(self, count: int, size: int, dtype: DTypeLike) -> np.ndarray:
        """Like `count` calls of `empty`: each row starts on a cache line of its own."""
        stride = size + -size % (NATIVE_BYTES // np.dtype(dtype).itemsize)
        return self.empty(count * stride, dtype).reshape(count, stride)[:, :size]

    def zeros(self, size: int, dtype: DTypeLike) -> np.ndarray:
        array = self.empty(size, dtype)
        array.fill(0)
        return array

    def rest(self) -> "Scratch":
        """What has not been handed out, for one step of the work. The next step may take the same memory again."""
        return Scratch(self._bytes[self._used :])
