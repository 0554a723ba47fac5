"""Replaces a data column of a MeasurementSet in one step, or not at all."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .atomic import uninterrupted
from .ms_create import tiled_column
from .ms_rows import MeasurementSet
from .ms_tables import open_table

_DRAFT = "HVOX_DRAFT_"


@contextmanager
def replacing_column(ms: MeasurementSet, name: str) -> Iterator[tuple[Any, str]]:
    """Yields the open table and a new column to fill, which takes the place of `name` if all goes well."""
    band = max(ms.bands.values(), key=lambda band: len(band.frequency))
    draft = _DRAFT + secrets.token_hex(4).upper()
    with open_table(ms.path, writable=True) as table:
        table.lock(write=True, nattempts=5)
        if name in table.colnames() and (
            table.coldatatype(name) not in ("complex", "dcomplex") or table.isscalarcol(name)
        ):
            raise ValueError(f"column {name} of {ms.name} does not hold visibilities, and will not be replaced")
        for stale in (
            column for column in table.colnames() if column.startswith(_DRAFT)
        ):  # From a run that was killed.
            table.removecols(stale)
        try:
            with uninterrupted():
                table.addcols(*tiled_column(draft, 0j, (len(band.frequency), len(band.correlations))))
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
