"""Values that wait on disk because memory is short. Each is pickled, with its large arrays written as they are."""

import io
import pickle
import shutil
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from rascil_hvox.machine import format_bytes

from .spool import Spool, folder_on_disk

_LARGE_BYTES = 1 << 12  # A smaller array stays in the pickle. Arbitrary.
# The disk is left a share of what was free at first, and no less than some bytes. Both are arbitrary.
_SPARED_SHARE = 0.25
_LEAST_SPARED_BYTES = 10**9


class Packed(NamedTuple):
    """A value taken apart. Nothing large has been copied."""

    pickled: bytes
    arrays: list[np.ndarray]
    shared: list[object]  # what it only refers to


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, shared_types: tuple[type, ...]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._shared_types = shared_types
        self._ids: dict[int, tuple[bool, int]] = {}
        self.arrays: list[np.ndarray] = []
        self.shared: list[object] = []

    def persistent_id(self, value: Any) -> tuple[bool, int] | None:
        """Whether it is an array, and its index in the list of its kind; None for what is to be pickled."""
        is_large = type(value) is np.ndarray and value.nbytes >= _LARGE_BYTES and not value.dtype.hasobject
        if not (is_large or isinstance(value, self._shared_types)):
            return None
        if id(value) not in self._ids:
            apart = self.arrays if is_large else self.shared
            self._ids[id(value)] = is_large, len(apart)
            apart.append(value)
        return self._ids[id(value)]


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: Packed) -> None:
        super().__init__(io.BytesIO(packed.pickled))
        self._packed = packed

    def persistent_load(self, identity: tuple[bool, int]) -> Any:
        is_array, index = identity
        return self._packed.arrays[index] if is_array else self._packed.shared[index]


def pack(value: Any, shared_types: tuple[type, ...]) -> Packed:
    """Objects of `shared_types` are not looked into."""
    file = io.BytesIO()
    packer = _Packer(file, shared_types)
    packer.dump(value)
    return Packed(file.getvalue(), packer.arrays, packer.shared)


class Written(NamedTuple):
    """A `Packed` value, by its places in a spool."""

    pickled: int
    arrays: list[int]
    shared: list[object]


class DiskShortError(OSError):
    """A write was not tried, so that other files should still have room."""


class Overflow:
    """A temporary file that never fills its disk. Threads may share it."""

    def __init__(self, folder: str | None) -> None:
        self.spool = Spool(folder_on_disk(folder))
        self._spared = max(_SPARED_SHARE * self._free(), _LEAST_SPARED_BYTES)

    def _free(self) -> int:
        return shutil.disk_usage(self.spool.folder).free

    def require_room(self, nbytes: int) -> None:
        """It asks the system every time, since other processes may be filling the same disk."""
        free = self._free()
        if free - nbytes < self._spared:
            raise DiskShortError(f"only {format_bytes(free)} of disk are left in {self.spool.folder}")


class Series:
    """Values that one thread writes to an overflow, or reads back. An array that several share is moved once."""

    def __init__(self, overflow: Overflow) -> None:
        self.overflow = overflow
        self._alive: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()  # by place

    def write(self, packed: Packed) -> Written:
        """Its arrays must not change afterwards."""
        spool = self.overflow.spool
        known = dict(self._alive)  # While they are held here, no other array can have one of their ids.
        places = {id(array): place for place, array in known.items()}
        new = [array for array in packed.arrays if id(array) not in places]
        self.overflow.require_room(len(packed.pickled) + sum(array.nbytes for array in new))
        pickled = spool.put(np.frombuffer(packed.pickled, np.uint8))
        for array in new:
            place = places[id(array)] = spool.put(array)
            self._alive[place] = array
        return Written(pickled, [places[id(array)] for array in packed.arrays], packed.shared)

    def _array(self, place: int) -> np.ndarray:
        array = self._alive.get(place)
        if array is None:
            array = self._alive[place] = self.overflow.spool.get(place)
        return array

    def read(self, written: Written) -> Any:
        pickled = self.overflow.spool.get(written.pickled).tobytes()
        return _Unpacker(Packed(pickled, list(map(self._array, written.arrays)), written.shared)).load()
