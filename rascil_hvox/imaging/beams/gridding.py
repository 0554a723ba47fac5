"""The transforms of one view, between its samples and the pixels that it sees."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.sky import Rephased, Sky
from rascil_hvox.gridder import Options, Points, SinGrid, Transform, UvwBand, check_baselines, read_only
from rascil_hvox.imaging.gridding import Rows
from rascil_hvox.imaging.samples import shift_phases

from .beam import Footprint
from .view import View

# Where a view sees more than this share of a SIN grid, the whole grid is transformed, being quicker than scattered
# points. The value is a rough one.
_GRID_SHARE = 0.3


@kernel
def _add_product(total: np.ndarray, places: np.ndarray, factor: float, first: np.ndarray, second: np.ndarray) -> None:
    for k in range(len(places)):
        total[places[k]] += factor * first[k] * second[k]


class ViewGridder:
    """Visibilities are (polarisation, row, channel) about the view's phase centre. Images are (polarisation, size)."""

    def __init__(self, rows: Rows, view: View, footprint: Footprint, sky: Sky, options: Options) -> None:
        self._rows = rows
        self._view = view
        self._footprint = footprint
        self._sky = sky
        self._options = replace(options, progress=None)
        self._terms = footprint.terms(view, rows.frequency)
        self._places = footprint.places
        self._is_on_grid = isinstance(sky.mesh, SinGrid) and len(self._places) > _GRID_SHARE * sky.size
        self._rephased = Rephased(rows.uvw, delay=None)
        if self._is_on_grid:
            self._rephased = sky.rephase(rows.uvw, view.centre)

    @cached_property
    def _transform(self) -> Transform:
        band = UvwBand(
            np.ascontiguousarray(self._rephased.uvw), self._rows.frequency / SPEED_OF_LIGHT, self._rows.weight
        )
        check_baselines(band)
        return Transform([band], self._sky.mesh if self._is_on_grid else Points(self._footprint.lmn), self._options)

    def planned_seconds(self) -> float:
        """The estimated work of one transform. It makes the plan."""
        return self._transform.plan.seconds if len(self._places) else 0.0

    def _invert(self, vis: np.ndarray) -> np.ndarray:
        """On the footprint. `vis` is changed."""
        if self._rephased.delay is not None:
            shift_phases(vis, self._rephased.delay, self._rows.frequency)
        image = self._transform.invert([vis])
        return image[:, self._places] if self._is_on_grid else image

    def _add(self, total: np.ndarray, factors: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        """For each polarisation, a factor times two arrays on the footprint. One plane of either may serve for all."""
        for pol, factor in enumerate(factors):
            pair = (read_only(values[pol % len(values)]) for values in (first, second))
            _add_product(total[pol], self._places, float(factor), *pair)

    def add_dirty(self, vis: np.ndarray, total: np.ndarray) -> None:
        """Add the beam times the dirty image to `total`."""
        if not len(self._places):
            return
        for response, spectrum in self._terms:
            image = self._invert(vis * spectrum.astype(vis.real.dtype))
            self._add(total, np.ones(len(image)), response, image)

    def add_sensitivity(self, total: np.ndarray) -> None:
        """Add the sum of the weights times the beam squared to `total`."""
        assert self._rows.weight is not None
        by_channel = self._rows.weight.sum(axis=1, dtype=float)
        for response, spectrum in self._terms:
            for other_response, other_spectrum in self._terms:
                weight = (by_channel * spectrum * other_spectrum).sum(axis=1)
                self._add(total, weight, response, other_response)

    def _flux_seen(self, flux: np.ndarray, pixels: np.ndarray | None) -> np.ndarray:
        """A model's flux, as (polarisation, place in the footprint)."""
        if pixels is None:
            return flux[:, self._places]
        places = np.minimum(np.searchsorted(self._places, pixels), len(self._places) - 1)
        is_seen = self._places[places] == pixels
        seen = np.zeros((len(flux), len(self._places)))
        seen[:, places[is_seen]] = flux[:, is_seen]
        return seen

    def predict(self, flux: np.ndarray, pixels: np.ndarray | None, dtype: DTypeLike) -> np.ndarray:
        """From (polarisation, pixel), as in a `Model`."""
        vis = np.zeros((len(flux), len(self._rows.uvw), len(self._rows.frequency)), dtype)
        if not len(self._places):
            return vis
        seen = self._flux_seen(flux, pixels)
        for response, spectrum in self._terms:
            image = np.ascontiguousarray(seen * response, float)
            if self._is_on_grid:
                apparent = image
                image = np.zeros((len(flux), self._sky.size))
                image[:, self._places] = apparent
            (term,) = self._transform.predict(image, dtype, weighted=False)
            vis += term * spectrum.astype(vis.real.dtype)
        if self._rephased.delay is not None:
            shift_phases(vis, -self._rephased.delay, self._rows.frequency)
        return vis
