"""The measurement operator: the one way from a model to visibilities, and from samples to images.

    forward:  V = sum over directions of R I exp(-2 pi i (u l + v m + w (n - 1)))
    adjoint:  N = Re sum over samples of R W V exp(+2 pi i (u l + v m + w (n - 1)))

The response R cuts both sums into patches; see `response.py`. The convention says how correlations become the Stokes
samples V, and what their weights W are. `bound.py` applies the operator to all the data of some inputs.
"""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.directions import Direction, basis, rotate
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import combine, products_from_planes
from rascil_hvox.datamodels.sky import Sky, delay_towards
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options, working_dtype
from rascil_hvox.io.visibilities.inputs import Part
from rascil_hvox.progress import Steps

from .conventions import Convention, feed_signs, stokes_matrix
from .neighbours import Neighbours
from .patch_gridder import BandRows, PatchGridder
from .response import Channels, Response, Span
from .samples import StokesSamples, shift_phases
from .selection import select_samples
from .thermal import Thermal
from .weight_sums import WeightSums

Index = np.ndarray | slice
_SUBTRACTED_SAMPLES = 1 << 22  # Predicted at a time. Arbitrary: it bounds the memory, and each lot repeats an FFT.


class Model(Protocol):
    """A sky that can be predicted: an image, or a source list."""

    @property
    def directions(self) -> Sky | SourceList: ...

    @property
    def polarisation(self) -> tuple[str, ...]: ...

    @property
    def has_flux(self) -> np.ndarray:
        """For each polarisation."""

    def check(self, band: Band) -> None:
        """Refuse frequencies at which it has no flux to give."""

    def planes_of(self, frequency: np.ndarray) -> Iterator[tuple[int, Index]]:
        """Each frequency plane that serves some of these channels, and which they are."""

    def footprint(self, response: Response, view: Any) -> Any:
        """What a patch sees of it, in the form that its own `visibilities` takes."""

    def visibilities(
        self, sampling: Sampling, footprint: Any, plane: int, polarisations: Index, gridding: Options
    ) -> np.ndarray:
        """Of one patch, as (one of `polarisations`, row, channel)."""


class NamedModel(NamedTuple):
    name: str  # for messages
    model: Model


@dataclass(eq=False)
class Patch:
    """Samples of one frequency plane that share a view, and so a plan."""

    operator: "Operator"
    sky: Sky
    plane: int
    view: Any
    batch: list[StokesSamples]  # one for each band
    uv_axes: np.ndarray | None = None  # see `Channels`
    # These three come with the imaging weights; see `preparing.py`.
    weight_sums: Sequence[WeightSums] = ()  # for each band
    neighbours: Sequence[Neighbours] = ()  # likewise, if its noise is to be measured
    unit_noise: Thermal | None = None
    progress: Steps = field(default_factory=Steps)  # Its transforms report to this.

    @cached_property
    def gridder(self) -> PatchGridder:
        response = self.operator.response
        return PatchGridder(
            bands=[BandRows(samples.uvw, samples.frequency, samples.weight) for samples in self.batch],
            centre=None if response.is_uniform else self.batch[0].sampling.phase_centre,
            footprint=response.pixel_footprint(self.view, self.sky, self.operator.gridding),
            sky=self.sky,
            options=self.operator.gridding,
            progress=self.progress,
            is_one_of_many=not response.is_uniform,
        )

    def as_weighted(self) -> list[StokesSamples]:
        """Its samples, with their baselines on the axes on which they are weighted. The weights are not copied."""
        if self.uv_axes is None:
            return self.batch
        turned = [replace(samples.sampling, uvw=rotate(samples.uvw, self.uv_axes.T)) for samples in self.batch]
        return [replace(samples, sampling=sampling) for samples, sampling in zip(self.batch, turned, strict=True)]

    @property
    def has_gridder(self) -> bool:
        return "gridder" in vars(self)

    def drop_gridder(self) -> None:
        vars(self).pop("gridder", None)

    @property
    def sumwt(self) -> np.ndarray:
        """For each polarisation."""
        return np.sum([band.sums.sum(axis=1) for band in self.weight_sums], axis=0)

    @property
    def sample_count(self) -> np.ndarray:
        """Likewise, of those that have weight."""
        return np.sum([band.counts.sum(axis=1) for band in self.weight_sums], axis=0)

    @property
    def size(self) -> int:
        """How many samples were read for it."""
        return sum(band.size for band in self.weight_sums or [samples.weight[0] for samples in self.batch])


class _BandCut(NamedTuple):
    """Of a band's samples, in one patch."""

    samples: StokesSamples
    channels: Channels


class _Mixing(NamedTuple):
    """Which transforms of a model give the correlations of a band."""

    polarisations: np.ndarray  # for each transform, the model's polarisation that it takes
    beams: list[str]  # for each, the polarisation whose beam it has
    matrix: np.ndarray  # (correlation, transform)

    def followed_by(self, to_planes: np.ndarray) -> "_Mixing":
        """For some planes in place of the correlations, without the transforms that they do not need."""
        matrix = to_planes @ self.matrix
        needed = np.flatnonzero(matrix.any(axis=0))
        return _Mixing(self.polarisations[needed], beams=[self.beams[k] for k in needed], matrix=matrix[:, needed])


@dataclass(frozen=True, eq=False)
class _NumberedSampling(Sampling):
    numbers: np.ndarray  # of its rows, among all


class _PredictedPatch(NamedTuple):
    """A patch that is to be predicted."""

    sampling: Sampling
    plane: int
    view: Any
    place: tuple[Index, ...]  # its rows and channels, among all


def _quickest_index(numbers: np.ndarray, count: int) -> Index:
    """A slice if the numbers are all of `count`, since that copies nothing."""
    return slice(None) if np.array_equal(numbers, np.arange(count)) else numbers


def _lots(samples: StokesSamples) -> Iterator[tuple[Direction, Index]]:
    """Rows to predict at once, after the phase centre at which they were observed."""
    step = max(_SUBTRACTED_SAMPLES // len(samples.frequency), 1)
    for phase_centre, runs in samples.observed_rows.items():
        numbers = np.concatenate([np.arange(run.start, run.stop) for run in runs])
        for first in range(0, len(numbers), step):
            lot = numbers[first : first + step]
            is_unbroken = lot[-1] - lot[0] == len(lot) - 1
            yield phase_centre, slice(lot[0], lot[-1] + 1) if is_unbroken else lot


def check_invertible(band: Band, planes: Planes, convention: Convention) -> None:
    """Refuse a band that has a channel outside the planes, or lacks a correlation that they need."""
    planes.assign(band.frequency)
    stokes_matrix(planes.polarisation, band, convention)


@dataclass(frozen=True, eq=False)
class Operator:
    response: Response
    convention: Convention
    gridding: Options
    subtracted: Sequence[NamedModel] = ()  # from the data, as they are read

    def patches(self, part: Part, sky: Sky, planes: Planes, not_finite: list[int]) -> Iterator[Patch]:
        """A part's samples with their data weights. Counts of unflagged ones that are dropped go on `not_finite`.

        Under a uniform response the samples are rephased to the sky's centre as they are read. Other patches keep
        their own phase centres.
        """
        onto = sky if self.response.is_uniform else None
        is_single = working_dtype(self.gridding.epsilon) == np.float32
        threads = self.gridding.resources().threads
        for span in self.response.spans(part.chunks(), part.rows_of_bands(), sky):
            selection = select_samples(
                span.pieces, span.rows_of, planes, self.convention, onto, allows_single=is_single, threads=threads
            )
            not_finite.append(selection.not_finite)
            for plane in list(selection.batches):
                # No name here may keep a patch's samples, which can be freed once they are condensed.
                cuts = self._cuts(selection.batches.pop(plane), span, planes.polarisation)
                while cuts:
                    yield self._patch(cuts.popleft(), sky, plane)

    def _cuts(self, batch: list[StokesSamples], span: Span, polarisations: Sequence[str]) -> deque[list[_BandCut]]:
        """For each patch, what it takes of each band. Bands that are given the very same view make one patch."""
        for samples, (_, model) in itertools.product(batch, self.subtracted):
            self._subtract(model, samples, polarisations)
        cuts = [_BandCut(samples, cut) for samples in batch for cut in span.channels(samples.frequency, polarisations)]
        return deque(list(same) for _, same in itertools.groupby(cuts, key=lambda cut: id(cut.channels.view)))

    def _patch(self, cuts: list[_BandCut], sky: Sky, plane: int) -> Patch:
        batch = [samples.in_channels(channels.numbers) for samples, channels in cuts]
        first = cuts[0].channels
        return Patch(self, sky, plane=plane, view=first.view, batch=batch, uv_axes=first.uv_axes)

    def _subtract(self, model: Model, samples: StokesSamples, polarisations: Sequence[str]) -> None:
        """In place. The model has patches of its own, since the response must be right where its flux lies."""
        sampling = samples.sampling
        to_planes = stokes_matrix(polarisations, sampling.band, self.convention)
        to_planes = to_planes * feed_signs(polarisations, sampling, self.convention)[:, None]
        mixing = self._mixing(model, sampling).followed_by(to_planes)
        for phase_centre, rows in _lots(samples):
            predicted = self._predict_as_observed(model, sampling.rows(rows), mixing, phase_centre)
            predicted[samples.weight[:, rows] == 0] = 0
            samples.vis[:, rows] -= predicted

    def _predict_as_observed(
        self, model: Model, sampling: Sampling, mixing: _Mixing, phase_centre: Direction
    ) -> np.ndarray:
        """(polarisation, row, channel), of rows that may have been rephased from the centre that they were observed at.

        A list's Gaussians may have their shapes in the plane of that centre.
        """
        if phase_centre == sampling.phase_centre:
            return np.moveaxis(self._predict(model, sampling, mixing), -1, 0)
        axes = basis(*sampling.phase_centre)
        uvw = rotate(sampling.uvw, axes @ basis(*phase_centre).T)
        observed = replace(sampling, uvw=uvw, phase_centre=phase_centre)
        predicted = np.ascontiguousarray(np.moveaxis(self._predict(model, observed, mixing), -1, 0))
        shift_phases(predicted, delay_towards(uvw, phase_centre, axes[2]), sampling.band.frequency)
        return predicted

    def check_predictable(self, model: Model, band: Band) -> None:
        """Refuse a band that `predict` would."""
        model.check(band)
        products_from_planes(band.correlations, model.polarisation, self.convention.stokes)

    def check_polarisations(self, model: Model) -> None:
        """Refuse flux that the response cannot be applied to."""
        self.response.check(bands=(), polarisations=np.array(model.polarisation)[model.has_flux].tolist())

    def _mixing(self, model: Model, sampling: Sampling) -> _Mixing:
        band = sampling.band
        names = np.array(model.polarisation)
        self.check_polarisations(model)
        matrix = products_from_planes(band.correlations, model.polarisation, self.convention.stokes) * model.has_flux
        matrix[:, model.has_flux] *= feed_signs(names[model.has_flux].tolist(), sampling, self.convention)
        if not self.response.has_feeds:
            needed = np.flatnonzero(matrix.any(axis=0))
            return _Mixing(needed, beams=names[needed].tolist(), matrix=matrix[:, needed])
        # Each correlation has a beam of its own, and so shares no transform.
        correlations, needed = np.nonzero(matrix)
        apart = np.eye(len(matrix))[:, correlations] * matrix[correlations, needed]
        return _Mixing(needed, beams=[band.correlations[k] for k in correlations], matrix=apart)

    def _cut(self, model: Model, sampling: Sampling, beams: Sequence[str]) -> Iterator[_PredictedPatch]:
        """The patches of the rows whose uvw is finite."""
        count, channel_count, _ = sampling.shape
        frequency = sampling.band.frequency
        numbered = _NumberedSampling(**vars(sampling.in_channels(slice(None))), numbers=np.arange(count))
        placed = numbered.rows(_quickest_index(np.flatnonzero(sampling.is_placed()), count))
        for span in self.response.spans([placed], {placed.band: len(placed.uvw)}, model.directions):
            (piece,) = span.pieces
            rows = _quickest_index(piece.numbers, count)
            for plane, in_plane in model.planes_of(frequency):
                for some, view, _ in span.channels(frequency[in_plane], beams):
                    channels = _quickest_index(np.arange(channel_count)[in_plane][some], channel_count)
                    are_lists = isinstance(rows, np.ndarray) and isinstance(channels, np.ndarray)
                    place = np.ix_(piece.numbers, np.arange(channel_count)[channels]) if are_lists else (rows, channels)
                    yield _PredictedPatch(piece.in_channels(channels), plane, view, place)

    def predict(self, model: Model, sampling: Sampling) -> np.ndarray:
        """(row, channel, correlation), whatever the flags and weights; 0 in the rows whose uvw is not finite."""
        return self._predict(model, sampling, self._mixing(model, sampling))

    def _predict(self, model: Model, sampling: Sampling, mixing: _Mixing) -> np.ndarray:
        polarisations = _quickest_index(mixing.polarisations, len(model.polarisation))
        out = np.zeros((*sampling.shape[:2], len(mixing.matrix)), complex)
        for some, plane, view, place in self._cut(model, sampling, mixing.beams):
            if not mixing.beams:  # The rows have been cut all the same, which refuses what cannot be placed.
                break
            footprint = model.footprint(self.response, view)
            vis = model.visibilities(some, footprint, plane, polarisations, self.gridding)
            for correlation, factors in enumerate(mixing.matrix):
                out[..., correlation][place] = combine(factors, np.moveaxis(vis, 0, -1))
        return out
