"""Hands the samples of one frequency plane to the gridder, and applies the response."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import SPEED_OF_LIGHT, Options, Points, Transform, UvwBand, check_baselines
from rascil_hvox.messages import log

from .responses import Response


class Rows(NamedTuple):
    """The baselines of one band, with their weights."""

    uvw: np.ndarray  # (row, 3), metres, about the sky's centre
    frequency: np.ndarray  # (channel,), Hz
    weight: np.ndarray | None = None  # (polarisation, row, channel); None if every sample is wanted


class PlaneGridder:
    """Transforms for some bands. Images are (polarisation, size), and not normalised."""

    def __init__(self, bands: list[Rows], sky: Sky, response: Response, options: Options, logs_plans: bool) -> None:
        self._bands = [
            UvwBand(np.ascontiguousarray(uvw), hertz / SPEED_OF_LIGHT, weight) for uvw, hertz, weight in bands
        ]
        for band in self._bands:
            check_baselines(band)
        self._sky = sky
        self._response = response
        self._options = options
        self._logs_plans = logs_plans

    @cached_property
    def _transform(self) -> Transform:
        transform = Transform(self._bands, self._sky.mesh, self._options)
        if self._logs_plans:
            log.info("hvox: %s", transform.describe(transform.plan))
        return transform

    def _finished(self, images: np.ndarray) -> np.ndarray:
        return self._response.apply(self._sky.from_mesh(images))

    def dirty(self, vis: list[np.ndarray]) -> np.ndarray:
        """The weighted dirty image, from each band's visibilities (polarisation, row, channel)."""
        return self._finished(self._transform.invert(vis))

    def psf(self) -> np.ndarray:
        """Of a source at the sky's centre. One image stands for all polarisations if they have the same weights."""
        weights = [band.weight for band in self._bands if band.weight is not None]
        are_alike = all(np.array_equal(plane, weight[0]) for weight in weights for plane in weight[1:])
        return self._finished(self._transform.point_spread(planes=1 if are_alike else len(weights[0])))

    def predict(self, flux: np.ndarray, pixels: np.ndarray | None, dtype: DTypeLike) -> list[np.ndarray]:
        """From (polarisation, pixel) to each band's (polarisation, row, channel). Weightless samples may be left 0."""
        flux = self._response.apply(flux, pixels)
        if pixels is None:
            return self._transform.predict(_as_floats(self._sky.to_mesh(flux)), dtype, weighted=False)
        transform = Transform(self._bands, Points(self._sky.lmn(pixels)), self._options)
        return transform.predict(_as_floats(flux), dtype, weighted=False)


def _as_floats(flux: np.ndarray) -> np.ndarray:
    if flux.dtype.kind not in "fiub":
        raise TypeError(f"a model image must hold real numbers, not {flux.dtype}")
    return np.ascontiguousarray(flux, np.float32 if flux.dtype == np.float32 else np.float64)
