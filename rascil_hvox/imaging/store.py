"""What passes keep of the parts for later passes: in memory while there is room, and then on disk."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from rascil_hvox import machine
from rascil_hvox.io.overflow import DiskShortError, Overflow, Packed, Series, Written, pack
from rascil_hvox.messages import log

_STORE_DIVISOR = 3  # A store may take a third as much memory as the gridder. Arbitrary.
Value = TypeVar("Value")


@dataclass(frozen=True)
class Keeping:
    """What a run may keep. Each process that makes passes works out its own room."""

    max_memory: float | None = None  # the gridder's; None for the process's default
    spills: bool = False  # whether passes will follow that repay writing to disk

    def room(self, default_memory: int | None = None) -> int:
        """In bytes of memory."""
        return int(self.max_memory or default_memory or machine.default_memory()) // _STORE_DIVISOR


def _owner(array: np.ndarray) -> np.ndarray:
    """The array whose memory a view keeps alive."""
    return array.base if isinstance(array.base, np.ndarray) else array


class Shelf:
    """One part's values, in order. Only one thread has it at a time."""

    def __init__(self, store: "Store") -> None:
        self.label: Any = None  # what its user says of the values; None on a new shelf
        self.store: Store | None = store  # None while it is in the store, which a cycle would keep alive
        self.nbytes = 0  # of memory
        self.is_whole = False
        self.series: Series | None = None
        self._values: deque[Any] = deque()  # each as it is, or `Written`
        self._counted: set[int] = set()  # The ids of the values in memory, and of their arrays, which they may share.

    def _recalled(self, values: Iterable[Any]) -> Iterator[Any]:
        series = self.series
        return (series.read(value) if series and isinstance(value, Written) else value for value in values)

    def __iter__(self) -> Iterator[Any]:
        """A value from disk is a new copy, so changes to it do not last."""
        return self._recalled(self._values)

    def drained(self) -> Iterator[Any]:
        """Empty the shelf now, and let go of each of its values as it is yielded."""
        values = self._values
        recalled = self._recalled(values.popleft() for _ in range(len(values)))
        self.clear()
        return recalled

    def clear(self) -> None:
        self._reserve(-self.nbytes)
        self.is_whole = False
        self.series = None
        self._values = deque()
        self._counted = set()

    def _reserve(self, nbytes: int) -> bool:
        is_granted = self.store is not None and self.store.reserve(nbytes)
        self.nbytes += nbytes if is_granted else 0
        return is_granted

    def grow(self, value: Any, nbytes: int) -> bool:
        """Take room for what has been added to a value. False if there is none, or if the value is not in memory."""
        return id(value) in self._counted and self._reserve(nbytes)

    def _hold(self, value: Any, packed: Packed) -> bool:
        owners = {id(owner): owner.nbytes for owner in map(_owner, packed.arrays) if id(owner) not in self._counted}
        if not self._reserve(len(packed.pickled) + sum(owners.values())):
            return False
        self._counted.update(owners, [id(value)])
        self._values.append(value)
        return True

    def _write(self, packed: Packed) -> bool:
        assert self.store is not None
        with self.store.spilling() as overflow:
            if overflow is not None:
                self.series = self.series or Series(overflow)
                self._values.append(self.series.write(packed))
                return True
        return False

    def filled(self, values: Iterable[Value], shared_types: tuple[type, ...], *, is_final: bool) -> Iterator[Value]:
        """Yield the values, each after it is put on this empty shelf. If any finds no room, none is kept.

        They must pickle, but for objects of `shared_types`, which are neither counted nor written. Values may go to
        disk if their state `is_final`; their arrays must then not change.
        """
        assert self.store is not None
        is_keeping = not self.store.is_closed
        for value in values:
            if is_keeping:
                packed = pack(value, shared_types)
                is_keeping = self._hold(value, packed) or (is_final and self._write(packed))
                del packed
                if not is_keeping:
                    self.clear()
            yield value
        self.is_whole = is_keeping


class Store:
    """Threads may share it. Whatever it lacks or loses is read again, so it never fails for want of room."""

    def __init__(
        self, room: int, spills: bool = False, folder: str | None = None, tell: Callable[[str], None] = log.info
    ) -> None:
        """`folder` is for its temporary file, and `tell` is told, once, if that cannot be written."""
        self.nbytes = 0  # of memory, lent shelves included
        self.is_closed = not (room or spills)
        self._room = room
        self._spills = spills
        self._folder = folder
        self._tell = tell
        self._overflow: Overflow | None = None
        self._shelves: dict[int, Shelf] = {}  # by the part's number
        self._lent = 0  # shelves
        self._has_failed = False  # in a write
        self._lock = threading.RLock()

    def __contains__(self, number: int) -> bool:
        return number in self._shelves

    def reserve(self, nbytes: int) -> bool:
        with self._lock:
            fits = self.nbytes + nbytes <= self._room
            self.nbytes += nbytes if fits else 0
            return fits

    def _drop(self, numbers: Iterable[int]) -> None:
        with self._lock:
            for number in self._shelves.keys() & numbers:
                self.nbytes -= self._shelves.pop(number).nbytes

    def keep_only(self, numbers: Collection[int]) -> None:
        with self._lock:
            self._drop(self._shelves.keys() - numbers)

    @contextmanager
    def lend(self, number: int) -> Iterator[Shelf]:
        """A part's shelf, or a new one. It is out of the store until the block ends, and is lost if that fails.

        So no pass ever meets values that another is changing, or has left half changed.
        """
        with self._lock:
            shelf = self._shelves.pop(number, None) or Shelf(self)
            shelf.store = self
            self._lent += 1
        try:
            yield shelf
        except BaseException:
            shelf.clear()
            raise
        finally:
            self._take_back(number, shelf)

    def _take_back(self, number: int, shelf: Shelf) -> None:
        with self._lock:
            self._lent -= 1
            if shelf.is_whole and not self.is_closed:
                self._drop([number])  # A task that is run twice may have put it back already.
                self._shelves[number] = shelf
            else:
                shelf.clear()
            shelf.store = None
            if self._has_failed and not self._lent:  # The file may have used up a quota that the products need.
                self._close_file()

    def _close_file(self) -> None:
        if self._overflow is not None:
            self._drop([number for number, shelf in self._shelves.items() if shelf.series])
            self._overflow.spool.close()
            self._overflow = None

    @contextmanager
    def spilling(self) -> Iterator[Overflow | None]:
        """Where to write, if anywhere. A failure in the block is not raised, and ends all writing."""
        with self._lock:
            if self._spills and self._overflow is None:
                try:
                    self._overflow = Overflow(self._folder)
                except OSError as error:
                    self._stop_spilling(error)
            overflow = self._overflow if self._spills else None
        try:
            yield overflow
        except OSError as error:
            self._stop_spilling(error)

    def _stop_spilling(self, error: OSError) -> None:
        with self._lock:
            if self._spills:
                self._tell(f"samples that do not fit in memory will be read again in every pass: {error}")
            self._spills = False
            self._has_failed |= not isinstance(error, DiskShortError)

    def close(self) -> None:
        """Free the memory and the disk now, whatever may still refer to them. No thread may be using a shelf."""
        with self._lock:
            self.is_closed = True
            self.keep_only(())
            self._close_file()
