"""`predict_into`: a model's visibilities, written to a column of a MeasurementSet."""

import os
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.datamodels.units import JY_PER_PIXEL
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.model import Model, checked_model, warn_of_spectral_frames
from rascil_hvox.imaging.operator import MeasurementOperator
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.visibilities.choice import DataChoice, FieldChoice
from rascil_hvox.io.visibilities.measurement_set.column import ColumnWriter, writing_column
from rascil_hvox.io.visibilities.measurement_set.main_table import MeasurementSet
from rascil_hvox.io.visibilities.measurement_set.opening import open_table
from rascil_hvox.io.visibilities.measurement_set.quirks import warn_of_virtual_models
from rascil_hvox.io.visibilities.measurement_set.target import Target, find_target
from rascil_hvox.messages import check_choice, log, names_unknown_options, warn
from rascil_hvox.progress import StageProgress

from .runners import CHUNK_SAMPLES


def _target(ms: MeasurementSet, column: str, overwrite: bool) -> Target:
    if not (isinstance(column, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", column)):
        raise ValueError(f"column= must be a name of letters, digits and underscores, not {column!r}")
    ms.require("FLAG")
    target = find_target(ms, column)
    if target.exists and column != defaults.MODEL_COLUMN and not overwrite:
        raise FileExistsError(f"{ms.name} has a column {column}: pass overwrite=True to replace it")
    return target


def _warn_of_fields_outside(ms: MeasurementSet, sky: Sky, column: str) -> None:
    """A calibrator's model would be replaced by the far sidelobes of the target's."""
    centres = np.array([sky.basis @ basis(*field.centre)[2] for field in ms.fields.values()])
    pixels = sky.nearest(centres)
    outside = [f"{k} ({field.name})" for (k, field), pixel in zip(ms.fields.items(), pixels, strict=True) if pixel < 0]
    if outside:
        warn(
            f"the centre of field {', '.join(outside)} lies outside the sky model, but its {column} is about to be "
            "replaced: to keep it, choose the others with field="
        )


def _unpredictable_bands(ms: MeasurementSet, operator: MeasurementOperator) -> set[int]:
    """Those that the model cannot serve, and need not, since they hold only autocorrelations. Any other is refused."""
    crossed = {number for _, number in ms.crossed}
    unpredictable = set()
    for number, band in ms.bands.items():
        try:
            operator.check_predictable(band)
        except ValueError:
            if number in crossed or not crossed:
                raise
            unpredictable.add(number)
    return unpredictable


def _predict_rows(
    ms: MeasurementSet,
    operator: MeasurementOperator,
    model: Model,
    unpredictable: set[int],
    writer: ColumnWriter,
    progress: StageProgress | None,
) -> None:
    done = 0
    unplaced = 0
    with open_table(ms.path) as table:
        for rows in ms.groups(table, range(ms.nrows), CHUNK_SAMPLES):
            sampling = rows.sampling()
            is_left_zero = rows.key[1] in unpredictable
            writer.add(rows, np.zeros(sampling.shape) if is_left_zero else operator.predict(model, sampling))
            done += len(sampling.uvw) * len(sampling.band.frequency)
            unplaced += int((~sampling.is_placed()).sum())
            if progress:
                progress("predicting", done / ms.samples)
    if unplaced:
        warn(f"{unplaced} rows have a UVW that is not finite; their model is 0")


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

    The column is written in place, once all its values are known. An interrupted call leaves it as it was.

    Parameters
    ----------
    path : str or Path
        The MeasurementSet, which may be a multi-MS or a selection.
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
    ms = MeasurementSet(path, DataChoice(field=field))
    target = _target(ms, column, overwrite)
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
    unpredictable = _unpredictable_bands(ms, operator)
    warn_of_spectral_frames(model, ms.provenance.specsys)
    if target.exists:
        _warn_of_fields_outside(ms, sky, column)
    if column == defaults.MODEL_COLUMN:
        warn_of_virtual_models(ms.path, ms.fields)

    with writing_column(ms, target) as writer:
        _predict_rows(ms, operator, sky_model, unpredictable, writer, progress)
    log.info("wrote %s samples to column %s of %s", f"{ms.samples:,}", column, ms.name)
