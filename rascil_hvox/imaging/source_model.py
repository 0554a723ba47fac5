"""A source list as a model. Many points go through the gridder; the rest are summed directly."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, basis
from rascil_hvox.datamodels.polarisation import STOKES
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options, Points, Team, Transform, UvwBand, working_dtype
from rascil_hvox.messages import warn

from .response import Footprint, Response
from .source_shapes import doubt_of_frames, is_in_doubt, shapes_about
from .source_sums import add_direct_sum

_BATCH_VALUES = 1 << 21  # Sources times channels, of the spectra that are made at once. Arbitrary.
_POINTS_PER_SPECTRUM = 200  # So many are summed in about the time of one transform. Measured.
_GATHERING = 0.3  # The part of the spectra's tolerance that gathering them may use, in quadrature. Arbitrary.
_DOUBT = 0.01  # Of a list's flux. If the frame of its Gaussians decides more than this, the user is told. Arbitrary.


def _batches(sources: SourceList, band: Band) -> Iterator[slice]:
    step = max(_BATCH_VALUES // len(band.frequency), 1)
    return (slice(first, first + step) for first in range(0, len(sources), step))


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


def _spanning(spanning: np.ndarray, spectra: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """Add orthonormal rows to `spanning` until they give `spectra` to a relative tolerance, or number over `most`.

    Each new row is what is left of the spectrum that is worst served, so the cost is in proportion to the channels.
    """
    left = spectra - spectra @ spanning.T @ spanning
    allowed = tolerance * np.linalg.norm(spectra)
    while len(spanning) <= most and len(spanning) < spectra.shape[1]:
        misfits = np.sqrt(np.einsum("sc,sc->s", left, left))
        if np.linalg.norm(misfits) <= allowed:
            break
        worst = left[misfits.argmax()]
        worst = worst - spanning @ worst @ spanning  # Rounding has left some of the other rows in it.
        row = worst / np.linalg.norm(worst)
        left -= np.outer(left @ row, row)
        spanning = np.vstack([spanning, row])
    return spanning


@dataclass(frozen=True, eq=False)
class _Factors:
    """Spectra as the product of two thin matrices."""

    flux: np.ndarray  # (spectrum, source)
    spectra: np.ndarray  # (spectrum, channel)

    @staticmethod
    def of(points: _Apparent, band: Band, transform: int, epsilon: float, most: int) -> "_Factors | None":
        """The fewest spectra that give those of one transform to a tenth of epsilon; None if that is over `most`.

        The (source, channel) matrix may be too large to hold, so spectra that span it are gathered a batch at a time.
        The SVD of the sources' fluxes in those then drops the few that were not needed.
        """
        tolerance = max(0.1 * epsilon, 1e-14)
        most_gathered = 2 * most + 2  # The margin for those that are dropped is arbitrary.
        spanning = np.zeros((0, len(band.frequency)))
        for some in points.batches(band):
            spanning = _spanning(spanning, some.spectra(band)[transform], _GATHERING * tolerance, most_gathered)
            if len(spanning) > most_gathered:
                return None
        flux = np.hstack([spanning @ some.spectra(band)[transform].T for some in points.batches(band)])
        mixtures, values, _ = np.linalg.svd(flux, full_matrices=False)
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]  # The error of dropping each spectrum and all after it.
        kept = mixtures.T[tails > math.sqrt(1 - _GATHERING**2) * tolerance * np.linalg.norm(values)]
        return _Factors(flux=kept @ flux, spectra=kept @ spanning) if len(kept) <= most else None


def _factors_of(points: _Apparent, band: Band, epsilon: float) -> list[_Factors] | None:
    """For each transform; None if they have so many spectra that the direct sum is quicker."""
    most = len(points.sources) // _POINTS_PER_SPECTRUM
    factors = []
    for transform in range(len(points.parameters)):
        each = _Factors.of(points, band, transform, epsilon, most)
        if each is None:
            return None
        factors.append(each)
        most -= len(each.spectra)
    return factors


def _add_summed(apparent: _Apparent, sampling: Sampling, gridding: Options, vis: np.ndarray) -> None:
    scales = sampling.band.frequency / SPEED_OF_LIGHT
    dtype = working_dtype(gridding.epsilon)
    with Team(gridding.resources().threads) as team:
        for some in apparent.batches(sampling.band):
            shapes = shapes_about(some.sources, sampling.phase_centre)
            add_direct_sum(sampling.uvw, scales, shapes, some.spectra(sampling.band), vis=vis, dtype=dtype, team=team)


@dataclass(frozen=True, eq=False)
class SourceModel:
    """A source list as a `Model`. Its Stokes parameters are the IAU's. A Gaussian takes the response at its centre."""

    directions: SourceList
    _kept: dict[bytes, list[_Factors] | None] = field(default_factory=dict)  # of the true spectra, which patches share
    _warned: list[bool] = field(default_factory=list)  # Empty until it has warned of its Gaussians.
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
        self._warn_of_frames(apparent, sampling)
        if self._add_gridded(apparent.take(seen.is_point), sampling, gridding, vis):
            apparent = apparent.take(~seen.is_point)
        _add_summed(apparent, sampling, gridding, vis)
        return vis

    def _warn_of_frames(self, apparent: _Apparent, sampling: Sampling) -> None:
        is_doubted = is_in_doubt(self.directions, sampling.phase_centre)
        if apparent.footprint.places is not None:
            is_doubted = is_doubted[apparent.footprint.places]
        if self._warned or not is_doubted.any() or not len(sampling.uvw):
            return
        middle = sampling.band.channels(np.array([len(sampling.band.frequency) // 2]))
        flux = abs(apparent.spectra(middle)).max(axis=(0, 2))
        doubt = flux[is_doubted] @ doubt_of_frames(apparent.sources.take(is_doubted), sampling)
        if doubt > _DOUBT * flux.sum():
            self._warned.append(True)
            warn(
                "the source list does not say in which frame its Gaussians have their shapes, which decides up to "
                f"{doubt / flux.sum():.0%} of its flux here. They are drawn in the plane of the data's phase centre: "
                "if they were measured on the sky, or about another centre, add OrientationIsAbsolute='true' to the "
                "end of the format line"
            )

    def _factors(self, points: _Apparent, band: Band, epsilon: float) -> list[_Factors] | None:
        if points.footprint.places is not None:
            return _factors_of(points, band, epsilon)
        key = band.frequency.tobytes() + points.parameters.tobytes()
        if key not in self._kept:
            self._kept[key] = _factors_of(points, band, epsilon)
        return self._kept[key]

    def _add_gridded(self, points: _Apparent, sampling: Sampling, gridding: Options, vis: np.ndarray) -> bool:
        """Add the points to `vis` through the gridder, if that is the quicker way. Returns whether it did."""
        if len(points.sources) < _POINTS_PER_SPECTRUM:
            return False
        factors = self._factors(points, sampling.band, gridding.epsilon)
        if factors is None:
            return False
        samples = UvwBand(np.ascontiguousarray(sampling.uvw), sampling.band.frequency / SPEED_OF_LIGHT, None)
        lmn = points.sources.icrs_vectors @ basis(*sampling.phase_centre).T
        transform = Transform([samples], Points(lmn), gridding)
        for each, of_transform in zip(factors, vis, strict=True):
            for flux, spectrum in zip(each.flux, each.spectra, strict=True):
                (of_band,) = transform.predict(flux[None])
                of_transform += of_band[0] * spectrum
        return True
