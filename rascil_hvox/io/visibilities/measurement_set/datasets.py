"""A whole MeasurementSet as Visibility Datasets, for scripts."""

import numpy as np
import xarray as xr

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.by_baseline import require_memory_for_rows, visibility_of
from rascil_hvox.io.visibilities.choice import DataChoice, FieldChoice, RangeChoice, WindowChoice

from .main_table import MeasurementSet
from .opening import open_table
from .quirks import telescope_name
from .rows import Columns, Rows
from .tables import unit_factor


def _antennas(path: str, used: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The antennas that have a name or data, and their rows in the table."""
    with open_table(path, "ANTENNA") as table:
        if used.min() < 0 or used.max() >= table.nrows():
            raise ValueError(f"the data of {path} refer to antennas that are not among its {table.nrows()}")
        rows = np.union1d(np.flatnonzero([bool(name) for name in table.getcol("NAME")]), used)
        columns = {
            "names": "NAME",
            "xyz": "POSITION",
            "diameter": "DISH_DIAMETER",
            "mount": "MOUNT",
            "offset": "OFFSET",
            "stations": "STATION",
        }
        antennas = {key: np.asarray(table.getcol(column))[rows] for key, column in columns.items()}
        for key in "xyz", "diameter", "offset":
            antennas[key] = antennas[key] * unit_factor(table, columns[key], "m")
    return antennas, rows


def _visibility(path: str, rows: Rows, columns: Columns, autocorrelations: bool) -> xr.Dataset:
    require_memory_for_rows(len(rows.numbers), len(rows.band.frequency), len(rows.band.correlations))
    chunk = rows.chunk(columns)
    antenna_columns, antennas = _antennas(path, np.union1d(chunk.antenna1, chunk.antenna2))
    return visibility_of(
        chunk,
        intervals=rows.column("INTERVAL") * unit_factor(rows.table, "INTERVAL", "s"),
        antennas=antennas,
        antenna_columns=antenna_columns,
        telescope=telescope_name(path) or "",
        autocorrelations=autocorrelations,
        source=rows.field.name,
        meta={"MSV2": {"FIELD_ID": rows.key.field, "DATA_DESC_ID": rows.key.description}},
    )


def read_measurement_set(
    path: PathLike,
    *,
    field: FieldChoice = "all",
    data_column: str | None = None,
    weight_column: str | None = None,
    spw: WindowChoice = None,
    channel_range: RangeChoice = None,
    time_range: RangeChoice = None,
    autocorrelations: bool = False,
) -> list[xr.Dataset]:
    """Read a MeasurementSet into memory, as a Visibility for each field and spectral window that has rows.

    As in RASCIL, uvw is minus the UVW column, time is the start of an integration, and missing rows have weight 0.

    Parameters
    ----------
    path : str or Path
        The MeasurementSet's folder.
    field : int, str or a list of them
        The fields' numbers or names, or "all".
    data_column : str, optional
        By default CORRECTED_DATA if it exists, and otherwise DATA.
    weight_column : {"WEIGHT", "WEIGHT_SPECTRUM"}, optional
        By default WEIGHT_SPECTRUM where it has values, and otherwise WEIGHT.
    spw : int or a list of them, optional
        The numbers of the spectral windows, from 0. By default, all.
    channel_range : (int, int), optional
        The first channel, and one beyond the last; counted from 0 in each window, in the file's order.
    time_range : (int, int), optional
        The first time, and one beyond the last; counted from 0 among the file's distinct times, in rising order.
    autocorrelations : bool
        Keep the weights of autocorrelations; by default they are set to 0.

    Returns
    -------
    list of xarray.Dataset
        With `vis` (Jy), `weight` and `flags` as (time, baselines, frequency, polarisation), and `uvw` in metres.
        Each has the class of ska-sdp-datamodels, if that is installed.
    """
    choice = DataChoice(
        field=field,
        data_column=data_column,
        weight_column=weight_column,
        spw=spw,
        channel_range=channel_range,
        time_range=time_range,
    )
    ms = MeasurementSet(path, choice)
    columns = ms.choose_columns()
    with open_table(path) as table:
        return [_visibility(ms.name, rows, columns, autocorrelations) for rows in ms.groups(table, range(ms.nrows))]
