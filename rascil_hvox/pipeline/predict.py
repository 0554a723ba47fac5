"""`predict_into`: a model's visibilities, written to a column of a MeasurementSet."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.beams.beam import PrimaryBeam
from rascil_hvox.imaging.beams.operator import BeamedOperator
from rascil_hvox.imaging.beams.predicting import predict_image, predict_sources
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.image_model import Model, checked_model, warn_of_spectral_frames
from rascil_hvox.imaging.operator import MeasurementOperator
from rascil_hvox.imaging.runners import CHUNK_SAMPLES
from rascil_hvox.imaging.source_model import SourceOperator
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.source_lists.reading import is_source_list, read_source_list
from rascil_hvox.io.visibilities.choice import DataChoice, FieldChoice
from rascil_hvox.io.visibilities.measurement_set.column import ColumnWriter, writing_column
from rascil_hvox.io.visibilities.measurement_set.main_table import MeasurementSet
from rascil_hvox.io.visibilities.measurement_set.opening import open_table
from rascil_hvox.io.visibilities.measurement_set.quirks import warn_of_virtual_models
from rascil_hvox.io.visibilities.measurement_set.target import Target, find_target
from rascil_hvox.messages import check_choice, log, names_unknown_options, warn
from rascil_hvox.progress import StageProgress


class _Predictor(Protocol):
    def check_predictable(self, band: Band) -> None: ...
    def predict(self, sampling: Sampling) -> np.ndarray: ...


@dataclass(frozen=True)
class _ImagePredictor:
    operator: MeasurementOperator
    model: Model
    beamed: BeamedOperator | None

    def check_predictable(self, band: Band) -> None:
        self.operator.check_predictable(band)

    def predict(self, sampling: Sampling) -> np.ndarray:
        if self.beamed:
            return predict_image(self.beamed, self.model, sampling)
        return self.operator.predict(self.model, sampling)


@dataclass(frozen=True)
class _ListPredictor:
    operator: SourceOperator
    beam: PrimaryBeam | None

    def check_predictable(self, band: Band) -> None:
        self.operator.check_predictable(band)

    def predict(self, sampling: Sampling) -> np.ndarray:
        return predict_sources(self.operator, self.beam, sampling) if self.beam else self.operator.predict(sampling)


def _image_predictor(
    ms: MeasurementSet, image: xr.Dataset, unit: str | None, gridding: Options, beam: PrimaryBeam | None
) -> _ImagePredictor:
    sky = sky_of(image, next(iter(ms.fields.values())).centre)
    if unit is not None:
        check_choice("model_unit", unit, defaults.MODEL_UNITS)
        image = xr.Dataset.copy(image, deep=False)
        image.attrs = image.attrs | {"unit": unit}
    model = checked_model(image, sky, [band.correlations for band in ms.bands.values()], WSCLEAN, strict=True)
    warn_of_spectral_frames(image, ms.provenance.specsys)
    operator = MeasurementOperator(sky=sky, planes=Planes.of(image), convention=WSCLEAN, gridding=gridding)
    return _ImagePredictor(operator, model, BeamedOperator(operator, beam) if beam else None)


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


def _unpredictable_bands(ms: MeasurementSet, predictor: _Predictor) -> set[int]:
    """The bands that the model cannot serve, but which hold only autocorrelations. Any other such band is refused."""
    crossed = {number for _, number in ms.crossed}
    unpredictable = set()
    for number, band in ms.bands.items():
        try:
            predictor.check_predictable(band)
        except ValueError:
            if number in crossed or not crossed:
                raise
            unpredictable.add(number)
    return unpredictable


def _predict_rows(
    ms: MeasurementSet,
    predictor: _Predictor,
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
            writer.add(rows, np.zeros(sampling.shape) if is_left_zero else predictor.predict(sampling))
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
    primary_beam: Any = None,
    min_elevation: Any = None,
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
    model : HealpixImage, Image, or the path of one or of a source list
        Stokes parameters in Jy/pixel, Jy/sr or Kelvin (Rayleigh-Jeans, at each channel's frequency).
        One frequency plane serves every channel. NaN pixels predict nothing.
        A source list is in the text format of WSClean and DP3.
    column : str
        The column to write. Replacing an existing one other than MODEL_DATA needs `overwrite`.
    field : int, str or a list of them
        Numbers or names, or "all". Other fields keep their values; in a new column they get zeros, or DATA if it is
        CORRECTED_DATA.
    overwrite : bool
        Allow an existing column other than MODEL_DATA to be replaced.
    model_unit : {"Jy/pixel", "Jy/sr", "K"}, optional
        Take the model to be in this unit, whatever it says.
    model_column : str, int or a list of them, optional
        The columns to read, if the model is a HEALPix file with several.
    frame : {"icrs", "galactic"}, optional
        The frame of a HEALPix file that does not state one.
    primary_beam : str, path or callable, optional
        As for `continuum_imaging`. The model is then of the true sky.
    min_elevation : angle, optional
        The sky below it predicts nothing; by default 0 if there is a primary beam.
    epsilon : float
        The relative error of each transform.
    threads : int, optional
        By default the job's cores.
    max_memory : float, optional
        The gridder's working memory, in bytes; by default a quarter of the job's.
    progress : callable, optional
        Called with "predicting" and the fraction done.
    """
    gridding = Options(epsilon=epsilon, threads=threads, max_memory=max_memory)
    beam = PrimaryBeam.of(primary_beam, min_elevation)
    ms = MeasurementSet(path, DataChoice(field=field))
    if beam:
        beam.check_bands(ms.bands.values())
    target = _target(ms, column, overwrite)
    predictor: _Predictor
    if isinstance(model, str | os.PathLike) and is_source_list(model):
        if not (model_unit is None and model_column is None and frame is None):
            raise ValueError("model_unit=, model_column= and frame= are for an image, and the model is a source list")
        predictor = _ListPredictor(SourceOperator(read_source_list(model), gridding), beam)
    else:
        if isinstance(model, str | os.PathLike):
            model = read_image(model, frame=frame, columns=model_column)
        elif model_column is not None or frame is not None:
            raise ValueError("model_column= and frame= are for a model that is given as a path")
        predictor = _image_predictor(ms, model, model_unit, gridding, beam)
    unpredictable = _unpredictable_bands(ms, predictor)
    if target.exists and isinstance(predictor, _ImagePredictor):
        _warn_of_fields_outside(ms, predictor.operator.sky, column)
    elif target.exists and len(ms.fields) > 1 and field == "all":
        warn(
            f"the {column} of all {len(ms.fields)} fields is about to be replaced: "
            "to keep some, choose the others with field="
        )
    if column == defaults.MODEL_COLUMN:
        warn_of_virtual_models(ms.path, ms.fields)

    with writing_column(ms, target) as writer:
        _predict_rows(ms, predictor, unpredictable, writer, progress)
    log.info("wrote %s samples to column %s of %s", f"{ms.samples:,}", column, ms.name)
