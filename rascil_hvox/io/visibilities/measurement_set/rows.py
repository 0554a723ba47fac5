"""The values of some rows of a MeasurementSet's main table."""

from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.io.visibilities.data_units import DataUnit, scaled
from rascil_hvox.io.visibilities.row_file import SpectralWindow, Values

from .cells import CellReader
from .storage.columns import WantedRows


class Columns(NamedTuple):
    """Where the values are read from."""

    data: str
    weight: str | None  # None for WEIGHT_SPECTRUM where it has values, and otherwise WEIGHT
    unit: DataUnit


def _cube_by_casacore(table: Any, name: str, window: SpectralWindow) -> np.ndarray:
    described = window.stored, len(window.band.correlations)
    is_whole = len(window.band.frequency) == window.stored
    values = table.getcol(name) if is_whole else table.getcol(name, 0, 1)  # One row is enough to check.
    if values.shape[1:] != described:
        raise ValueError(
            f"column {name} of {window.band.origin} has cells of shape {values.shape[1:]}, but the subtables describe "
            f"{described}"
        )
    if is_whole:
        return values
    try:
        return table.getcolslice(name, [window.first, 0], [window.channels.stop - 1, described[1] - 1])
    except RuntimeError:  # Not every storage manager can slice.
        return table.getcol(name)[:, window.channels].copy()


def _spectrum_by_casacore(table: Any, window: SpectralWindow) -> np.ndarray:
    try:
        return _cube_by_casacore(table, "WEIGHT_SPECTRUM", window)
    except (RuntimeError, ValueError):  # Some of its cells have no value, so it is read row by row.
        weights = np.repeat(table.getcol("WEIGHT")[:, None], len(window.band.frequency), axis=1)
    for row in range(len(weights)):
        if table.iscelldefined("WEIGHT_SPECTRUM", row):
            cell = table.getcell("WEIGHT_SPECTRUM", row)
            if cell.size:
                weights[row] = cell[window.channels]
    return weights


def _direct_cube(reader: CellReader, rows: WantedRows, name: str, window: SpectralWindow) -> np.ndarray | None:
    return reader.direct(name, rows, (window.stored, len(window.band.correlations)), window.channels)


def _cube(reader: CellReader, rows: WantedRows, name: str, window: SpectralWindow) -> np.ndarray:
    """The chosen channels of a column, as (row, channel, correlation)."""
    if (cube := _direct_cube(reader, rows, name, window)) is not None:
        return cube
    with reader.selection(rows) as table:
        return _cube_by_casacore(table, name, window)


def _weights(reader: CellReader, rows: WantedRows, column: str | None, window: SpectralWindow) -> np.ndarray:
    """(row, 1 or channel, correlation). By default WEIGHT_SPECTRUM, and WEIGHT where that is absent or empty."""
    if column != "WEIGHT" and "WEIGHT_SPECTRUM" in reader.names:
        if (spectrum := _direct_cube(reader, rows, "WEIGHT_SPECTRUM", window)) is not None:
            return spectrum
        if not reader.is_surely_empty("WEIGHT_SPECTRUM", rows):
            with reader.selection(rows) as table:
                return _spectrum_by_casacore(table, window)
    return reader.get("WEIGHT", rows, shape=(len(window.band.correlations),))[:, None]


def read_values(reader: CellReader, rows: WantedRows, columns: Columns, window: SpectralWindow, hands: str) -> Values:
    """Of some rows, which must be in that window. `hands` is as for `DataUnit.janskys`."""
    data = _cube(reader, rows, columns.data, window)
    weight = np.broadcast_to(_weights(reader, rows, columns.weight, window), data.shape)
    flag = _cube(reader, rows, "FLAG", window)
    if "FLAG_ROW" in reader.names:
        flag[reader.get("FLAG_ROW", rows)] = True
    return Values(data=scaled(data, columns.unit.janskys(window.band, hands)), weight=weight, flag=flag)
