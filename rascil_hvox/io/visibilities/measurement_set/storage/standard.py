"""StandardStMan: buckets that each hold some rows of several columns, one column after another.

An array column that is not "direct" has only offsets there. They lead into a second file, to a shape and the values.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .aipsio import AipsIO
from .columns import ColumnLayout, ManagerLayout, Shape, StorageManager, WantedRows, in_channels
from .files import ManagerFile, bytes_for, decoded, expect

HEADER_BYTES = 512  # before the first bucket
_LINK_BYTES = 8  # at the start of a bucket of the index: the number of the next one, twice
_SHARED_BYTES = 1 << 23  # Up to this, whole buckets are read once for all columns. Arbitrary: it bounds the memory.


class _BucketIndex(NamedTuple):
    """Of columns that share buckets."""

    slots: int  # rows that a bucket has room for
    edges: np.ndarray  # each bucket's first row, and then the number of rows
    buckets: np.ndarray

    def locate(self, rows: WantedRows) -> tuple[np.ndarray, slice | np.ndarray]:
        """The buckets that hold some rows, and the rows' places among all the slots of those."""
        first, last = (self.edges.searchsorted(rows.numbers[[0, -1]], "right") - 1).tolist()
        edges = self.edges[first : last + 1]
        buckets = self.buckets[first : last + 1]
        if rows.is_unbroken and edges[-1] - edges[0] == (last - first) * self.slots:
            start = int(rows.numbers[0] - edges[0])
            return buckets, slice(start, start + len(rows.numbers))
        counts = np.diff(rows.numbers.searchsorted(edges), append=len(rows.numbers))
        used = np.flatnonzero(counts)
        return buckets[used], rows.numbers + np.repeat(self.slots * np.arange(len(used)) - edges[used], counts[used])


class _Buckets(NamedTuple):
    """Those that hold some rows."""

    starts: np.ndarray  # in the file
    places: slice | np.ndarray  # of the rows, among their slots
    content: np.ndarray | None  # (bucket, byte), unless that is too much


class StandardManager(StorageManager):
    def __init__(self, layout: ManagerLayout) -> None:
        self._layout = layout
        self._file = ManagerFile(layout.path)
        described = AipsIO(layout.header)
        with described.inside("SSM", versions=[1, 2]):
            described.string()
            self._column_offsets = described.block().tolist()
            self._index_of_column = described.block().tolist()
        header = AipsIO(self._file.read(0, HEADER_BYTES).tobytes(), layout.byte_order)
        with header.inside("StandardStMan", versions=[1, 2, 3]) as version:
            if version >= 3:
                header.flag()  # the byte order
            self._bucket_bytes = header.number()
            header.take(16)  # the numbers of buckets: in all, cached, free, and the first free one
            index_buckets = header.number()
            first_index_bucket = header.number("i")
            index_offset = header.number() if version >= 2 else 0
            header.number()  # the last bucket of strings
            index_bytes = header.number()
            index_count = header.number()
        content = self._chain(first_index_bucket, index_buckets, index_offset or _LINK_BYTES)
        stream = AipsIO(content[:index_bytes], layout.byte_order)
        self._indices = [self._next_index(stream) for _ in range(index_count)]

    def _chain(self, bucket: int, count: int, offset: int) -> bytes:
        """What some linked buckets hold from `offset` on."""
        expect(count * self._bucket_bytes <= self._file.size, "a longer file")
        pieces = []
        for _ in range(count):
            content = self._file.read(HEADER_BYTES + bucket * self._bucket_bytes, self._bucket_bytes).tobytes()
            pieces.append(content[offset:])
            bucket = int.from_bytes(content[_LINK_BYTES // 2 : _LINK_BYTES], "big", signed=True)
        return b"".join(pieces)

    def _next_index(self, stream: AipsIO) -> _BucketIndex:
        with stream.inside("SSMIndex", versions=[1, 2]) as version:
            used = stream.number()
            slots = stream.number()
            stream.number()  # of columns
            stream.skip_object()  # the free space
            last_rows = stream.block("I" if version == 1 else "Q")[:used]
            buckets = stream.block()[:used]
        edges = np.concatenate([[0], last_rows + 1])
        lengths = np.diff(edges)
        is_sound = len(buckets) == len(lengths) and ((lengths > 0) & (lengths <= slots)).all()
        expect(is_sound and edges[-1] == self._layout.nrows, "an index of all the table's rows")
        return _BucketIndex(slots, edges, buckets)

    def _buckets(self, number: int, rows: WantedRows) -> _Buckets:
        if (self, number) not in rows.kept:
            buckets, places = self._indices[number].locate(rows)
            starts = HEADER_BYTES + buckets * self._bucket_bytes
            is_shared = len(starts) * self._bucket_bytes <= _SHARED_BYTES
            content = self._file.records(starts, self._bucket_bytes) if is_shared else None
            rows.kept[self, number] = _Buckets(starts, places, content)
        return rows.kept[self, number]

    def _in_buckets(self, place: int, rows: WantedRows, dtype: np.dtype, count: int) -> np.ndarray:
        """(row, value), of a column that has `count` values in each slot."""
        number = self._index_of_column[place]
        offset = self._column_offsets[place]
        slots = self._indices[number].slots
        size = bytes_for(slots * count, dtype)
        expect(offset + size <= self._bucket_bytes, "a column that fits its bucket")
        starts, places, content = self._buckets(number, rows)
        if content is None and not isinstance(places, slice):  # The other rows of so many buckets could fill memory.
            bucket, slot = np.divmod(places, slots)
            return self._file.values(starts[bucket] + offset, slot * count, dtype, count)
        stored = self._file.records(starts + offset, size) if content is None else content[:, offset : offset + size]
        return np.ascontiguousarray(decoded(stored, dtype, slots * count)).reshape(-1, count)[places]

    def _offsets(self, column: ColumnLayout, rows: WantedRows) -> np.ndarray:
        """In the file of arrays; 0 for a cell without a value."""
        dtype = np.dtype(self._layout.byte_order + "i8")
        return self._in_buckets(column.place, rows, dtype, count=1)[:, 0].astype(np.int64, copy=False)

    @cached_property
    def _arrays(self) -> ManagerFile:
        file = ManagerFile(self._layout.path + "i")
        expect(not file.read(0, 4).any(), "a file of arrays without counts of references")
        return file

    def _indirect(self, column: ColumnLayout, rows: WantedRows, shape: Shape) -> np.ndarray:
        offsets = self._offsets(column, rows)
        expect(offsets.all(), "a value in every cell")
        stated = np.array([len(shape), *shape[::-1]], self._layout.byte_order + "u4")
        count = math.prod(shape)
        stored = self._arrays.records(offsets, stated.nbytes + bytes_for(count, column.dtype))
        shapes = stored[:, : stated.nbytes].view(stated.dtype)
        expect(all((found == wanted).all() for found, wanted in zip(shapes.T, stated, strict=True)), "one shape")
        return decoded(stored[:, stated.nbytes :], column.dtype, count)

    def cells(self, column: ColumnLayout, rows: WantedRows, shape: Shape, channels: slice) -> np.ndarray:
        if column.direct_shape is None:
            values = self._indirect(column, rows, shape)
        else:
            expect(column.direct_shape == shape, "another shape")
            values = self._in_buckets(column.place, rows, column.dtype, math.prod(shape))
        return in_channels(values.reshape(-1, *shape), channels)

    def is_empty(self, column: ColumnLayout, rows: WantedRows) -> bool:
        return column.direct_shape is None and not self._offsets(column, rows).any()
