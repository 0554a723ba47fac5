"""Bytes and values from a storage manager's file. Any number of threads may read it at once."""

import itertools
import os
import weakref

import numpy as np

_GAP_BYTES = 1 << 14  # A shorter gap is read through, since a further call would cost as much. Arbitrary.
_SPAN_BYTES = 1 << 21  # Read at once, gaps included. Arbitrary: it bounds the memory.


class NotUnderstoodError(Exception):
    """The cells are stored in a way that only casacore can read, or can give the right error for."""


def expect(condition: object, what: str) -> None:
    if not condition:
        raise NotUnderstoodError(f"expected {what}")


def bits_of(dtype: np.dtype) -> int:
    """Of one stored value. Booleans are packed, from the lowest bit up."""
    return 1 if dtype.kind == "b" else 8 * dtype.itemsize


def bytes_for(count: int, dtype: np.dtype) -> int:
    return -(-count * bits_of(dtype) // 8)


def decoded(stored: np.ndarray, dtype: np.dtype, count: int) -> np.ndarray:
    """From (record, byte) to (record, value), with the first `count` values of each record."""
    if dtype.kind == "b":
        return np.unpackbits(stored, axis=1, count=count, bitorder="little").view(bool)
    return stored[:, : count * dtype.itemsize].view(dtype)


class ManagerFile:
    def __init__(self, path: str) -> None:
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self.size = os.fstat(self._descriptor).st_size

    def _fill(self, out: np.ndarray, start: int) -> np.ndarray:
        done = 0
        while done < len(out):
            count = os.preadv(self._descriptor, [out[done:].data], start + done)
            expect(count, "a longer file")
            done += count
        return out

    def read(self, start: int, size: int) -> np.ndarray:
        expect(0 <= start <= start + size <= self.size, "a longer file")
        return self._fill(np.empty(size, np.uint8), start)

    def records(self, starts: np.ndarray, size: int) -> np.ndarray:
        """(record, byte): `size` bytes from each of some places."""
        first = int(starts[0])
        steps = starts[1:] - starts[:-1]
        if not len(steps) or (steps == size).all():
            return self.read(first, len(starts) * size).reshape(-1, size)
        out = np.empty((len(starts), size), np.uint8)
        if steps.min() < 0:
            order = np.argsort(starts, kind="stable")
            out[order] = self.records(starts[order], size)
            return out
        expect(first >= 0 and starts[-1] + size <= self.size, "a longer file")
        after_gaps = 1 + np.flatnonzero(steps > size + _GAP_BYTES)
        span_edges = starts.searchsorted(np.arange(first, starts[-1], _SPAN_BYTES))
        whole = np.dtype((np.void, size))
        for low, high in itertools.pairwise(sorted({0, *after_gaps.tolist(), *span_edges.tolist(), len(starts)})):
            start = int(starts[low])
            if high == low + 1 or (steps[low : high - 1] == size).all():
                self._fill(out[low:high].reshape(-1), start)
                continue
            span = self.read(start, int(starts[high - 1]) + size - start)
            at_every_byte = np.ndarray(len(span) - size + 1, whole, span, strides=(1,))
            out[low:high].view(whole)[:, 0] = at_every_byte[starts[low:high] - start]
        return out

    def values(self, starts: np.ndarray, skipped: np.ndarray, dtype: np.dtype, count: int) -> np.ndarray:
        """(record, value): `count` values from each of some places, after `skipped` others."""
        if dtype.kind != "b":
            return self.records(starts + skipped * dtype.itemsize, count * dtype.itemsize).view(dtype)
        starts = starts + (skipped >> 3)
        shifts = np.broadcast_to(skipped & 7, starts.shape)

        def shifted(places: np.ndarray, shift: int) -> np.ndarray:
            return decoded(self.records(places, bytes_for(shift + count, dtype)), dtype, shift + count)[:, shift:]

        if not shifts.any():
            return shifted(starts, 0)
        out = np.empty((len(starts), count), bool)
        for shift in np.unique(shifts).tolist():
            out[shifts == shift] = shifted(starts[shifts == shift], shift)
        return out
