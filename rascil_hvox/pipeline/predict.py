"""`predict_into`: a model's visibilities, written to a column of a MeasurementSet."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.image_model import ImageModel, checked_model, warn_of_spectral_frames
from rascil_hvox.imaging.operator import Model, Operator
from rascil_hvox.imaging.runners import CHUNK_SAMPLES
from rascil_hvox.imaging.source_model import SourceModel
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.source_lists.reading import is_source_list, read_source_list
from rascil_hvox.io.visibilities.measurement_set.column import ColumnWriter, writing_column
from rascil_hvox.io.visibilities.measurement_set.main_table import MeasurementSet
from rascil_hvox.io.visibilities.measurement_set.opening import open_table
from rascil_hvox.io.visibilities.measurement_set.quirks import warn_of_virtual_models
from rascil_hvox.io.visibilities.measurement_set.target import Target, find_target
from rascil_hvox.messages import log, names_unknown_options, warn
from rascil_hvox.options.data import DataChoice, FieldChoice
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.predicting import PredictOptions
from rascil_hvox.options.record import documents
from rascil_hvox.options.running import RunOptions
from rascil_hvox.progress import StageProgress

from .settings import operator_of


def _image_model(ms: MeasurementSet, image: xr.Dataset, unit: str | None) -> ImageModel:
    sky = sky_of(image, next(iter(ms.fields.values())).centre)
    if unit is not None:
        image = xr.Dataset.copy(image, deep=False)
        image.attrs = image.attrs | {"unit": unit}
    model = checked_model(image, sky, [band.correlations for band in ms.bands.values()], WSCLEAN, strict=True)
    warn_of_spectral_frames(image, ms.provenance.specsys)
    return model


def _target(ms: MeasurementSet, column: str, overwrite: bool) -> Target:
    ms.require("FLAG")
    target = find_target(ms, column)
    if target.exists and column != PredictOptions.column and not overwrite:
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


def _unpredictable_bands(ms: MeasurementSet, operator: Operator, model: Model) -> set[int]:
    """The bands that the model cannot serve, but which hold only autocorrelations. Any other such band is refused."""
    crossed = {number for _, number in ms.crossed}
    unpredictable = set()
    for number, band in ms.bands.items():
        try:
            operator.check_predictable(model, band)
        except ValueError:
            if number in crossed or not crossed:
                raise
            unpredictable.add(number)
    return unpredictable


def _predict_rows(
    ms: MeasurementSet,
    operator: Operator,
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
            _, band_number = rows.key
            is_left_zero = band_number in unpredictable
            writer.add(rows, np.zeros(sampling.shape) if is_left_zero else operator.predict(model, sampling))
            done += len(sampling.uvw) * len(sampling.band.frequency)
            unplaced += int((~sampling.is_placed()).sum())
            if progress:
                progress("predicting", done / ms.samples)
    if unplaced:
        warn(f"{unplaced} rows have a UVW that is not finite; their model is 0")


@names_unknown_options
@documents(PredictOptions, InstrumentOptions, RunOptions)
def predict_into(
    path: PathLike,
    model: xr.Dataset | PathLike,
    column: str = PredictOptions.column,
    *,
    field: FieldChoice = PredictOptions.field,
    overwrite: bool = False,
    model_unit: str | None = None,
    model_column: Sequence[str | int] | str | int | None = None,
    frame: str | None = None,
    primary_beam: Any = None,
    min_elevation: Any = None,
    epsilon: float = RunOptions.epsilon,
    threads: int | None = None,
    max_memory: float | str | None = None,
    progress: StageProgress | None = None,
) -> None:
    """Write a model's visibilities into a MeasurementSet, as WSClean would: no 1/n, and IAU Stokes parameters.

        V = sum over pixels of I exp(-2 pi i (u l + v m + w (n - 1)))

    The column is written in place, once all its values are known. An interrupted call leaves it as it was.

    Parameters
    ----------
    path : str or Path
        The MeasurementSet, which may be a multi-MS or a selection.
    model : HealpixImage, Image, or the path of one or of a source list
        Stokes parameters in Jy/pixel, Jy/sr or Kelvin (Rayleigh-Jeans, at each channel's frequency).
        One frequency plane serves every channel. NaN pixels predict nothing.
        A source list is in the text format of WSClean and DP3.
    {options}
    overwrite : bool
        Allow an existing column other than MODEL_DATA to be replaced.
    """
    keywords = dict(locals())
    PredictOptions.of(keywords)  # Checks them.
    operator = operator_of(InstrumentOptions.of(keywords), RunOptions.of(keywords))
    ms = MeasurementSet(path, DataChoice(field=field))
    operator.response.check(ms.bands.values(), polarisations=())
    target = _target(ms, column, overwrite)
    sky_model: Model
    if isinstance(model, str | os.PathLike) and is_source_list(model):
        if not (model_unit is None and model_column is None and frame is None):
            raise ValueError("model_unit=, model_column= and frame= are for an image, and the model is a source list")
        sky_model = SourceModel(read_source_list(model))
    else:
        if isinstance(model, str | os.PathLike):
            model = read_image(model, frame=frame, columns=model_column)
        elif model_column is not None or frame is not None:
            raise ValueError("model_column= and frame= are for a model that is given as a path")
        sky_model = _image_model(ms, model, model_unit)
    unpredictable = _unpredictable_bands(ms, operator, sky_model)
    if target.exists and isinstance(sky_model, ImageModel):
        _warn_of_fields_outside(ms, sky_model.directions, column)
    elif target.exists and len(ms.fields) > 1 and field == "all":
        warn(
            f"the {column} of all {len(ms.fields)} fields is about to be replaced: "
            "to keep some, choose the others with field="
        )
    if column == PredictOptions.column:
        warn_of_virtual_models(ms.path, ms.fields)

    with writing_column(ms, target) as writer:
        _predict_rows(ms, operator, sky_model, unpredictable, writer, progress)
    log.info("wrote %s samples to column %s of %s", f"{ms.samples:,}", column, ms.name)
