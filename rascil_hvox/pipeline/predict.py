"""Predicts a model into a column of a MeasurementSet."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..files.ms_column import replacing_column
from ..files.ms_rows import MeasurementSet, Rows
from ..gridder import dirty2vis
from ..gridder.executor import Progress
from ..imaging.sky import sky_of
from ..models.planes import Planes
from ..models.polarisation import STOKES, combine, products_from_planes
from ..models.visibility import wavelengths
from .continuum import CHUNK_SAMPLES

_SPARSE = 0.05  # A model with fewer of its pixels lit than this is predicted from those alone.


class _Predictor:
    def __init__(self, model: xr.Dataset, centre: tuple[float, float], options: dict[str, Any]) -> None:
        self.sky, self.planes, self.options = sky_of(model, centre), Planes.of(model), options
        if not set(self.planes.polarisation) <= set(STOKES):
            raise ValueError(f"a model must hold Stokes parameters, not {' '.join(self.planes.polarisation)}")
        values = self.sky.values(model)
        values = np.where(np.isnan(values) | ~self.sky.visible(), 0, values)
        convention = model.attrs.get("polarisation_convention", "IAU")
        if convention != "IAU" and values[:, [name in ("Q", "U") for name in self.planes.polarisation]].any():
            raise ValueError(
                f"the model's Q and U follow the convention {convention!r}, not the IAU's: convert "
                "them, or pass --model-column"
            )
        self.mesh: Any
        self.values: np.ndarray
        lit = np.flatnonzero(values.any(axis=(0, 1)))
        sparse = len(lit) < _SPARSE * self.sky.size
        self.mesh, self.values = (
            (self.sky.lmn(lit), values[..., lit]) if sparse else (self.sky.mesh, self.sky.to_mesh(values))
        )
        self.unplaced = 0

    def predict(self, rows: Rows) -> np.ndarray:
        metres, band = rows.uvw(), rows.band
        placed, assigned = np.isfinite(metres).all(axis=1), self.planes.assign(band.frequency)
        self.unplaced += int((~placed).sum())
        matrix = products_from_planes(band.correlations, self.planes.polarisation, "IAU")
        out = np.zeros((len(metres), len(assigned), len(matrix)), np.complex64)
        for plane in np.unique(assigned):
            channels = assigned == plane
            uvw, shift = self.sky.rephase(
                wavelengths(np.where(placed[:, None], metres, 0), band.frequency[channels]), rows.field.centre
            )
            vis = dirty2vis(uvw, self.values[plane], self.mesh, **self.options)
            if shift is not None:
                vis *= shift.conj()
            for k, row in enumerate(matrix):
                out[:, channels, k] = combine(row, vis.T).reshape(len(metres), -1)
        out[~placed] = 0
        return out


def predict_into_column(
    ms: MeasurementSet, model: xr.Dataset, column: str, progress: Progress | None = None, **options: Any
) -> None:
    """The model is in Jy/pixel, with no 1/n. Rows of fields not chosen keep their values, or get zeros."""
    ms.require("FLAG")
    predictor = _Predictor(model, next(iter(ms.fields.values())).centre, options)
    for band in ms.bands.values():
        predictor.planes.assign(band.frequency)
        products_from_planes(band.correlations, predictor.planes.polarisation, "IAU")
    with replacing_column(ms, column) as (table, draft):
        for other in ms.other_rows(table, CHUNK_SAMPLES):
            kept = column in ms.columns and other.iscelldefined(column, 0)
            other.putcol(draft, other.getcol(column) if kept else np.zeros(other.getcol("FLAG").shape, np.complex64))
        done = 0
        for rows in ms.groups(table, range(ms.nrows), CHUNK_SAMPLES):
            values = predictor.predict(rows)
            rows.table.putcol(draft, values)
            done += values[..., 0].size
            if progress:
                progress(done / ms.samples)
    if predictor.unplaced:
        warnings.warn(f"{predictor.unplaced} rows have a UVW that is not finite; their model is 0", stacklevel=2)
