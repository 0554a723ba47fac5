"""A MeasurementSet's main table as a row file."""

import os
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.data_units import DataUnit
from rascil_hvox.io.visibilities.row_file import (
    INDEX_ROWS,
    READ_ROWS,
    Field,
    Key,
    RowFile,
    RowIndex,
    RowPage,
    RowReader,
    SpectralWindow,
    Values,
    slices,
)
from rascil_hvox.io.visibilities.selection import RowGroup, select_rows
from rascil_hvox.io.visibilities.survey import RowSurvey
from rascil_hvox.io.visibilities.time_scales import clock_ahead
from rascil_hvox.options.data import DataChoice

from .antennas import read_site
from .cells import CellReader
from .marks import refuse_unfinished
from .opening import open_table
from .quirks import pyuvdata_keywords, refuse_shifted_centre, telescope_name, warn_of_beam_offset
from .rows import Columns, read_values
from .storage.columns import WantedRows
from .tables import field_names, frame_name, read_antennas, read_field, read_window, unit_factor

_FILL_SAMPLES = 1 << 21  # Samples in a set of `same_shaped_rows`. Arbitrary: it bounds the memory.


def same_shaped_rows(table: Any) -> Iterator[np.ndarray]:
    """The numbers of all of a table's rows, in sets whose cells have one shape and fit in memory."""
    for start in range(0, table.nrows(), INDEX_ROWS):
        descriptions = table.getcol("DATA_DESC_ID", start, INDEX_ROWS)
        for description in np.unique(descriptions):
            numbers = start + np.flatnonzero(descriptions == description)
            step = _FILL_SAMPLES // len(table.getcell("FLAG", int(numbers[0])))
            yield from (numbers[some] for some in slices(range(len(numbers)), step))


def unit_of(table: Any, column: str, name: str) -> DataUnit:
    keywords = table.getcolkeywords(column)
    units = [*np.ravel(keywords.get("QuantumUnits", [])), *np.ravel(keywords.get("UNIT", "")), ""]
    return DataUnit.named(str(units[0]), f"column {column} of {name}")


class MainTable(RowFile):
    """A row's setup is its DATA_DESC_ID."""

    has_window_per_row = True

    def __init__(self, path: PathLike, choice: DataChoice) -> None:
        self.name = os.fspath(path)
        self.path = os.path.abspath(path)
        self._choice = choice
        with open_table(path) as table:
            self.columns = table.colnames()
            self.nrows = table.nrows()
            self.require("UVW", "TIME", "FIELD_ID", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2")
            self._metres = unit_factor(table, "UVW", "m")
            self._seconds = unit_factor(table, "TIME", "s")
            self._clock_ahead = 0.0
            if self.nrows:
                start = table.getcell("TIME", 0) * self._seconds
                self._clock_ahead = clock_ahead(frame_name(table, "TIME", 0, default="UTC"), start, self.name)
        self.pyuvdata = pyuvdata_keywords(path)
        refuse_shifted_centre(path)
        self.telescope = telescope_name(path)
        warn_of_beam_offset(path, self.telescope)
        self.site = read_site(path, self.telescope, self.pyuvdata.orientation)
        self._field_names = dict(enumerate(field_names(path)))

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.columns:
                data = ", ".join(name for name in self.columns if name.endswith("DATA"))
                raise ValueError(
                    f"{self.name} has no column {column}" + (f"; its data columns are {data}" if data else "")
                )

    @cached_property
    def _columns(self) -> Columns:
        """Chosen when they are first needed, because a prediction needs none. CORRECTED_DATA comes before DATA."""
        weight_column = self._choice.weight_column
        column = self._choice.data_column or ("CORRECTED_DATA" if "CORRECTED_DATA" in self.columns else "DATA")
        self.require(column, "FLAG", weight_column or "WEIGHT")
        with open_table(self.path) as table:
            if table.coldatatype(column) not in ("complex", "dcomplex") and column != "FLOAT_DATA":
                raise ValueError(f"column {column} of {self.name} does not hold visibilities")
            refuse_unfinished(table, column, self.name)
            return Columns(data=column, weight=weight_column, unit=unit_of(table, column, self.name))

    def _index(self, cells: CellReader, rows: WantedRows) -> RowIndex:
        lacks_exposure = self.pyuvdata.is_writer and "EXPOSURE" in self.columns
        return RowIndex(
            time=cells.get("TIME", rows) * self._seconds - self._clock_ahead,
            field=cells.get("FIELD_ID", rows),
            setup=cells.get("DATA_DESC_ID", rows),
            antenna1=cells.get("ANTENNA1", rows),
            antenna2=cells.get("ANTENNA2", rows),
            exposure=cells.get("EXPOSURE", rows) if lacks_exposure else None,
        )

    def _read_index(self, cells: CellReader, rows: slice) -> RowIndex:
        blocks = slices(range(rows.start, rows.stop), READ_ROWS)
        indices = [self._index(cells, WantedRows(np.arange(some.start, some.stop))) for some in blocks]
        columns = zip(*indices, strict=True)
        return RowIndex._make(None if pieces[0] is None else np.concatenate(pieces) for pieces in columns)

    def indexer(self) -> Callable[[slice], RowIndex]:
        return partial(self._read_index, CellReader(self.path))

    def _reader(self, cells: CellReader, columns: Columns | None, start: int, places: np.ndarray) -> RowReader:
        rows = WantedRows(start + places)

        def values(window: SpectralWindow) -> Values:
            assert columns is not None
            return read_values(cells, rows, columns, window, self.pyuvdata.hands)

        return RowReader(
            row_index=partial(self._index, cells, rows),
            uvw=lambda: -self._metres * cells.get("UVW", rows, shape=(3,)),
            values=values,
        )

    def _pages(self, rows: range, size: int, columns: Columns | None) -> Iterator[RowPage]:
        """Without `columns`, no values can be read."""
        cells = CellReader(self.path)
        for some in slices(rows, size):
            yield RowPage(
                rows=range(some.start, some.stop),
                row_index=partial(self._read_index, cells, some),
                reader=partial(self._reader, cells, columns, some.start),
            )

    def pages(self, rows: range) -> Iterator[RowPage]:
        return self._pages(rows, INDEX_ROWS, self._columns)

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        with open_table(self.path) as table, table.selectrows(numbers) as rows:
            return rows.getcol("INTERVAL") * unit_factor(table, "INTERVAL", "s")

    def field_name(self, number: int) -> str:
        return self._field_names.get(number, "?")

    def field(self, number: int) -> Field:
        return read_field(self.name, number)

    def windows(self, setup: int) -> list[SpectralWindow]:
        return [read_window(self.path, setup, self.pyuvdata.is_conjugated)]

    def summary(self, fields: list[str]) -> str:
        return f"column {self._columns.data}, field {', '.join(fields)}"

    def antennas(self, in_rows: np.ndarray, in_file: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return read_antennas(self.name, in_rows)

    def meta(self, key: Key) -> dict[str, Any]:
        return {"MSV2": {"FIELD_ID": key.field, "DATA_DESC_ID": key.setup}}


class MeasurementSet(MainTable):
    """With the rows that a prediction is for, and their bands by data description."""

    def __init__(self, path: PathLike, choice: DataChoice) -> None:
        super().__init__(path, choice)
        survey = RowSurvey(self)
        self.selection = selection = select_rows(self, survey, choice)
        self.fields = selection.fields
        self.has_all_fields = all(key.field in self.fields for key in survey.tallies())
        self.bands = {setup: window.band for setup, (window,) in selection.windows.items()}
        self.crossed = {key for key, tally in selection.tallies.items() if tally.is_crossed}
        self.samples = selection.samples
        self.provenance = selection.provenance()

    def groups(self, samples: int) -> Iterator[RowGroup]:
        pages = self._pages(range(self.nrows), size=max(samples, INDEX_ROWS), columns=None)
        return self.selection.groups(pages, most_samples=samples, most_rows=samples)
