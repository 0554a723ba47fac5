"""IncrementalStMan: a value is stored only where it changes.

A bucket serves some rows. It starts with the offset of its own index, then come the values, and then that index: for
each column, the rows at which its value changes and where those values are.
"""

import math
import struct

import numpy as np

from .aipsio import AipsIO
from .columns import ColumnLayout, ManagerLayout, Shape, StorageManager, WantedRows, in_channels
from .files import ManagerFile, bytes_for, decoded, expect
from .standard import HEADER_BYTES

_WORD = 4  # bytes
_LONGEST_OFFSET = 0x0FFFFFFF  # The bits above these mark a bucket with 64-bit rows.


class IncrementalManager(StorageManager):
    def __init__(self, layout: ManagerLayout) -> None:
        self._byte_order = layout.byte_order
        self._file = ManagerFile(layout.path)
        header = AipsIO(self._file.read(0, HEADER_BYTES).tobytes(), layout.byte_order)
        with header.inside("IncrementalStMan", versions=[4, 5]) as version:
            if version >= 5:
                header.flag()  # the byte order
            self._bucket_bytes = header.number()
            end = HEADER_BYTES + header.number() * self._bucket_bytes
            header.take(16)  # the size of the cache, a count of columns, and the free buckets
        index = AipsIO(self._file.read(end, self._file.size - end).tobytes(), layout.byte_order)
        with index.inside("ISMIndex", versions=[1]):
            used = index.number()
            self._edges = index.block()[: used + 1]  # each bucket's first row, and then the number of rows
            self._buckets = index.block()[:used]
        is_sound = len(self._edges) == len(self._buckets) + 1 and (np.diff(self._edges) > 0).all()
        expect(is_sound and self._edges[[0, -1]].tolist() == [0, layout.nrows], "an index of all the table's rows")

    def _changes(self, bucket: int, place: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a bucket, from its first, at which a column changes; and the new values as (change, byte)."""
        content = self._file.read(HEADER_BYTES + bucket * self._bucket_bytes, self._bucket_bytes)
        word = self._byte_order + "I"
        (at,) = struct.unpack_from(word, content.data)
        expect(at <= _LONGEST_OFFSET, "32-bit rows")
        for _ in range(place):
            at += _WORD * (1 + 2 * struct.unpack_from(word, content.data, at)[0])
        (count,) = struct.unpack_from(word, content.data, at)
        rows, offsets = np.frombuffer(content, word, 2 * count, at + _WORD).astype(np.int64).reshape(2, count)
        expect(rows[0] == 0, "a value for a bucket's first row")
        return rows, content[_WORD + offsets[:, None] + np.arange(size)]

    def cells(self, column: ColumnLayout, rows: WantedRows, shape: Shape, channels: slice) -> np.ndarray:
        expect(column.direct_shape == shape, "cells that are stored directly")
        count = math.prod(shape)
        first_rows = []
        stored = []
        for used in np.flatnonzero(np.diff(rows.numbers.searchsorted(self._edges))).tolist():
            changed, values = self._changes(int(self._buckets[used]), column.place, bytes_for(count, column.dtype))
            first_rows.append(self._edges[used] + changed)
            stored.append(values)
        repeats = np.diff(rows.numbers.searchsorted(np.concatenate(first_rows)), append=len(rows.numbers))
        distinct = decoded(np.concatenate(stored), column.dtype, count).reshape(-1, *shape)
        native = in_channels(distinct, channels).astype(column.dtype.newbyteorder("="))
        return native.repeat(repeats, axis=0)

    def is_empty(self, column: ColumnLayout, rows: WantedRows) -> bool:
        return False
