"""Reads rows of chunked arrays. HDF5 unpacks a whole chunk for any part of it, and a chunk may span many pages."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

_SLAB_BYTES = 1 << 28  # Of one array. Arbitrary: it bounds the memory, and larger chunks are unpacked more than once.


class _Slab(NamedTuple):
    """Whole rows, up to the end of a chunk."""

    start: int
    values: np.ndarray


def _read(dataset: Any, start: int, stop: int) -> np.ndarray:
    return dataset[start:stop]


class SlabReader:
    """Keeps the rows that were unpacked with the last ones asked for."""

    def __init__(self) -> None:
        self._slabs: dict[str, _Slab] = {}
        self.lock = threading.Lock()  # Hold it to call `rows`.

    def _take_kept(self, name: str, rows: slice) -> list[np.ndarray]:
        """The first of these rows, if they are kept. A slab that is used up is let go."""
        slab = self._slabs.pop(name, None)
        if slab is None or not 0 <= rows.start - slab.start < len(slab.values):
            return []
        if rows.stop - slab.start < len(slab.values):
            self._slabs[name] = slab
        return [slab.values[rows.start - slab.start : rows.stop - slab.start].copy()]

    def rows(self, dataset: Any, rows: slice) -> np.ndarray:
        if dataset.chunks is None:
            return _read(dataset, rows.start, rows.stop)
        pieces = self._take_kept(dataset.name, rows)
        start = rows.start + sum(map(len, pieces))
        if start < rows.stop:
            height = dataset.chunks[0]
            most_rows = _SLAB_BYTES // (math.prod(dataset.shape[1:]) * dataset.dtype.itemsize)
            stop = min(math.ceil(rows.stop / height) * height, rows.stop + most_rows)
            self._slabs[dataset.name] = _Slab(start, _read(dataset, start, stop))
            pieces += self._take_kept(dataset.name, slice(start, rows.stop))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


_LEFT: WeakKeyDictionary[object, SlabReader] = WeakKeyDictionary()


@contextmanager
def slab_reader(file: object) -> Iterator[SlabReader]:
    """A reader that goes on where the last part of this file ended. Only the latest file's rows stay in memory."""
    reader = _LEFT.pop(file, None) or SlabReader()
    _LEFT.clear()
    yield reader
    _LEFT[file] = reader
