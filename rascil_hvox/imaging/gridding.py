"""Hands the samples of one frequency plane to the gridder, and applies the response."""

from functools import cached_property

import numpy as np

from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.visibility import wavelengths
from rascil_hvox.gridder import Options, Points, Transform, checked_uvw
from rascil_hvox.messages import log

from .responses import Response
from .samples import StokesSamples


class PlaneGridder:
    """Transforms for a batch of samples about the sky's centre. Images are (polarisation, size), not normalised."""

    def __init__(
        self, batch: list[StokesSamples], sky: Sky, response: Response, options: Options, logs_plans: bool
    ) -> None:
        self._batch = batch
        self._sky = sky
        self._response = response
        self._options = options
        self._logs_plans = logs_plans
        self._used = [np.flatnonzero(samples.weight.any(axis=0)) for samples in batch]
        pieces = [wavelengths(samples.uvw, samples.frequency).T for samples in batch]
        self._uvw = checked_uvw(self._flat(pieces).T)

    def _flat(self, arrays: list[np.ndarray]) -> np.ndarray:
        """(plane, used sample), from a (plane, row, channel) array for each member of the batch."""
        pieces = []
        for array, used in zip(arrays, self._used, strict=True):
            flat = array.reshape(len(array), -1)
            pieces.append(flat if len(used) == flat.shape[1] else flat.take(used, axis=1))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    @cached_property
    def _transform(self) -> Transform:
        transform = Transform(self._uvw, self._sky.mesh, self._options)
        if self._logs_plans:
            log.info("hvox: %s", transform.describe())
        return transform

    def _image(self, weighted: np.ndarray) -> np.ndarray:
        images = self._transform.invert(np.ascontiguousarray(weighted, complex))
        return self._response.apply(self._sky.from_mesh(images))

    def dirty(self, vis: list[np.ndarray] | None = None) -> np.ndarray:
        """Of the batch's own visibilities, or of others in their place."""
        vis = vis or [samples.vis for samples in self._batch]
        return self._image(self._flat([values * each.weight for values, each in zip(vis, self._batch, strict=True)]))

    def psf(self) -> np.ndarray:
        """Of a source at the sky's centre. One image stands for all polarisations if they have the same weights."""
        weight = self._flat([samples.weight for samples in self._batch])
        return self._image(weight[:1] if (weight == weight[0]).all() else weight)

    def predict(self, flux: np.ndarray, pixels: np.ndarray | None) -> list[np.ndarray]:
        """From (polarisation, pixel), to (polarisation, row, channel) for each member; 0 where there is no weight."""
        flux = self._response.apply(flux, pixels)
        if pixels is None:
            vis = self._transform.predict(_as_floats(self._sky.to_mesh(flux)))
        else:
            vis = Transform(self._uvw, Points(self._sky.lmn(pixels)), self._options).predict(_as_floats(flux))
        results = []
        ends = np.cumsum([len(used) for used in self._used])
        for samples, used, values in zip(self._batch, self._used, np.split(vis, ends[:-1], axis=1), strict=True):
            rows, channels = samples.weight.shape[1:]
            if len(used) < rows * channels:
                spread = np.zeros((len(flux), rows * channels), complex)
                spread[:, used] = values
                values = spread
            results.append(values.reshape(len(flux), rows, channels))
        return results


def _as_floats(flux: np.ndarray) -> np.ndarray:
    if flux.dtype.kind not in "fiub":
        raise TypeError(f"a model image must hold real numbers, not {flux.dtype}")
    return np.ascontiguousarray(flux, np.float32 if flux.dtype == np.float32 else np.float64)
