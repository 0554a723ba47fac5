"""Opens visibilities of any format, by what the file is."""

import os
from typing import Any

import xarray as xr

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import is_hdf5

from .choice import DataChoice, FieldChoice
from .dataset import DatasetInput
from .hdf5 import read_hdf5_visibilities
from .inputs import Input
from .measurement_set.datasets import read_measurement_set
from .measurement_set.source import MeasurementSetSource
from .row_datasets import read_row_file
from .row_file import RowFile, RowSource
from .uvfits.file import UvfitsFile, is_fits
from .uvh5.file import Uvh5File, is_uvh5


def _row_file(path: PathLike) -> RowFile | None:
    if is_fits(path):
        return UvfitsFile(path)
    if is_hdf5(path):
        return Uvh5File(path) if is_uvh5(path) else None
    if os.path.isfile(path):
        raise ValueError(
            f"{path} is not a MeasurementSet, UVFITS, UVH5 or RASCIL's HDF5; if it is compressed, unpack it"
        )
    return None


def _open(item: Any, choice: DataChoice) -> list[Input]:
    if isinstance(item, Input):
        return [item]
    if not isinstance(item, str | os.PathLike):
        return [DatasetInput(item, choice)]
    if file := _row_file(item):
        return [RowSource(file, choice)]
    if is_hdf5(item):
        return [DatasetInput(vis, choice) for vis in read_hdf5_visibilities(item)]
    return [MeasurementSetSource(item, choice)]


def open_inputs(inputs: Any, choice: DataChoice) -> list[Input]:
    """From one or a list of: Visibility Datasets, paths of files, and sources that are already open."""
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    paths = [os.path.realpath(item) for item in items if isinstance(item, str | os.PathLike)]
    if len(set(paths)) < len(paths):
        raise ValueError(f"{max(paths, key=paths.count)} is given twice")
    sources = [source for item in items for source in _open(item, choice)]
    if not sources:
        raise ValueError("there are no inputs to image")
    return [source for source in sources if source.has_baselines] or sources


def read_visibilities(
    path: PathLike, *, field: FieldChoice = "all", data_column: str | None = None, weight_column: str | None = None
) -> list[xr.Dataset]:
    """Read, whole, any file that `continuum_imaging` takes: a MeasurementSet, UVFITS, UVH5 or RASCIL's HDF5.

    Parameters
    ----------
    path : str or Path
        The file or folder. Its format is told from its contents.
    field : int, str or a list of them
        The fields' numbers or names, or "all". It is ignored for RASCIL's HDF5, of which every Visibility is read.
    data_column : str, optional
        Only for a MeasurementSet. By default CORRECTED_DATA if it exists, and otherwise DATA.
    weight_column : {"WEIGHT", "WEIGHT_SPECTRUM"}, optional
        Only for a MeasurementSet. By default WEIGHT_SPECTRUM where it has values, and otherwise WEIGHT.

    Returns
    -------
    list of xarray.Dataset
        A Visibility for each field and spectral window, with `vis` (Jy), `weight` and `flags` as
        (time, baselines, frequency, polarisation), and `uvw` in metres.
    """
    if file := _row_file(path):
        choice = DataChoice(field=field, data_column=data_column, weight_column=weight_column)
        return read_row_file(RowSource(file, choice))
    if is_hdf5(path):
        return read_hdf5_visibilities(path)
    return read_measurement_set(path, field=field, data_column=data_column, weight_column=weight_column)
