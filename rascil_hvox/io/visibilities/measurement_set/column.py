"""Writes a data column of a MeasurementSet in place, which is safe on every storage manager and beside other readers.

The new values wait in a spool until all are known, and only then is the table locked. The old values are saved, so that
Ctrl-C can put them back. They are all overwritten with NaN before the first new one is written, so that a killed run
never leaves a mixture of two models, even for software that does not know our mark.
"""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.io.atomic import uninterrupted
from rascil_hvox.io.spool import Spool, open_spool
from rascil_hvox.io.visibilities.selection import RowGroup
from rascil_hvox.messages import warn

from .create import tiled_column
from .main_table import MeasurementSet, same_shaped_rows
from .marks import KEYWORD, marks_of, refuse_unfinished, set_marks
from .opening import Locked, get_cells, locked_table, put_cells
from .target import Target, survey_column

PATIENCE = 10.0  # Seconds to wait for a lock; arbitrary. After the work, the wait may last as long as the work did.
_DRAFT = "HVOX_DRAFT_"  # Columns that a killed run of version 0.1 may have left.


class _Piece(NamedTuple):
    """Some rows' cells, by their places in the spool."""

    rows: int
    values: int
    shape: tuple[int, ...]


def _fill_cells(part: Any, name: str, source: str | None) -> None:
    """Give values to a part's cells that have none: those of the column `source`, or zeros."""
    if not part.isvarcol(name):  # Cells of a fixed shape always have a value.
        return
    for rows in same_shaped_rows(part):
        missing = rows[[not part.iscelldefined(name, row) for row in rows.tolist()]]
        if len(missing):
            shape = len(missing), *part.getcell("FLAG", int(missing[0])).shape
            values = get_cells(part, source, missing) if source else np.zeros(shape, np.complex64)
            put_cells(part, name, missing, values)


def _source_column(ms: MeasurementSet, target: Target) -> str | None:
    """The column that fills the rows which are not predicted, if any. Imaging reads CORRECTED_DATA, so it gets DATA."""
    is_needed = target.name == "CORRECTED_DATA" and not target.is_covered
    return "DATA" if is_needed and "DATA" in ms.columns else None


class ColumnWriter:
    """Values are added, and `commit` then writes them."""

    def __init__(self, ms: MeasurementSet, target: Target, spool: Spool) -> None:
        self._ms = ms
        self._target = target
        self._name = target.name
        self._spool = spool
        self._pieces: list[_Piece] = []
        self._start = time.monotonic()
        self._has_begun = False  # whether any old value is gone

    def add(self, rows: RowGroup, values: np.ndarray) -> None:
        """`values` is (row, channel, correlation), in Jy."""
        spool = self._spool
        cells: np.ndarray = values.astype(self._target.dtype)
        cells /= self._target.unit.janskys(rows.window.band, self._ms.pyuvdata.hands)
        self._pieces.append(_Piece(rows=spool.put(rows.numbers), values=spool.put(cells), shape=cells.shape))

    def _put(self, locked: Locked, pieces: list[_Piece]) -> None:
        for piece in pieces:
            put_cells(locked.table, self._name, self._spool.get(piece.rows), self._spool.get(piece.values))

    def _saved(self, locked: Locked) -> list[_Piece] | None:
        """The old values; None if they could not be put back exactly."""
        if not self._target.is_exact:
            return None
        saved = []
        for piece in self._pieces:
            try:
                old = get_cells(locked.table, self._name, self._spool.get(piece.rows))
            except (RuntimeError, ValueError):  # Some cells have no value, or another shape.
                return None
            saved.append(piece._replace(values=self._spool.put(old)))
        return saved

    def _mark(self) -> str:
        """The text of this write's mark, which says which rows it is for."""
        fields = "all fields" if self._ms.has_all_fields else f"field {', '.join(map(str, self._ms.fields))}"
        return fields if self._target.is_plain else f"{fields} of {os.path.basename(self._ms.path)}"

    def _blank(self, locked: Locked) -> None:
        for piece in self._pieces:
            blank: np.ndarray = np.full(piece.shape, complex(np.nan, np.nan), self._target.dtype)
            put_cells(locked.table, self._name, self._spool.get(piece.rows), blank)
            self._has_begun = True
        locked.table.flush(recursive=False)

    def _write(self, locked: Locked) -> None:
        self._put(locked, self._pieces)
        if not self._target.is_covered:  # Other software cannot read a column in which some cells have no value.
            for part in locked.parts:
                _fill_cells(part, self._name, _source_column(self._ms, self._target))
        locked.table.flush(recursive=False)

    def _create(self, locked: Locked) -> None:
        """Add the column and write it. If that fails, the column is removed again."""
        table, parts = locked
        if table.ismultiused():
            warn(f"another process has {self._ms.name} open, and must open it again now that it has a new column")
        band = max(self._ms.bands.values(), key=lambda band: len(band.frequency))
        shape = len(band.frequency), len(band.correlations)
        description, manager = tiled_column(self._name, "complex", shape, keywords={KEYWORD: self._mark()})
        taken = {other["NAME"] for part in parts for other in part.getdminfo().values()}
        while manager["NAME"] in taken:
            manager["NAME"] += "_"
        # Only a plain table can give a column up again.
        with nullcontext() if self._target.is_plain else uninterrupted():
            try:
                with uninterrupted():
                    table.addcols(description, manager, addtoparent=True)
                    table.flush(recursive=False)
                self._write(locked)
                set_marks(parts, self._name, set())
            except BaseException:
                with uninterrupted():
                    if self._target.is_plain and self._name in table.colnames():
                        table.removecols(self._name)
                raise

    def _replace(self, locked: Locked) -> set[str]:
        """Overwrite the column; if that fails, put the old values back. Returns the marks that are to stay.

        A compressed column is only blanked: see `_finish_compressed`.
        """
        table, parts = locked
        name = self._name
        if name not in table.colnames():  # A selection that was made before its table had the column.
            description, _ = tiled_column(name, parts[0].coldatatype(name), shape=(1, 1))
            table.addcols(description, addtoparent=False)
        saved = self._saved(locked)
        before = marks_of(parts, name)
        after = set() if self._target.is_covered else before - {self._mark()}
        with uninterrupted() if saved is None else nullcontext():
            try:
                set_marks(parts, name, before | {self._mark()})
                self._blank(locked)
                if self._target.is_exact:
                    self._write(locked)
                    set_marks(parts, name, after)
            except BaseException:
                if saved is not None or not self._has_begun:  # Some storage managers refuse every write.
                    with uninterrupted():
                        self._put(locked, saved or [])
                        table.flush(recursive=False)
                        set_marks(parts, name, before)
                raise
        return after

    def _finish_compressed(self, marks: set[str], patience: float) -> None:
        """Dysco ignores a flush, and its threads write blocks in any order. Only closing the table ends each step."""
        with locked_table(self._ms.path, patience) as locked:
            self._write(locked)
        with locked_table(self._ms.path, patience) as locked:
            set_marks(locked.parts, self._name, marks)

    def commit(self) -> None:
        ms = self._ms
        patience = max(PATIENCE, time.monotonic() - self._start)
        with ExitStack() as until_finished:
            with locked_table(ms.path, patience) as locked:
                table, parts = locked
                if table.nrows() != ms.nrows or survey_column(table, parts, ms, self._name) != self._target:
                    raise ValueError(
                        f"another process has changed the rows or columns of {ms.name}: nothing was written"
                    )
                if self._target.is_plain and not table.ismultiused():
                    for draft in [column for column in table.colnames() if column.startswith(_DRAFT)]:
                        table.removecols(draft)
                if not self._target.exists:
                    self._create(locked)
                    return
                if not self._target.is_exact:
                    until_finished.enter_context(uninterrupted())
                marks = self._replace(locked)
            if not self._target.is_exact:
                self._finish_compressed(marks, patience)
        if marks:
            warn(f"column {self._name} of {ms.name} is still incomplete in {' and '.join(sorted(marks))}")


@contextmanager
def writing_column(ms: MeasurementSet, target: Target) -> Iterator[ColumnWriter]:
    """First sees that the table can be locked, and that the disk has room. What is added is written at the end."""
    with locked_table(ms.path, PATIENCE) as locked:
        if _source_column(ms, target):
            refuse_unfinished(locked.table, "DATA", ms.name)
    if not target.is_exact:
        warn(f"column {target.name} of {ms.name} is compressed, so it may not hold the model exactly")
    cell_sizes = {number: len(band.frequency) * len(band.correlations) for number, band in ms.bands.items()}
    values = sum(tally.rows * cell_sizes[key.setup] for key, tally in ms.selection.tallies.items())
    nbytes = values * np.dtype(target.dtype).itemsize
    # Either the old values are saved too, or the new column takes as much again.
    with open_spool(ms.path, 2 * nbytes) as spool:
        writer = ColumnWriter(ms, target, spool)
        yield writer
        writer.commit()
