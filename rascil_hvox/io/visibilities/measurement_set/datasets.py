"""A whole MeasurementSet as Visibility Datasets, for scripts."""

import xarray as xr

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.by_baseline import read_datasets
from rascil_hvox.io.visibilities.file_input import FileInput
from rascil_hvox.options.data import DataChoice, FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.options.record import documents

from .main_table import MainTable


@documents(DataChoice)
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

    As in RASCIL, uvw is minus the UVW column, and missing rows have weight 0. Time is the start of an integration, or
    its middle beside ska-sdp-datamodels 1.4 or later.

    Parameters
    ----------
    path : str or Path
        The MeasurementSet's folder.
    field : int, str or a list of them
        The fields' numbers or names, or "all".
    {options}
    autocorrelations : bool
        Keep the weights of autocorrelations; by default they are set to 0.

    Returns
    -------
    list of xarray.Dataset
        With `vis` (Jy), `weight` and `flags` as (time, baselines, frequency, polarisation), and `uvw` in metres.
        Each has the class of ska-sdp-datamodels, if that is installed.
    """
    choice = DataChoice.of(locals())
    return read_datasets(FileInput(MainTable(path, choice), choice), autocorrelations)
