"""`predict_into`: a model's visibilities, written to a column of a MeasurementSet."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.imaging.horizon_watch import HorizonWatch
from rascil_hvox.imaging.image_model import ImageModel
from rascil_hvox.imaging.operator import NamedModel, Operator
from rascil_hvox.imaging.runners import CHUNK_SAMPLES
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.measurement_set.column import ColumnWriter, writing_column
from rascil_hvox.io.visibilities.measurement_set.main_table import MeasurementSet
from rascil_hvox.io.visibilities.measurement_set.quirks import warn_of_virtual_models
from rascil_hvox.io.visibilities.measurement_set.target import Target, find_target
from rascil_hvox.messages import log, names_unknown_options, warn
from rascil_hvox.options.data import DataChoice, FieldChoice
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.predicting import PredictOptions
from rascil_hvox.options.record import documents
from rascil_hvox.options.running import RunOptions
from rascil_hvox.progress import StageProgress

from .models import Models, listed, naming, read_models
from .settings import operator_of


def _target(ms: MeasurementSet, column: str, overwrite: bool) -> Target:
    ms.require("FLAG")
    target = find_target(ms, column)
    if target.exists and column != PredictOptions.column and not overwrite:
        raise FileExistsError(f"{ms.name} has a column {column}: pass overwrite=True to replace it")
    return target


def _warn_of_replaced_fields(ms: MeasurementSet, models: Sequence[NamedModel], column: str, is_chosen: bool) -> None:
    """A calibrator's model would be replaced by the far sidelobes of the target's. A source list has no outside."""
    skies = [model.directions for _, model in models if isinstance(model, ImageModel)]
    if len(skies) < len(models):
        if len(ms.fields) > 1 and not is_chosen:
            warn(
                f"the {column} of all {len(ms.fields)} fields is about to be replaced: "
                "to keep some, choose the others with field="
            )
        return
    centres = np.array([basis(*field.centre)[2] for field in ms.fields.values()])
    is_held = np.any([sky.nearest(centres @ sky.basis.T) >= 0 for sky in skies], axis=0)
    outside = [f"{k} ({field.name})" for (k, field), held in zip(ms.fields.items(), is_held, strict=True) if not held]
    if outside:
        warn(
            f"the centre of field {', '.join(outside)} lies outside the sky model, but its {column} is about to be "
            "replaced: to keep it, choose the others with field="
        )


def _unpredictable_bands(ms: MeasurementSet, operator: Operator, models: Sequence[NamedModel]) -> set[int]:
    """The bands that a model cannot serve, but which hold only autocorrelations. Any other such band is refused."""
    crossed = {number for _, number in ms.crossed}
    unpredictable = set()
    for (name, model), (number, band) in itertools.product(models, ms.bands.items()):
        try:
            with naming(name):
                operator.check_predictable(model, band)
        except ValueError:
            if number in crossed or not crossed:
                raise
            unpredictable.add(number)
    return unpredictable


def _summed(operator: Operator, models: Sequence[NamedModel], sampling: Sampling) -> np.ndarray:
    first, *others = models
    total = operator.predict(first.model, sampling)
    for other in others:
        total += operator.predict(other.model, sampling)
    return total


def _predict_rows(
    ms: MeasurementSet,
    operator: Operator,
    models: Sequence[NamedModel],
    unpredictable: set[int],
    writer: ColumnWriter,
    progress: StageProgress | None,
) -> None:
    done = 0
    unplaced = 0
    frequency = float(np.median(np.concatenate([band.frequency for band in ms.bands.values()])))
    below = {HorizonWatch(name, model, frequency): 0.0 for name, model in models if operator.response.is_uniform}
    for rows in ms.groups(CHUNK_SAMPLES):
        sampling = rows.sampling()
        _, band_number = rows.key
        is_left_zero = band_number in unpredictable
        writer.add(rows, np.zeros(sampling.shape) if is_left_zero else _summed(operator, models, sampling))
        below = {watch: max(share, watch.share_below(sampling)) for watch, share in below.items()}
        done += len(sampling.uvw) * len(sampling.band.frequency)
        unplaced += int((~sampling.is_placed()).sum())
        if progress:
            progress("predicting", done / ms.samples)
    for watch, share in below.items():
        watch.report(share)
    if unplaced:
        warn(f"{unplaced} rows have a UVW that is not finite; their model is 0")


@names_unknown_options
@documents(PredictOptions, InstrumentOptions, RunOptions)
def predict_into(
    path: PathLike,
    model: Models,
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
    model : HealpixImage, Image, or the path of one or of a source list; or a list of these, which add
        Stokes parameters in Jy/pixel, Jy/sr or Kelvin (Rayleigh-Jeans, at each channel's frequency).
        Pixels in Jy/pixel are points; the others are refined for fringes that they do not resolve.
        One frequency plane serves every channel. NaN pixels predict nothing.
        A source list is in the text format of WSClean and DP3.
    {options}
    overwrite : bool
        Allow an existing column other than MODEL_DATA to be replaced.
    """
    keywords = dict(locals())
    options = PredictOptions.of(keywords)
    instrument = InstrumentOptions.of(keywords)
    operator = operator_of(instrument, RunOptions.of(keywords))
    ms = MeasurementSet(path, DataChoice(field=field))
    operator.response.check(ms.bands.values(), polarisations=())
    target = _target(ms, column, overwrite)
    centre = next(iter(ms.fields.values())).centre
    models = []
    for given in read_models(listed(model), options, options.frame, frame_keyword="frame"):
        models.append(NamedModel(given.name, given.checked(ms.bands.values(), centre, ms.provenance.specsys)))
        given.warn_of_missing_beam(instrument)
    unpredictable = _unpredictable_bands(ms, operator, models)
    if target.exists:
        _warn_of_replaced_fields(ms, models, column, is_chosen=field != "all")
    if column == PredictOptions.column:
        warn_of_virtual_models(ms.path, ms.fields)

    with writing_column(ms, target) as writer:
        _predict_rows(ms, operator, models, unpredictable, writer, progress)
    log.info("wrote %s samples to column %s of %s", f"{ms.samples:,}", column, ms.name)
