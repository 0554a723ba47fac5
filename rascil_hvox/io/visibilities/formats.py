"""Opens visibilities of any format, by what the file is."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from rascil_hvox import machine
from rascil_hvox.deferred import xr
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import is_hdf5
from rascil_hvox.messages import log
from rascil_hvox.options.data import DataChoice, FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.options.record import documents

from .by_baseline import read_datasets
from .dataset import DatasetInput
from .file_input import FileInput, share_unit_exposure
from .hdf5 import read_hdf5_visibilities
from .inputs import Input
from .measurement_set.main_table import MainTable
from .row_file import RowFile
from .uvfits.file import UvfitsFile, is_fits
from .uvh5.file import Uvh5File, is_uvh5


def _is_rascils(path: PathLike) -> bool:
    return is_hdf5(path) and not is_uvh5(path)


def _row_file(path: PathLike, choice: DataChoice) -> RowFile:
    if not os.path.isfile(path):
        return MainTable(path, choice)
    if not (is_fits(path) or is_hdf5(path)):
        raise ValueError(
            f"{path} is not a MeasurementSet, UVFITS, UVH5 or RASCIL's HDF5; if it is compressed, unpack it"
        )
    file = UvfitsFile(path) if is_fits(path) else Uvh5File(path)
    if choice.data_column not in (None, "DATA") or choice.weight_column is not None:
        raise ValueError(f"data_column= and weight_column= are for MeasurementSets, and {file.name} is not one")
    return file


def _open_file(path: PathLike, choice: DataChoice, is_imaged: bool, threads: int = 1) -> FileInput:
    file = _row_file(path, choice)
    # A window of autocorrelations, such as a radiometer's, would otherwise set the image's frequencies.
    opened = FileInput(file, choice, needs_baselines=is_imaged and file.has_window_per_row, threads=threads)
    if is_imaged or not file.has_window_per_row:  # Like `read_measurement_set`, which logs nothing.
        fields = [f"{number} ({field.name})" for number, field in opened.selection.fields.items()]
        log.info("%s: %s, %s samples", file.name, file.summary(fields), f"{opened.selection.samples:,}")
    return opened


def _open(item: Any, choice: DataChoice, threads: int) -> list[Input]:
    if isinstance(item, Input):
        return [item]
    if not isinstance(item, str | os.PathLike):
        return [DatasetInput(item, choice)]
    if _is_rascils(item):
        return [DatasetInput(vis, choice) for vis in read_hdf5_visibilities(item, DataChoice())]
    return [_open_file(item, choice, is_imaged=True, threads=threads)]


def open_inputs(inputs: Any, choice: DataChoice, threads: int | None = None) -> list[Input]:
    """From one or a list of: Visibility Datasets, paths of files, and inputs that are already open."""
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    paths = [os.path.realpath(item) for item in items if isinstance(item, str | os.PathLike)]
    if len(set(paths)) < len(paths):
        raise ValueError(f"{max(paths, key=paths.count)} is given twice")
    opened = [each for item in items for each in _open(item, choice, threads or machine.default_threads())]
    if not opened:
        raise ValueError("there are no inputs to image")
    share_unit_exposure([each for each in opened if isinstance(each, FileInput)])
    return [each for each in opened if each.has_baselines] or opened


@documents(DataChoice)
def read_visibilities(
    path: PathLike,
    *,
    field: FieldChoice = "all",
    data_column: str | None = None,
    weight_column: str | None = None,
    spw: WindowChoice = None,
    channel_range: RangeChoice = None,
    time_range: RangeChoice = None,
) -> list[xr.Dataset]:
    """Read into memory any file that `continuum_imaging` takes: a MeasurementSet, UVFITS, UVH5 or RASCIL's HDF5.

    Only the chosen windows, channels and times are read. RASCIL's HDF5 takes no `spw`.

    Parameters
    ----------
    path : str or Path
        The file or folder. Its format is told from its contents.
    field : int, str or a list of them
        The fields' numbers or names, or "all". It is ignored for RASCIL's HDF5, of which every Visibility is read.
    {options}

    Returns
    -------
    list of xarray.Dataset
        A Visibility for each field and spectral window, with `vis` (Jy), `weight` and `flags` as
        (time, baselines, frequency, polarisation), and `uvw` in metres.
    """
    choice = DataChoice(spw=spw, channel_range=channel_range, time_range=time_range)
    if _is_rascils(path):
        return read_hdf5_visibilities(path, choice)
    choice = replace(choice, field=field, data_column=data_column, weight_column=weight_column)
    return read_datasets(_open_file(path, choice, is_imaged=False))
