"""A table's cells, for any number of threads: straight from its files where that is safe, and else through casacore."""

import struct
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np

from .opening import naming_errors, open_table
from .storage.columns import Shape, WantedRows, in_channels
from .storage.files import NotUnderstoodError
from .storage.table import StoredColumn, StoredTable

# A damaged file may fail in any of these ways. casacore then has its say.
_FAILURES = NotUnderstoodError, OSError, RuntimeError, LookupError, ValueError, ArithmeticError, struct.error
_CASACORE = threading.RLock()  # casacore is not safe for threads, and shares each open table within the process.


class CellReader:
    """It keeps the table open for as long as anything refers to it, since chunks are read after they are listed."""

    def __init__(self, path: str) -> None:
        self._path = path
        stack = ExitStack()
        with _CASACORE:
            self._table = stack.enter_context(open_table(path))
            self.names = set(self._table.colnames())
        weakref.finalize(self, stack.close)
        self._columns: dict[str, StoredColumn | None] = {}
        self._checked: set[tuple[str, Shape]] = set()

    @contextmanager
    def _casacore(self) -> Iterator[Any]:
        with _CASACORE, naming_errors(self._path):
            yield self._table

    @contextmanager
    def selection(self, rows: WantedRows) -> Iterator[Any]:
        """casacore's table of these rows."""
        with self._casacore() as table, table.selectrows(rows.numbers) as selected:
            yield selected

    @cached_property
    def _stored(self) -> StoredTable | None:
        with suppress(*_FAILURES):
            return StoredTable(self._table)
        return None

    def _column(self, name: str) -> StoredColumn | None:
        with self._casacore() as table:
            if table.iswritable():  # This process has it open to write, so its files may be behind.
                return None
            if name not in self._columns:
                self._columns[name] = None
                with suppress(*_FAILURES):
                    self._columns[name] = self._stored.column(name) if self._stored else None
            return self._columns[name]

    def _agrees(self, name: str, rows: WantedRows, cells: np.ndarray, channels: slice) -> bool:
        """Whether casacore reads the same in the first and the last row."""
        with self._casacore() as table, suppress(RuntimeError):
            theirs = [in_channels(table.getcol(name, int(row), 1), channels) for row in rows.numbers[[0, -1]]]
            return np.concatenate(theirs).tobytes() == cells[[0, -1]].tobytes()
        return False

    def direct(self, name: str, rows: WantedRows, shape: Shape, channels: slice = slice(None)) -> np.ndarray | None:
        """(row, *shape) without casacore, in some `channels` if a cell has two axes. None if that cannot be done."""
        column = self._column(name)
        if column is None:
            return None
        try:
            stored = column.manager.cells(column.layout, rows, shape, channels)
        except _FAILURES:
            return None
        cells = np.require(stored, stored.dtype.newbyteorder("="), requirements=["C", "A"])
        if (name, shape) not in self._checked:
            if not self._agrees(name, rows, cells, channels):
                self._columns[name] = None
                return None
            self._checked.add((name, shape))
        return cells

    def is_surely_empty(self, name: str, rows: WantedRows) -> bool:
        """Whether it can be told without casacore that none of these cells has a value."""
        column = self._column(name)
        with suppress(*_FAILURES):
            if column and column.manager.is_empty(column.layout, rows):
                with self._casacore() as table:
                    return not table.iscelldefined(name, int(rows.numbers[0]))
        return False

    def get(self, name: str, rows: WantedRows, shape: Shape = ()) -> np.ndarray:
        """Whole cells, which are expected to have this shape."""
        cells = self.direct(name, rows, shape)
        if cells is not None:
            return cells
        if rows.is_unbroken:
            with self._casacore() as table:
                return table.getcol(name, int(rows.numbers[0]), len(rows.numbers))
        with self.selection(rows) as selected:
            return selected.getcol(name)
