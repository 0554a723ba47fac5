"""The transforms of one patch, between its samples and the pixels in its footprint: one for each term."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, Direction, basis
from rascil_hvox.datamodels.sky import Rephased, Sky
from rascil_hvox.gridder import (
    Mesh,
    Options,
    Points,
    Team,
    Transform,
    TurnedPoints,
    UvwBand,
    check_baselines,
    read_only,
)
from rascil_hvox.progress import Steps

from .response import Footprint, Term, times
from .samples import shift_phases

_SMALL_SECONDS = 0.1  # Of one transform. Arbitrary: at a third of it, a second thread saved a quarter.
_MOST_SMALL_POINTS = 1 << 20  # Samples and pixels. With more, no plan is made for one thread. Arbitrary.
_ADDING_SECONDS = 1e-8  # For each pixel. A quicker transform is not worth an image of its own. Arbitrary.
_NO_PLACES = np.zeros(0, np.uint32)
_TASK_PIXELS = 1 << 19  # That one thread adds to a total at a time. Arbitrary.
_SHARE_BYTES = 64  # For each pixel of a patch's own images: four of them, in float64, running and waiting.


class BandRows(NamedTuple):
    """The baselines of one band, with their weights."""

    uvw: np.ndarray  # (row, 3), metres
    frequency: np.ndarray  # (channel,), Hz
    weight: np.ndarray | None = None  # (polarisation, row, channel); None if every sample is wanted


@kernel
def _add_product(total: np.ndarray, places: np.ndarray, factor: float, first: np.ndarray, second: np.ndarray) -> None:
    """At some places, or with none at every pixel."""
    if len(places):
        for k in range(len(first)):
            total[places[k]] += factor * first[k] * second[k]
    else:
        for k in range(len(first)):
            total[k] += factor * first[k] * second[k]


def _as_floats(flux: np.ndarray) -> np.ndarray:
    if flux.dtype.kind not in "fiub":
        raise TypeError(f"a model image must hold real numbers, not {flux.dtype}")
    return np.ascontiguousarray(flux, np.float32 if flux.dtype == np.float32 else np.float64)


class PatchGridder:
    """Visibilities are a list of (polarisation, row, channel), one for each band. Images are (polarisation, size).

    The baselines are about `centre`; None says that they are on the sky's own axes already. Each `add_` method returns
    the sum of `total` and the patch's share, and may change `total` to do so. None stands for a total of nothing.
    """

    def __init__(
        self,
        bands: Sequence[BandRows],
        centre: Direction | None,
        footprint: Footprint,
        sky: Sky,
        options: Options,
        progress: Steps | None = None,
        is_one_of_many: bool = False,
    ) -> None:
        self._is_one_of_many = is_one_of_many
        self._bands = bands
        self._footprint = footprint
        self._sky = sky
        self._progress = progress or Steps()  # Each method that transforms is a step.
        self._options = replace(options, progress=self._progress)
        self._centre = centre
        self._rephased = [Rephased(band.uvw, delay=None) for band in bands]
        if footprint.places is None and centre is not None:
            self._rephased = [sky.rephase(band.uvw, centre) for band in bands]

    def _transform_to(self, mesh: Mesh, options: Options) -> Transform:
        bands = [
            UvwBand(np.ascontiguousarray(uvw), band.frequency / SPEED_OF_LIGHT, band.weight)
            for band, (uvw, _) in zip(self._bands, self._rephased, strict=True)
        ]
        for band in bands:
            check_baselines(band)
        return Transform(bands, mesh, options)

    @cached_property
    def _mesh(self) -> Mesh:
        """The directions of the footprint."""
        _, places, lmn = self._footprint
        if places is None:
            return self._sky.mesh
        if lmn is not None:
            return Points(lmn)
        return TurnedPoints(self._sky.icrs_vectors, places, basis(*self._centre or self._sky.centre))

    @cached_property
    def _small_transform(self) -> Transform | None:
        """For one thread, if that is soon done, and every thread has the memory for such a patch and its images."""
        if not self._is_one_of_many or self._footprint.is_empty:
            return None
        samples = sum(len(band.uvw) * len(band.frequency) for band in self._bands)
        if samples + self._mesh.visible.size > _MOST_SMALL_POINTS:
            return None
        transform = self._transform_to(self._mesh, replace(self._options, threads=1))
        threads, budget = self._options.resources()
        values = self._sky.size * max(1 if band.weight is None else len(band.weight) for band in self._bands)
        fits = threads * (transform.plan.nbytes + values * _SHARE_BYTES) <= budget
        return transform if fits and values * _ADDING_SECONDS < transform.plan.seconds < _SMALL_SECONDS else None

    @cached_property
    def _transform(self) -> Transform:
        return self._small_transform or self._transform_to(self._mesh, self._options)

    @property
    def is_small(self) -> bool:
        """Whether it does best on one thread, beside other patches, with images of its own. It makes the plan."""
        return self._small_transform is not None

    def planned_seconds(self) -> float:
        """The estimated work of one transform for each term. It makes the plan."""
        return 0.0 if self._footprint.is_empty else len(self._footprint.terms) * self._transform.plan.seconds

    @property
    def nbytes(self) -> int:
        """What it holds between transforms, beside the samples. It makes the plan."""
        if self._footprint.is_empty:
            return 0
        turned = sum(uvw.nbytes + delay.nbytes for uvw, delay in self._rephased if delay is not None)
        return self._footprint.nbytes + turned + self._transform.plan.held_bytes

    def _zeros_unless(self, total: np.ndarray | None, polarisations: int) -> np.ndarray:
        return np.zeros((polarisations, self._sky.size)) if total is None else total

    def _add(self, total: np.ndarray | None, scales: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Add, for each polarisation, its scale times two factors on the footprint, each (1 or polarisation, place)."""
        places = self._footprint.places
        sums = self._zeros_unless(total, len(scales))

        def add(start: int) -> None:
            some = slice(start, start + _TASK_PIXELS)
            for pol, scale in enumerate(scales.tolist()):
                target, where = (sums[pol, some], _NO_PLACES) if places is None else (sums[pol], places[some])
                pair = (read_only(factor[pol % len(factor), some]) for factor in (first, second))
                _add_product(target, where, scale, *pair)

        with Team(self._options.resources().threads) as team:
            team.map(add, range(0, first.shape[1], _TASK_PIXELS))
        return sums

    def _add_images(self, total: np.ndarray | None, term: Term, made: np.ndarray) -> np.ndarray:
        """Add what a transform made, times its term's factor on the sky."""
        is_on_mesh = self._footprint.places is None
        images = self._sky.from_mesh(made) if is_on_mesh else made
        if term.on_sky is None:  # A large image is neither copied, nor added to zeros.
            return images if total is None else total + images
        if is_on_mesh and (total is None or len(total) != len(images)):  # One polarisation may stand for all.
            images *= term.on_sky
            return images if total is None else total + images
        return self._add(total, np.ones(len(images)), term.on_sky, images)

    def add_dirty(self, vis: Sequence[np.ndarray], total: np.ndarray | None) -> np.ndarray:
        """The adjoint of `predict`, applied to the weighted visibilities."""
        if self._footprint.is_empty:
            return self._zeros_unless(total, len(vis[0]))
        for term in self._footprint.terms:
            prepared = []
            for band, values, (_, delay) in zip(self._bands, vis, self._rephased, strict=True):
                if term.spectrum is not None:
                    values = values * term.spectrum(band.frequency).astype(values.real.dtype)
                if delay is not None:
                    values = values.copy() if term.spectrum is None else values
                    shift_phases(values, delay, band.frequency)
                prepared.append(values)
            total = self._add_images(total, term, self._transform.invert(prepared))
        self._progress.advance()
        assert total is not None
        return total

    def add_weights(self, polarisations: int, total: np.ndarray | None) -> np.ndarray:
        """`add_dirty` of ones in the first polarisations, but quicker. It needs one term, and no rephasing."""
        (term,) = self._footprint.terms
        total = self._add_images(total, term, self._transform.point_spread(planes=polarisations))
        self._progress.advance()
        return total

    def add_sensitivity(
        self, sumwt: np.ndarray, total: np.ndarray | None, factor: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The sum of the weights times the response squared, times a factor for each polarisation.

        Where that is the same in every pixel, it has one.
        """
        by_channel = []
        if any(term.spectrum for term in self._footprint.terms):
            by_channel = [band.weight.sum(axis=1, dtype=float) for band in self._bands if band.weight is not None]
        for pair in itertools.combinations_with_replacement(self._footprint.terms, 2):
            weight = np.zeros(len(sumwt)) if by_channel else sumwt
            for band, weights in zip(self._bands, by_channel, strict=False):
                spectra = [term.spectrum(band.frequency) for term in pair if term.spectrum]
                weight += reduce(times, spectra, weights).sum(axis=1)
            first, second = pair
            scales = factor * weight * (1 if first is second else 2)
            if first.on_sky is None or second.on_sky is None:  # The one term of a uniform response.
                return scales[:, None] if total is None else total + scales[:, None]
            total = self._add(total, scales, first.on_sky, second.on_sky)
        assert total is not None
        return total

    def _flux_seen(self, flux: np.ndarray, pixels: np.ndarray | None, places: np.ndarray) -> np.ndarray:
        """A model's flux, as (polarisation, place in the footprint)."""
        if pixels is None:
            return flux[:, places]
        if pixels is places:
            return flux
        found = np.minimum(np.searchsorted(places, pixels), len(places) - 1)
        is_seen = places[found] == pixels
        seen = np.zeros((len(flux), len(places)))
        seen[:, found[is_seen]] = flux[:, is_seen]
        return seen

    def _predict_term(
        self, term: Term, flux: np.ndarray, pixels: np.ndarray | None, dtype: DTypeLike
    ) -> list[np.ndarray]:
        """The visibilities of the flux times a term's factor on the sky."""
        places = self._footprint.places
        if places is None and pixels is not None:  # A few lit pixels need no plan for the whole mesh.
            transform = self._transform_to(Points(self._sky.lmn(pixels)), self._options)
            apparent = flux if term.on_sky is None else flux * term.on_sky[:, pixels]
        elif places is None:
            transform = self._transform
            apparent = self._sky.to_mesh(times(flux, term.on_sky))
        else:
            transform = self._transform
            apparent = times(self._flux_seen(flux, pixels, places), term.on_sky)
        return transform.predict(_as_floats(apparent), dtype, weighted=False)

    def predict(self, flux: np.ndarray, pixels: np.ndarray | None, dtype: DTypeLike) -> list[np.ndarray]:
        """Of `flux` (polarisation, pixel), in Jy, at some pixels or at all. Samples with no weight may be left 0."""
        if self._footprint.is_empty:
            return [np.zeros((len(flux), len(band.uvw), len(band.frequency)), dtype) for band in self._bands]
        total: list[np.ndarray] = []
        for term in self._footprint.terms:
            vis = self._predict_term(term, flux, pixels, dtype)
            if term.spectrum is not None:
                for band, values in zip(self._bands, vis, strict=True):
                    values *= term.spectrum(band.frequency).astype(values.real.dtype)
            total = list(map(operator.iadd, total, vis)) if total else vis
        for band, values, (_, delay) in zip(self._bands, total, self._rephased, strict=True):
            if delay is not None:
                shift_phases(values, -delay, band.frequency)
        self._progress.advance()
        return total
