"""Replaces a data column of a MeasurementSet in one step, or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from rascil_hvox.io.atomic import uninterrupted

from .create import tiled_column
from .rows import MeasurementSet
from .tables import open_table

_DRAFT = "HVOX_DRAFT_"
_RESERVED = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "IMAGING_WEIGHT", "FLOAT_DATA", "FLAG_CATEGORY", "FLAG_ROW", "UVW2")
# Only these can give up one column and keep the rest. Dysco, for one, goes on to read the others from the wrong bytes.
_SEPARABLE_MANAGERS = ("StandardStMan", "IncrementalStMan", "StManAipsIO")


def _check_replaceable(table: Any, ms: MeasurementSet, name: str) -> None:
    if [os.path.realpath(part) for part in table.partnames(recursive=True)] != [os.path.realpath(table.name())]:
        raise ValueError(f"{ms.name} only refers to the rows of other tables: predict into those, or into a deep copy")
    if name not in table.colnames():
        for taken in (taken for taken in (*table.colnames(), *_RESERVED) if taken.upper() == name.upper()):
            raise ValueError(f"a new column {name} would be mistaken for {taken}: choose another name")
        return
    if table.coldatatype(name) not in ("complex", "dcomplex") or table.isscalarcol(name):
        raise ValueError(f"column {name} of {ms.name} does not hold visibilities, and will not be replaced")
    for manager in table.getdminfo().values():
        is_shared = name in manager["COLUMNS"] and len(manager["COLUMNS"]) > 1
        if is_shared and manager["TYPE"] not in _SEPARABLE_MANAGERS:
            raise ValueError(
                f"{', '.join(manager['COLUMNS'])} of {ms.name} are stored together, so {name} cannot be replaced "
                "safely: predict into a new column"
            )


def copy_cells(rows: Any, source: str, target: str) -> None:
    """Cells that `source` lacks become zeros."""
    if source in rows.colnames():
        with suppress(RuntimeError):
            rows.putcol(target, rows.getcol(source))
            return
    rows.putcol(target, np.zeros(rows.getcol("FLAG").shape, np.complex64))
    for row in range(rows.nrows() if source in rows.colnames() else 0):
        if rows.iscelldefined(source, row):
            rows.putcell(target, row, rows.getcell(source, row))


@contextmanager
def replacing_column(ms: MeasurementSet, name: str) -> Iterator[tuple[Any, str]]:
    """Yields the open table and a new column to fill, which takes the place of `name` if all goes well."""
    band = max(ms.bands.values(), key=lambda band: len(band.frequency))
    draft = _DRAFT + secrets.token_hex(4).upper()
    with open_table(ms.path, writable=True) as table:
        table.lock(write=True, nattempts=5)
        _check_replaceable(table, ms, name)
        kind = table.coldatatype(name) if name in table.colnames() else "complex"
        for stale in (
            column for column in table.colnames() if column.startswith(_DRAFT)
        ):  # From a run that was killed.
            table.removecols(stale)
        try:
            with uninterrupted():
                table.addcols(*tiled_column(draft, kind, (len(band.frequency), len(band.correlations))))
                table.flush()
            yield table, draft
            table.flush()
            with uninterrupted():
                if name in table.colnames():
                    table.putcolkeywords(draft, table.getcolkeywords(name))
                    table.removecols(name)
                table.renamecol(draft, name)
                table.flush()
        finally:
            with uninterrupted(), suppress(RuntimeError):
                if draft in table.colnames():
                    table.removecols(draft)
