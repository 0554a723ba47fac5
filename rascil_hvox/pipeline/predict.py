"""`predict_into`: a model's visibilities, written to a column of a MeasurementSet."""

import os
import re
from collections.abc import Sequence

import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.units import JY_PER_PIXEL
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.model import checked_model
from rascil_hvox.imaging.operator import MeasurementOperator
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.visibilities.measurement_set.column import copy_cells, replacing_column
from rascil_hvox.io.visibilities.measurement_set.rows import FieldChoice, MeasurementSet
from rascil_hvox.messages import check_choice, log, names_unknown_options, warn
from rascil_hvox.progress import StageProgress

from .runners import CHUNK_SAMPLES


def _check_column(ms: MeasurementSet, column: str, overwrite: bool) -> None:
    if not (isinstance(column, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", column)):
        raise ValueError(f"column= must be a name of letters, digits and underscores, not {column!r}")
    if column in ms.columns and column != defaults.MODEL_COLUMN and not overwrite:
        raise FileExistsError(f"{ms.name} has a column {column}: pass overwrite=True to replace it")
    ms.require("FLAG")


@names_unknown_options
def predict_into(
    path: PathLike,
    model: xr.Dataset | PathLike,
    column: str = defaults.MODEL_COLUMN,
    *,
    field: FieldChoice = "all",
    overwrite: bool = False,
    model_unit: str | None = None,
    model_column: Sequence[str | int] | str | int | None = None,
    frame: str | None = None,
    epsilon: float = defaults.PIPELINE_EPSILON,
    threads: int | None = None,
    max_memory: float | None = None,
    progress: StageProgress | None = None,
) -> None:
    """Write a model's visibilities into a MeasurementSet, as WSClean would: no 1/n, and IAU Stokes parameters.

        V = sum over pixels of I exp(-2 pi i (u l + v m + w (n - 1)))

    The column is replaced in one step, or not at all.

    Parameters
    ----------
    path : str or Path
        The MeasurementSet.
    model : HealpixImage, Image, or the path of one
        Stokes parameters in Jy/pixel. One frequency plane serves every channel. NaN pixels predict nothing.
    column : str
        Replacing an existing column other than MODEL_DATA needs `overwrite`.
    field : int, str or a list of them
        Numbers or names, or "all". Other fields keep their values; in a new column they get zeros, or DATA if it is
        CORRECTED_DATA.
    overwrite : bool
    model_unit : {"Jy/pixel"}, optional
        Take the model to be in this unit, whatever it says.
    model_column, frame
        For a model that is read from a HEALPix file: `columns` and `frame` of `read_image`.
    epsilon, threads, max_memory
        As for `Gridder`.
    progress : callable, optional
        Called with "predicting" and the fraction done.
    """
    gridding = Options(epsilon=epsilon, threads=threads, max_memory=max_memory)
    ms = MeasurementSet(path, field)
    _check_column(ms, column, overwrite)
    if isinstance(model, str | os.PathLike):
        model = read_image(model, frame=frame, columns=model_column)
    elif model_column is not None or frame is not None:
        raise ValueError("model_column= and frame= are for a model that is given as a path")
    sky = sky_of(model, next(iter(ms.fields.values())).centre)
    if model_unit is not None:
        check_choice("model_unit", model_unit, [JY_PER_PIXEL])
        model = xr.Dataset.copy(model, deep=False)
        model.attrs = model.attrs | {"unit": model_unit}
    sky_model = checked_model(model, sky, [band.correlations for band in ms.bands.values()], WSCLEAN, strict=True)
    operator = MeasurementOperator(sky=sky, planes=Planes.of(model), convention=WSCLEAN, gridding=gridding)
    for band in ms.bands.values():
        operator.check_predictable(band)

    # A new CORRECTED_DATA is what later imaging reads, so it must not blank the other fields.
    kept_from = "DATA" if column == "CORRECTED_DATA" and column not in ms.columns else column
    done = 0
    unplaced = 0
    with replacing_column(ms, column) as (table, draft):
        for other in ms.other_rows(table, CHUNK_SAMPLES):
            copy_cells(other, kept_from, draft)
        for rows in ms.groups(table, range(ms.nrows), CHUNK_SAMPLES):
            sampling = rows.sampling()
            rows.table.putcol(draft, operator.predict(sky_model, sampling))
            done += len(sampling.uvw) * len(sampling.band.frequency)
            unplaced += int((~sampling.is_placed()).sum())
            if progress:
                progress("predicting", done / ms.samples)
    if unplaced:
        warn(f"{unplaced} rows have a UVW that is not finite; their model is 0")
    log.info("wrote %s samples to column %s of %s", f"{ms.samples:,}", column, ms.name)
