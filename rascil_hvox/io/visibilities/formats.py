"""Opens visibilities of any format, by what the file is."""

import os
from typing import Any

import xarray as xr

from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import is_hdf5

from .choice import DataChoice, FieldChoice
from .dataset import DatasetSource
from .hdf5 import read_hdf5_visibilities
from .measurement_set.datasets import read_measurement_set
from .measurement_set.source import MeasurementSetSource
from .source import Source


def open_sources(inputs: Any, choice: DataChoice) -> list[Source]:
    """From one or a list of: Visibility Datasets, paths of files, and sources that are already open."""
    sources: list[Source] = []
    for item in inputs if isinstance(inputs, list | tuple) else [inputs]:
        if isinstance(item, Source):
            sources.append(item)
        elif not isinstance(item, str | os.PathLike):
            sources.append(DatasetSource(item, choice))
        elif is_hdf5(item):
            sources += [DatasetSource(vis, choice) for vis in read_hdf5_visibilities(item)]
        else:
            sources.append(MeasurementSetSource(item, choice))
    paths = [os.path.realpath(source.ms.path) for source in sources if isinstance(source, MeasurementSetSource)]
    if len(set(paths)) < len(paths):
        raise ValueError(f"{max(paths, key=paths.count)} is given twice")
    if not sources:
        raise ValueError("there are no inputs to image")
    return [source for source in sources if source.has_baselines] or sources


def read_visibilities(
    path: PathLike, *, field: FieldChoice = "all", data_column: str | None = None, weight_column: str | None = None
) -> list[xr.Dataset]:
    """Read, whole, any file that `continuum_imaging` takes: a MeasurementSet, or RASCIL's HDF5.

    Parameters
    ----------
    path : str or Path
    field, data_column, weight_column
        For a MeasurementSet, as in `read_measurement_set`.

    Returns
    -------
    list of xarray.Dataset
        A Visibility for each field and spectral window, with `vis` (Jy), `weight` and `flags` as
        (time, baselines, frequency, polarisation), and `uvw` in metres.
    """
    if is_hdf5(path):
        return read_hdf5_visibilities(path)
    return read_measurement_set(path, field=field, data_column=data_column, weight_column=weight_column)
