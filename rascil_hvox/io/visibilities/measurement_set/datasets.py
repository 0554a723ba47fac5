"""A whole MeasurementSet as Visibility Datasets, for scripts."""

import xarray as xr

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.by_baseline import read_datasets
from rascil_hvox.io.visibilities.choice import DataChoice, FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.io.visibilities.file_input import FileInput

from .main_table import MainTable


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
    return read_datasets(FileInput(MainTable(path, choice), choice), autocorrelations)
