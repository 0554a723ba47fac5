"""The measurement operator through a primary beam B. With t for the views, D their dirty images and W their weights:

    N = sum of B_t D_t        S = sum of W_t B_t^2        V_t = transform(B_t model)

N / S is in true flux. Each view keeps its own phase centre, and is transformed only to the pixels that it sees.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Chunk
from rascil_hvox.gridder import working_dtype
from rascil_hvox.imaging.gridding import Rows
from rascil_hvox.imaging.operator import MeasurementOperator
from rascil_hvox.imaging.overlap import Overlap
from rascil_hvox.imaging.samples import StokesSamples, sum_of_weights
from rascil_hvox.imaging.selection import select_samples

from .beam import PrimaryBeam
from .gridding import ViewGridder
from .grouping import Probes, spans_of
from .view import View


class Glimpse(NamedTuple):
    """The samples of one view in one frequency plane, about their own phase centre."""

    plane: int
    view: View
    samples: StokesSamples


class Sums(NamedTuple):
    """The sums over all views, not normalised."""

    images: np.ndarray  # N, as (frequency, polarisation, size)
    sensitivity: np.ndarray  # S, likewise
    sumwt: np.ndarray  # (frequency, polarisation)


@dataclass(frozen=True, eq=False)
class BeamedOperator:
    plain: MeasurementOperator  # Its response must be 1.
    beam: PrimaryBeam

    @cached_property
    def probes(self) -> Probes:
        return Probes.of_sky(self.plain.sky)

    def glimpses(self, chunks: Iterable[Chunk], not_finite: list[int] | None = None) -> Iterator[Glimpse]:
        """The chunks' samples, view by view. Counts of unflagged samples that are dropped go on `not_finite`."""
        plain = self.plain
        is_single = working_dtype(plain.gridding.epsilon) == np.float32
        for track, span in spans_of(chunks, self.beam, self.probes, plain.sky):
            band = span.pieces[0].band
            feeds = self.beam.feeds_of(plain.planes.polarisation, band.correlations)
            rows = {band: sum(len(piece.uvw) for piece in span.pieces)}
            selection = select_samples(
                span.pieces, rows, plain.planes, plain.convention, sky=None, allows_single=is_single
            )
            span.pieces.clear()
            if not_finite is not None:
                not_finite.append(selection.not_finite)
            for plane, (samples,) in selection.batches.items():
                for numbers, view in track.channels(span, samples.frequency):
                    yield Glimpse(plane, view._replace(feeds=feeds), samples.in_channels(numbers))

    def gridder(self, rows: Rows, view: View) -> ViewGridder:
        sky = self.plain.sky
        return ViewGridder(rows, view, self.beam.footprint(view, sky.icrs_vectors), sky, self.plain.gridding)

    def gridder_of(self, glimpse: Glimpse) -> ViewGridder:
        samples = glimpse.samples
        return self.gridder(Rows(samples.uvw, samples.frequency, samples.weight), glimpse.view)

    def point_source(self, glimpse: Glimpse, direction: np.ndarray) -> np.ndarray | None:
        """The visibilities of 1 Jy at an ICRS vector, in every polarisation; None if it is not seen."""
        samples = glimpse.samples
        footprint = self.beam.footprint(glimpse.view, direction[None])
        if not len(footprint.places):
            return None
        power = sum(response * spectrum for response, spectrum in footprint.terms(glimpse.view, samples.frequency))
        fringes = samples.point_source(footprint.lmn[0]).vis
        return np.broadcast_to(fringes * np.asarray(power, fringes.real.dtype)[:, None], samples.vis.shape)

    def overlap(self) -> Overlap:
        return Overlap(self.plain.gridding.resources().threads)

    def invert(self, chunks: Iterable[Chunk]) -> Sums:
        shape = self.plain.planes.shape
        cube = *shape, self.plain.sky.size
        sums = Sums(images=np.zeros(cube), sensitivity=np.zeros(cube), sumwt=np.zeros(shape))

        def add(glimpse: Glimpse, gridder: ViewGridder) -> None:
            gridder.add_dirty(glimpse.samples.vis, sums.images[glimpse.plane])
            gridder.add_sensitivity(sums.sensitivity[glimpse.plane])

        with self.overlap() as overlap:
            for glimpse in self.glimpses(chunks):
                gridder = self.gridder_of(glimpse)
                overlap.run(partial(add, glimpse, gridder), gridder.planned_seconds())
                sums.sumwt[glimpse.plane] += sum_of_weights([glimpse.samples])
        return sums
