"""The values of some rows of a MeasurementSet's main table."""

from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.io.visibilities.data_units import DataUnit, scaled
from rascil_hvox.io.visibilities.row_file import SpectralWindow, Values


class Columns(NamedTuple):
    """Where the values are read from."""

    data: str
    weight: str | None  # None for WEIGHT_SPECTRUM where it has values, and otherwise WEIGHT
    unit: DataUnit


def _cube(table: Any, name: str, window: SpectralWindow) -> np.ndarray:
    """The chosen channels of a column, as (row, channel, correlation)."""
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


def _weights(table: Any, column: str | None, window: SpectralWindow) -> np.ndarray:
    """(row, 1 or channel, correlation). By default WEIGHT_SPECTRUM, and WEIGHT where that is absent or empty."""
    if column == "WEIGHT" or "WEIGHT_SPECTRUM" not in table.colnames():
        return table.getcol("WEIGHT")[:, None]
    try:
        return _cube(table, "WEIGHT_SPECTRUM", window)
    except (RuntimeError, ValueError):  # Some of its cells have no value, so it is read row by row.
        weights = np.repeat(table.getcol("WEIGHT")[:, None], len(window.band.frequency), axis=1)
    for row in range(len(weights)):
        if table.iscelldefined("WEIGHT_SPECTRUM", row):
            cell = table.getcell("WEIGHT_SPECTRUM", row)
            if cell.size:
                weights[row] = cell[window.channels]
    return weights


def read_values(table: Any, columns: Columns, window: SpectralWindow, hands: str) -> Values:
    """Of all the rows of a table, which must be in that window. `hands` is as for `DataUnit.janskys`."""
    data = _cube(table, columns.data, window)
    weight = np.broadcast_to(_weights(table, columns.weight, window), data.shape)
    flag = _cube(table, "FLAG", window)
    if "FLAG_ROW" in table.colnames():
        flag[table.getcol("FLAG_ROW")] = True
    return Values(data=scaled(data, columns.unit.janskys(window.band, hands)), weight=weight, flag=flag)
