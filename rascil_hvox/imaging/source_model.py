"""The visibilities of a source list. Many points go through the gridder; the rest are summed directly."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.components import FWHM_PER_SIGMA
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, Direction, basis
from rascil_hvox.datamodels.polarisation import STOKES, combine, products_from_planes
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options, Points, Team, Transform, UvwBand, working_dtype

from .source_sums import Shapes, add_direct_sum

_BATCH_VALUES = 1 << 21  # Sources times channels, of the spectra that are made at once. Arbitrary.
_POINTS_PER_SPECTRUM = 200  # So many are summed in about the time of one transform. Measured.


def _batches(sources: SourceList, band: Band) -> Iterator[SourceList]:
    step = max(_BATCH_VALUES // len(band.frequency), 1)
    return (sources.take(slice(first, first + step)) for first in range(0, len(sources), step))


def _shapes(sources: SourceList, phase_centre: Direction) -> Shapes:
    """The sources' axes in the (l, m, n) of a phase centre, and their widths."""
    east, north, towards = np.einsum("sai,ji->asj", sources.axes(), basis(*phase_centre))
    sin = np.sin(sources.orientation)[:, None]
    cos = np.cos(sources.orientation)[:, None]
    # The direction on the sky at the source that projects to this angle in the (l, m) plane.
    in_plane = np.hstack([sin * towards[:, 2:], cos * towards[:, 2:], -(sin * towards[:, :1] + cos * towards[:, 1:2])])
    length = np.linalg.norm(in_plane, axis=1, keepdims=True)
    major = sin * east + cos * north
    np.divide(in_plane, length, out=major, where=~sources.is_from_north[:, None] & (length > 0))
    axes = np.stack([major, np.cross(towards, major), towards], axis=1)
    return Shapes(axes=axes, sigmas=np.column_stack([sources.major, sources.minor]) / FWHM_PER_SIGMA)


@dataclass(frozen=True, eq=False)
class _Factors:
    """Spectra as the product of two thin matrices."""

    flux: np.ndarray  # (spectrum, source)
    spectra: np.ndarray  # (spectrum, channel)

    @staticmethod
    def of(sources: SourceList, band: Band, parameter: int, epsilon: float) -> "_Factors":
        """The fewest spectra that give those of one Stokes parameter to a tenth of epsilon, by the SVD.

        The (source, channel) matrix may be too large to hold. The triangle of its QR decomposition can be built a batch
        at a time, and has the same singular values and spectra.
        """
        triangle = np.zeros((0, len(band.frequency)))
        for some in _batches(sources, band):
            stacked = np.vstack([triangle, some.spectra(band.frequency)[parameter]])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        _, values, spectra = np.linalg.svd(triangle, full_matrices=False)
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]  # The error of dropping each spectrum and all after it.
        spectra = spectra[tails > max(0.1 * epsilon, 1e-14) * tails[0]]
        flux = np.hstack([spectra @ some.spectra(band.frequency)[parameter].T for some in _batches(sources, band)])
        return _Factors(flux=flux, spectra=spectra)


@dataclass(frozen=True, eq=False)
class SourceOperator:
    """Predicts a source list, whose Stokes parameters are the IAU's."""

    sources: SourceList
    gridding: Options
    _factors: dict[tuple[Band, int], _Factors] = field(default_factory=dict)

    def check_predictable(self, band: Band) -> None:
        products_from_planes(band.correlations, STOKES, "IAU")
        if not all(np.isfinite(some.spectra(band.frequency)).all() for some in _batches(self.sources, band)):
            raise ValueError("a source's spectrum overflows at the data's frequencies: check its ReferenceFrequency")

    def predict(self, sampling: Sampling) -> np.ndarray:
        """(row, channel, correlation); 0 in the rows whose uvw is not finite."""
        matrix = products_from_planes(sampling.band.correlations, STOKES, "IAU")
        parameters = np.flatnonzero(matrix.any(axis=0) & self.sources.has_flux())
        stokes = np.zeros((len(parameters), *sampling.shape[:2]), complex)
        is_gridded = (self.sources.major == 0) & (self.sources.minor == 0)
        if not self._add_gridded(self.sources.take(is_gridded), sampling, parameters, stokes):
            is_gridded[:] = False
        self._add_summed(self.sources.take(~is_gridded), sampling, parameters, stokes)
        vis = np.stack([combine(row, np.moveaxis(stokes, 0, -1)) for row in matrix[:, parameters]], axis=-1)
        vis[~sampling.is_placed()] = 0
        return vis

    def _add_gridded(self, points: SourceList, sampling: Sampling, parameters: np.ndarray, stokes: np.ndarray) -> bool:
        """Add the points to `stokes` through the gridder, if that is the quicker way. Returns whether it did."""
        band = sampling.band
        if len(points) < _POINTS_PER_SPECTRUM:
            return False
        for parameter in parameters:
            if (band, parameter) not in self._factors:
                self._factors[band, parameter] = _Factors.of(points, band, parameter, self.gridding.epsilon)
        factors = [self._factors[band, parameter] for parameter in parameters]
        if len(points) < _POINTS_PER_SPECTRUM * sum(len(each.spectra) for each in factors):
            return False
        samples = UvwBand(np.ascontiguousarray(sampling.placed_uvw()), band.frequency / SPEED_OF_LIGHT, None)
        lmn = np.ascontiguousarray(_shapes(points, sampling.phase_centre).axes[:, 2])
        transform = Transform([samples], Points(lmn), self.gridding)
        for each, vis in zip(factors, stokes, strict=True):
            for flux, spectrum in zip(each.flux, each.spectra, strict=True):
                (of_band,) = transform.predict(flux[None])
                vis += of_band[0] * spectrum
        return True

    def _add_summed(self, sources: SourceList, sampling: Sampling, parameters: np.ndarray, stokes: np.ndarray) -> None:
        if not len(parameters):
            return
        scales = sampling.band.frequency / SPEED_OF_LIGHT
        dtype = working_dtype(self.gridding.epsilon)
        with Team(self.gridding.resources().threads) as team:
            for some in _batches(sources, sampling.band):
                flux = some.spectra(sampling.band.frequency)[parameters]
                shapes = _shapes(some, sampling.phase_centre)
                add_direct_sum(sampling.placed_uvw(), scales, shapes, flux, vis=stokes, dtype=dtype, team=team)
