"""A source list as a model. Many points go through the gridder; the rest are summed directly."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.components import FWHM_PER_SIGMA
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, Direction, basis
from rascil_hvox.datamodels.polarisation import STOKES
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options, Points, Team, Transform, UvwBand, working_dtype

from .response import Footprint, Response
from .source_sums import Shapes, add_direct_sum

_BATCH_VALUES = 1 << 21  # Sources times channels, of the spectra that are made at once. Arbitrary.
_POINTS_PER_SPECTRUM = 200  # So many are summed in about the time of one transform. Measured.


def _batches(sources: SourceList, band: Band) -> Iterator[slice]:
    step = max(_BATCH_VALUES // len(band.frequency), 1)
    return (slice(first, first + step) for first in range(0, len(sources), step))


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


class _Apparent(NamedTuple):
    """The sources that a patch sees, and its response to each."""

    sources: SourceList
    footprint: Footprint
    parameters: np.ndarray  # the Stokes parameter that each transform takes

    def take(self, chosen: np.ndarray | slice) -> "_Apparent":
        return _Apparent(self.sources.take(chosen), self.footprint.take(chosen), self.parameters)

    def spectra(self, band: Band) -> np.ndarray:
        """(transform, source, channel), in Jy."""
        return self.sources.spectra(band.frequency)[self.parameters] * self.footprint.power(band.frequency)

    def batches(self, band: Band) -> Iterator["_Apparent"]:
        return map(self.take, _batches(self.sources, band))


@dataclass(frozen=True, eq=False)
class _Factors:
    """Spectra as the product of two thin matrices."""

    flux: np.ndarray  # (spectrum, source)
    spectra: np.ndarray  # (spectrum, channel)

    @staticmethod
    def of(points: _Apparent, band: Band, transform: int, epsilon: float) -> "_Factors":
        """The fewest spectra that give those of one transform to a tenth of epsilon, by the SVD.

        The (source, channel) matrix may be too large to hold. The triangle of its QR decomposition can be built a batch
        at a time, and has the same singular values and spectra.
        """
        triangle = np.zeros((0, len(band.frequency)))
        for some in points.batches(band):
            stacked = np.vstack([triangle, some.spectra(band)[transform]])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        _, values, spectra = np.linalg.svd(triangle, full_matrices=False)
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]  # The error of dropping each spectrum and all after it.
        spectra = spectra[tails > max(0.1 * epsilon, 1e-14) * tails[0]]
        flux = np.hstack([spectra @ some.spectra(band)[transform].T for some in points.batches(band)])
        return _Factors(flux=flux, spectra=spectra)


def _add_summed(apparent: _Apparent, sampling: Sampling, gridding: Options, vis: np.ndarray) -> None:
    scales = sampling.band.frequency / SPEED_OF_LIGHT
    dtype = working_dtype(gridding.epsilon)
    with Team(gridding.resources().threads) as team:
        for some in apparent.batches(sampling.band):
            shapes = _shapes(some.sources, sampling.phase_centre)
            add_direct_sum(sampling.uvw, scales, shapes, some.spectra(sampling.band), vis=vis, dtype=dtype, team=team)


@dataclass(frozen=True, eq=False)
class SourceModel:
    """A source list as a `Model`. Its Stokes parameters are the IAU's. A Gaussian takes the response at its centre."""

    directions: SourceList
    _kept: dict[bytes, list[_Factors]] = field(default_factory=dict)  # of the true spectra, which patches share
    polarisation = STOKES

    @cached_property
    def has_flux(self) -> np.ndarray:
        return self.directions.has_flux()

    def check(self, band: Band) -> None:
        sources = self.directions
        if not all(np.isfinite(sources.take(some).spectra(band.frequency)).all() for some in _batches(sources, band)):
            raise ValueError("a source's spectrum overflows at the data's frequencies: check its ReferenceFrequency")

    def planes_of(self, frequency: np.ndarray) -> Iterator[tuple[int, slice]]:
        yield 0, slice(None)

    def footprint(self, response: Response, view: Any) -> Footprint:
        return response.footprint(view, self.directions.icrs_vectors)

    def visibilities(
        self, sampling: Sampling, footprint: Footprint, plane: int, polarisations: np.ndarray | slice, gridding: Options
    ) -> np.ndarray:
        seen = self.directions if footprint.places is None else self.directions.take(footprint.places)
        apparent = _Apparent(seen, footprint, parameters=np.arange(len(STOKES))[polarisations])
        vis = np.zeros((len(apparent.parameters), *sampling.shape[:2]), complex)
        is_point = (seen.major == 0) & (seen.minor == 0)
        if self._add_gridded(apparent.take(is_point), sampling, gridding, vis):
            apparent = apparent.take(~is_point)
        _add_summed(apparent, sampling, gridding, vis)
        return vis

    def _factors(self, points: _Apparent, band: Band, epsilon: float) -> list[_Factors]:
        key = band.frequency.tobytes() + points.parameters.tobytes()
        factors = self._kept.get(key) if points.footprint.places is None else None
        if factors is None:
            factors = [_Factors.of(points, band, transform, epsilon) for transform in range(len(points.parameters))]
        if points.footprint.places is None:
            self._kept[key] = factors
        return factors

    def _add_gridded(self, points: _Apparent, sampling: Sampling, gridding: Options, vis: np.ndarray) -> bool:
        """Add the points to `vis` through the gridder, if that is the quicker way. Returns whether it did."""
        count = len(points.sources)
        if count < _POINTS_PER_SPECTRUM:
            return False
        factors = self._factors(points, sampling.band, gridding.epsilon)
        if count < _POINTS_PER_SPECTRUM * sum(len(each.spectra) for each in factors):
            return False
        samples = UvwBand(np.ascontiguousarray(sampling.uvw), sampling.band.frequency / SPEED_OF_LIGHT, None)
        lmn = np.ascontiguousarray(_shapes(points.sources, sampling.phase_centre).axes[:, 2])
        transform = Transform([samples], Points(lmn), gridding)
        for each, of_transform in zip(factors, vis, strict=True):
            for flux, spectrum in zip(each.flux, each.spectra, strict=True):
                (of_band,) = transform.predict(flux[None])
                of_transform += of_band[0] * spectrum
        return True
