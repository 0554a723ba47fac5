"""Predicts a model into a column of a MeasurementSet."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.healpix import is_healpix
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import STOKES, products_from_planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.imaging.predictor import Predictor
from rascil_hvox.io.visibilities.measurement_set.column import copy_cells, replacing_column
from rascil_hvox.io.visibilities.measurement_set.rows import MeasurementSet
from rascil_hvox.progress import Progress

from .continuum import CHUNK_SAMPLES


def _checked_values(model: xr.Dataset, sky: Sky, planes: Planes) -> np.ndarray:
    """With blanks as zeros."""
    if not set(planes.polarisation) <= set(STOKES):
        raise ValueError(f"a model must hold Stokes parameters, not {' '.join(planes.polarisation)}")
    values, visible = sky.values(model), sky.visible()
    blank = np.isnan(values) & visible
    if (blank == visible).all():
        raise ValueError("every pixel of the model is blank")
    if blank.any() and not is_healpix(model):
        warnings.warn(f"{blank.sum()} pixels of the model are NaN, and predict nothing", stacklevel=3)
    values = np.where(blank | ~visible, 0, values)
    convention = model.attrs.get("polarisation_convention", "IAU")
    if convention != "IAU" and values[:, [name in ("Q", "U") for name in planes.polarisation]].any():
        raise ValueError(
            f"the model's Q and U follow the convention {convention!r}, not the IAU's (card POLCCONV): convert them, "
            "or take Stokes I alone with --model-column 0"
        )
    return values


def predict_into_column(
    ms: MeasurementSet, model: xr.Dataset, column: str, progress: Progress | None = None, **options: Any
) -> None:
    """The model is in Jy/pixel, with no 1/n. Rows of fields not chosen keep their values, or get zeros."""
    ms.require("FLAG")
    sky, planes = sky_of(model, next(iter(ms.fields.values())).centre), Planes.of(model)
    predictor = Predictor(sky, planes, _checked_values(model, sky, planes), "IAU", options)
    for band in ms.bands.values():  # What cannot be predicted is refused before the file is changed.
        planes.assign(band.frequency)
        products_from_planes(band.correlations, planes.polarisation, "IAU")
    done = unplaced = 0
    with replacing_column(ms, column) as (table, draft):
        for other in ms.other_rows(table, CHUNK_SAMPLES):
            # A new CORRECTED_DATA is what later imaging reads, so it must not blank the other fields.
            copy_cells(other, "DATA" if column == "CORRECTED_DATA" and column not in ms.columns else column, draft)
        for rows in ms.groups(table, range(ms.nrows), CHUNK_SAMPLES):
            metres, band = rows.uvw(), rows.band
            rows.table.putcol(draft, predictor.predict(metres, band.frequency, band.correlations, rows.field.centre))
            done += len(metres) * len(band.frequency)
            unplaced += int((~np.isfinite(metres).all(axis=1)).sum())
            if progress:
                progress(done / ms.samples)
    if unplaced:
        warnings.warn(f"{unplaced} rows have a UVW that is not finite; their model is 0", stacklevel=2)
