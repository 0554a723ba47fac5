"""Opens and locks casacore tables. No TaQL is used here or elsewhere."""

import itertools
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.text import text_of
from rascil_hvox.messages import warn


@contextmanager
def naming_errors(path: PathLike, action: str = "read") -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"cannot {action} {path}: {' '.join(str(error).split())}") from None


@contextmanager
def open_table(path: PathLike, subtable: str = "", writable: bool = False) -> Iterator[Any]:
    """Open a table without a lock, and so without waiting. casacore's errors become ValueError or OSError."""
    from casacore.tables import table

    name = os.path.abspath(path)
    if not os.path.exists(name):
        raise FileNotFoundError(f"there is no MeasurementSet {path}")
    if not os.path.isfile(os.path.join(name, "table.dat")):
        raise ValueError(f"{path} is not a MeasurementSet")
    if os.path.expandvars(name) != name or "::" in name:
        raise ValueError(f"casacore would read part of the path {name} as a variable or a subtable: rename it")
    if writable and not all(os.access(item, os.W_OK) for item in (name, os.path.join(name, "table.dat"))):
        raise PermissionError(f"{path} is read-only")
    with (
        naming_errors(path, "write" if writable else "read"),
        table(name, readonly=not writable, lockoptions="usernoread", ack=False) as main,
    ):
        if not subtable:
            yield main
            return
        if subtable not in main.keywordnames():
            raise ValueError(f"{path} is not a MeasurementSet: it has no {subtable} table")
        with table(main.getkeyword(subtable), lockoptions="usernoread", ack=False) as opened:
            yield opened


def text_in(table: Any, column: str, row: int) -> str:
    """casacore's strings are bytes. python-casacore fails on those that are not UTF-8, but its error holds them."""
    try:
        return table.getcell(column, row)
    except UnicodeDecodeError as error:
        return text_of(error.object)


def texts(table: Any, column: str) -> list[str]:
    return [text_in(table, column, row) for row in range(table.nrows())]


def has_subtable(path: PathLike, subtable: str) -> bool:
    with open_table(path) as table:
        if subtable not in table.keywordnames():
            return False
        folder = str(table.getkeyword(subtable)).split(": ", 1)[-1]  # casacore gives "Table: path".
        return os.path.isdir(folder)


@contextmanager
def open_parts(table: Any, writable: bool = False) -> Iterator[list[Any]]:
    """The tables that hold its rows: itself, unless it is a selection or a multi-MS."""
    with ExitStack() as stack:
        names = dict.fromkeys(table.partnames(recursive=True))
        yield [stack.enter_context(open_table(name, writable=writable)) for name in names]


def _try_lock(table: Any, attempts: int) -> bool:
    table.lock(write=True, nattempts=attempts)
    return bool(table.haslock(write=True))


class Locked(NamedTuple):
    """A table and its parts, open to write and with the lock. Making a selection of rows would give it up."""

    table: Any
    parts: list[Any]


@contextmanager
def locked_table(path: PathLike, patience: float) -> Iterator[Locked]:
    """Waits up to `patience` seconds for the lock."""
    with open_table(path, writable=True) as table, open_parts(table, writable=True) as parts:
        if not _try_lock(table, attempts=1):
            warn(f"another process has locked {path}: waiting up to {patience:.0f} s")
            deadline = time.monotonic() + patience
            # A second attempt asks the holder to let go. Each call lasts a second or two, so Ctrl-C is heard.
            while not _try_lock(table, attempts=2):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"{path} is still locked by another process: close it there, and run again")
        try:
            yield Locked(table, parts)
        finally:
            table.unlock()


def _runs(rows: np.ndarray) -> Iterator[tuple[int, slice]]:
    """For each run of consecutive rows: its first, and its place in the list."""
    edges = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1).tolist(), len(rows)]
    return ((int(rows[start]), slice(start, stop)) for start, stop in itertools.pairwise(edges))


def get_cells(table: Any, column: str, rows: np.ndarray) -> np.ndarray:
    """A column's cells in some rows. No selection is made, because that would give up a lock."""
    return np.concatenate([table.getcol(column, first, run.stop - run.start) for first, run in _runs(rows)])


def put_cells(table: Any, column: str, rows: np.ndarray, values: np.ndarray) -> None:
    for first, run in _runs(rows):
        table.putcol(column, values[run], first, run.stop - run.start)
