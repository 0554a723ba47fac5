"""AipsIO, in which casacore writes its headers: nested objects, each with a length, a name and a version."""

import struct
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np

from .files import expect

_MAGIC = 0xBEBEBEBE  # It comes before an outermost object.


class AipsIO:
    def __init__(self, content: bytes, byte_order: str = ">") -> None:
        self._content = memoryview(content)
        self._byte_order = byte_order
        self._at = 0
        self._depth = 0

    def take(self, size: int) -> memoryview:
        expect(0 <= size <= len(self._content) - self._at, "a longer header")
        self._at += size
        return self._content[self._at - size : self._at]

    def number(self, code: str = "I") -> int:
        """`code` is as in `struct`."""
        layout = self._byte_order + code
        return struct.unpack(layout, self.take(struct.calcsize(layout)))[0]

    def flag(self) -> bool:
        return bool(self.number("B") & 1)

    def string(self) -> bytes:
        return bytes(self.take(self.number()))

    def _numbers(self, code: str) -> np.ndarray:
        dtype = np.dtype(self._byte_order + code)
        return np.frombuffer(self.take(self.number() * dtype.itemsize), dtype).astype(np.int64)

    @contextmanager
    def inside(self, name: str, versions: Collection[int]) -> Iterator[int]:
        """Yields the version of the object that comes next, all of which must then be read."""
        expect(self._depth or self.number() == _MAGIC, "the start of a header")
        end = self._at + self.number()
        found = self.string()
        version = self.number()
        expect(found == name.encode() and version in versions, f"a known version of {name}")
        self._depth += 1
        yield version
        self._depth -= 1
        expect(self._at == end, f"the end of {name}")

    def skip_object(self) -> None:
        self.take(self.number() - 4)  # The length counts itself.

    def block(self, code: str = "I") -> np.ndarray:
        with self.inside("Block", versions=[1]):
            return self._numbers(code)

    def shape(self) -> tuple[int, ...]:
        """In NumPy's order, which is the reverse of casacore's."""
        with self.inside("IPosition", versions=[1, 2]) as version:
            return tuple(self._numbers("i" if version == 1 else "q")[::-1].tolist())
