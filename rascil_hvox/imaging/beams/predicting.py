"""The visibilities of an image or a source list, seen through a primary beam."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.polarisation import PARALLEL_HANDS, STOKES, combine, products_from_planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.imaging.gridding import Rows
from rascil_hvox.imaging.image_model import Model
from rascil_hvox.imaging.source_model import SourceOperator

from .beam import PrimaryBeam
from .grouping import Probes, spans_of
from .operator import BeamedOperator
from .view import View


@dataclass(frozen=True, eq=False)
class _Numbered(Sampling):
    numbers: np.ndarray  # of its rows, among all


class _Patch(NamedTuple):
    """Some rows and channels that share a view."""

    rows: np.ndarray
    channels: np.ndarray
    view: View


def _patches(
    sampling: Sampling, channel_sets: Sequence[np.ndarray], beam: PrimaryBeam, probes: Probes, sky: Sky | None
) -> Iterator[tuple[int, _Patch]]:
    """Split the rows whose uvw is finite, and each set of channels, by view. Each patch comes with its set's number."""
    own = {name: value for name, value in vars(sampling).items() if name in Sampling.__dataclass_fields__}
    numbered = _Numbered(**own, numbers=np.arange(len(sampling.uvw))).rows(sampling.is_placed())
    for track, span in spans_of([numbered], beam, probes, sky):
        (piece,) = span.pieces
        for number, channels in enumerate(channel_sets):
            for some, view in track.channels(span, sampling.band.frequency[channels]):
                yield number, _Patch(piece.numbers, channels[some], view)


def _check_unpolarised(beam: PrimaryBeam, names: Sequence[str], has_flux: np.ndarray) -> None:
    """Refuse flux in a polarisation that the beam cannot be applied to."""
    beam.feeds_of([name for name, is_lit in zip(names, has_flux, strict=True) if is_lit], ())


def _seen_apart(beam: PrimaryBeam, band: Band) -> list[int]:
    """The correlations that have beams of their own, and that an unpolarised sky gives flux to."""
    return [k for k, name in enumerate(band.correlations) if beam.pattern.has_feeds and name in ("I", *PARALLEL_HANDS)]


def predict_image(operator: BeamedOperator, model: Model, sampling: Sampling) -> np.ndarray:
    """As `MeasurementOperator.predict`."""
    beam = operator.beam
    plain = operator.plain
    band = sampling.band
    names = plain.planes.polarisation
    matrix = products_from_planes(band.correlations, names, plain.convention.stokes)
    planes = np.eye(len(names))[matrix.any(axis=0)]  # From the model's planes to those that are transformed.
    feeds = beam.feeds_of((), ())
    if beam.pattern.has_feeds:
        _check_unpolarised(beam, names, np.count_nonzero(model.flux, axis=(0, 2)) > 0)
        apart = _seen_apart(beam, band)
        planes = matrix[apart].real
        feeds = beam.feeds_of([band.correlations[k] for k in apart], ())
        matrix = np.eye(len(band.correlations))[:, apart]
    else:
        matrix = matrix[:, matrix.any(axis=0)]
    groups = list(plain.planes.groups(band.frequency))
    channel_sets = [np.arange(len(band.frequency))[channels] for _, channels in groups]
    fluxes = [np.einsum("ap,ps->as", planes, model.flux[plane]) for plane, _ in groups]
    out = np.zeros(sampling.shape, complex)
    if not len(planes):
        return out
    for number, (rows, channels, view) in _patches(sampling, channel_sets, beam, operator.probes, plain.sky):
        gridder = operator.gridder(Rows(sampling.uvw[rows], band.frequency[channels]), view._replace(feeds=feeds))
        vis = np.moveaxis(gridder.predict(fluxes[number], model.pixels, np.complex128), 0, -1)
        out[np.ix_(rows, channels)] = np.stack([combine(row, vis) for row in matrix], axis=-1)
    return model.with_spectrum(out, band.frequency)


def predict_sources(operator: SourceOperator, beam: PrimaryBeam, sampling: Sampling) -> np.ndarray:
    """As `SourceOperator.predict`. A Gaussian takes the beam at its centre."""
    sources = operator.sources
    band = sampling.band
    directions = np.ascontiguousarray(sources.axes()[:, 2])
    _check_unpolarised(beam, STOKES, sources.has_flux())
    if beam.pattern.has_feeds:
        sharing_a_beam = [[k] for k in _seen_apart(beam, band)]
    else:
        sharing_a_beam = [list(range(len(band.correlations)))]
    probes = Probes.of_sources(directions, flux=abs(sources.stokes).max(axis=1))
    out = np.zeros(sampling.shape, complex)
    for _, (rows, channels, view) in _patches(sampling, [np.arange(len(band.frequency))], beam, probes, sky=None):
        for correlations in sharing_a_beam:
            names = tuple(band.correlations[k] for k in correlations)
            some = replace(sampling.rows(rows), band=Band(band.frequency[channels], band.width[channels], names))
            footprint = beam.footprint(view._replace(feeds=beam.feeds_of(names, ())), directions)
            if not len(footprint.places):
                continue
            for (response,), spectrum in footprint.terms(view, some.band.frequency):
                apparent = SourceOperator(sources.take(footprint.places).times(response), operator.gridding)
                out[np.ix_(rows, channels, np.array(correlations))] += apparent.predict(some) * spectrum[:, None]
    return out
