"""The measurement operator: the one way from a chunk to images, and from a model to a chunk's visibilities.

    predict:  V = sum over pixels of R I exp(-2 pi i (u l + v m + w (n - 1)))
    invert:   D = R Re sum over samples of W V exp(+2 pi i (u l + v m + w (n - 1)))

R is the response. The convention says how correlations become the Stokes samples V, and what their weights W are.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk, Sampling
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import combine, products_from_planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Options, working_dtype

from .conventions import Convention, refuse_not_finite, stokes_matrix
from .gridding import PlaneGridder, Rows
from .image_model import Model
from .responses import Response, Unity
from .samples import StokesSamples, shift_phases, sum_of_weights
from .selection import Selection, select_samples


class Inverted(NamedTuple):
    images: np.ndarray  # (frequency, polarisation, size), not normalised
    sumwt: np.ndarray  # (frequency, polarisation)


def check_invertible(band: Band, planes: Planes, convention: Convention) -> None:
    """Refuse a band that has a channel outside the planes, or lacks a correlation that they need."""
    planes.assign(band.frequency)
    stokes_matrix(planes.polarisation, band.correlations, convention)


@dataclass(frozen=True, eq=False)
class MeasurementOperator:
    sky: Sky
    planes: Planes
    convention: Convention
    gridding: Options
    response: Response = field(default_factory=Unity)
    logs_plans: bool = False

    def select(self, chunks: Iterable[Chunk], rows_of: Mapping[Band, int]) -> Selection:
        """The first step of `invert`, for callers that weight the samples, or subtract a model, before `gridder`."""
        is_single = working_dtype(self.gridding.epsilon) == np.float32
        return select_samples(chunks, rows_of, self.planes, self.convention, self.sky, allows_single=is_single)

    def gridder(self, batch: list[StokesSamples]) -> PlaneGridder:
        """The second step of `invert`: the transforms of one frequency plane's samples."""
        bands = [Rows(samples.uvw, samples.frequency, samples.weight) for samples in batch]
        return PlaneGridder(bands, self.sky, self.response, self.gridding, logs_plans=self.logs_plans)

    def invert(self, chunk: Chunk) -> Inverted:
        """The dirty image of every plane."""
        return self._image(self.select([chunk], {chunk.band: len(chunk.uvw)}), psf_at=None)

    def select_weights(self, chunk: Chunk) -> Selection:
        """The samples that `invert` would take, were the chunk's data all zero."""
        zeros = np.broadcast_to(np.zeros((), chunk.data.dtype), chunk.shape)
        return self.select([replace(chunk, data=zeros)], {chunk.band: len(chunk.uvw)})

    def psf(self, selection: Selection, direction: np.ndarray) -> Inverted:
        """The image, in the first polarisation, of 1 Jy at (l, m, n)."""
        return self._image(selection, psf_at=direction)

    def _image(self, selection: Selection, psf_at: np.ndarray | None) -> Inverted:
        images = np.zeros((*self.planes.shape, self.sky.size))
        sumwt = np.zeros(self.planes.shape)
        for plane, batch in selection.batches.items():
            sumwt[plane] = sum_of_weights(batch)
            if psf_at is not None:
                batch = [samples.point_source(psf_at) for samples in batch]
            made = self.gridder(batch).dirty([samples.vis for samples in batch])
            if made.size == images.size:  # A large image is not copied.
                images = made[None]
            else:
                images[plane, : len(made)] = made
        return Inverted(images=images, sumwt=sumwt)

    def check_predictable(self, band: Band) -> None:
        """Refuse a band that `predict` would."""
        self.planes.assign(band.frequency)
        self._products(band)

    def _products(self, band: Band) -> np.ndarray:
        return products_from_planes(band.correlations, self.planes.polarisation, self.convention.stokes)

    def predict(self, model: Model, sampling: Sampling) -> np.ndarray:
        """(row, channel, correlation), whatever the flags and weights; 0 in the rows whose uvw is not finite."""
        unplaced = ~sampling.is_placed()
        if self.convention.not_finite == "refuse" and isinstance(sampling, Chunk) and not sampling.flag[unplaced].all():
            raise refuse_not_finite("uvw")
        matrix = self._products(sampling.band)
        is_needed = matrix.any(axis=0)
        needed = slice(None) if is_needed.all() else np.flatnonzero(is_needed)
        uvw, delay = self.sky.rephase(sampling.placed_uvw(), sampling.phase_centre)
        out = np.zeros(sampling.shape, complex)
        for plane, channels in self.planes.groups(sampling.band.frequency):
            frequency = sampling.band.frequency[channels]
            bands = [Rows(uvw, frequency)]
            gridder = PlaneGridder(bands, self.sky, self.response, self.gridding, logs_plans=self.logs_plans)
            (stokes,) = gridder.predict(model.flux[plane, needed], model.pixels, np.complex128)
            if delay is not None:
                shift_phases(stokes, -delay, frequency)
            for correlation, coefficients in enumerate(matrix[:, needed]):
                out[:, channels, correlation] = combine(coefficients, np.moveaxis(stokes, 0, -1))
        out[unplaced] = 0
        return model.with_spectrum(out, sampling.band.frequency)


def normalise_images(images: np.ndarray, sumwt: np.ndarray) -> None:
    """Divide each plane by its sum of weights, in place. One whose sum is not positive becomes zero."""
    images *= np.divide(1, sumwt, out=np.zeros(sumwt.shape), where=sumwt > 0)[..., None]
