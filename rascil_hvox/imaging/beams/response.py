"""A primary beam as a response. Its patches are views: each keeps its own phase centre, and sees only some pixels.

In a patch the beam is a polynomial in frequency, with a term for each coefficient: see `spectra.py`.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.datamodels.chunk import AnySampling, Band
from rascil_hvox.datamodels.polarisation import PARALLEL_HANDS
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options, read_only
from rascil_hvox.imaging.response import Channels, Footprint, Response, Span, Term, Uniform

from .beam import FAINTEST, PrimaryBeam
from .grouping import OpenSpan, Track, closed_spans
from .maps import BeamMaps
from .patterns import Round
from .tabulated import Tabulated
from .view import Feeds, View

_NEARLY_ALL = 0.9  # Where the beam sees this share of a footprint, dropping the rest is not worth a copy. Arbitrary.


@kernel
def _turn_above(
    vectors: np.ndarray, axes: np.ndarray, up: np.ndarray, lowest: float, places: np.ndarray, lmn: np.ndarray
) -> int:
    """List the vectors whose height along `up` is at least `lowest`, and return their number.

    `places` gets their indices, and `lmn` their components along the rows of `axes`.
    """
    count = 0
    for k in range(len(vectors)):
        x = vectors[k, 0]
        y = vectors[k, 1]
        z = vectors[k, 2]
        if x * up[0] + y * up[1] + z * up[2] >= lowest and math.isfinite(z):
            places[count] = k
            for axis in range(3):
                lmn[count, axis] = x * axes[axis, 0] + y * axes[axis, 1] + z * axes[axis, 2]
            count += 1
    return count


def _drained(pieces: list[AnySampling]) -> Iterator[AnySampling]:
    """Each piece, let go of as soon as it has been used."""
    pieces.reverse()
    while pieces:
        yield pieces.pop()


def _terms(factors: np.ndarray, view: View) -> list[Term]:
    """From their factors on the sky."""
    spectra = [partial(view.spectra.at, degree) for degree in range(1, len(view.spectra))] if view.spectra else []
    return [Term(factor, spectrum) for factor, spectrum in zip(factors, [None, *spectra], strict=True)]


@dataclass(frozen=True, eq=False)
class BeamResponse:
    beam: PrimaryBeam
    is_uniform = False

    @property
    def has_feeds(self) -> bool:
        return self.beam.pattern.has_feeds

    def check(self, bands: Iterable[Band], polarisations: Sequence[str]) -> None:
        frequencies = [band.frequency for band in bands]
        if frequencies and isinstance(self.beam.pattern, Tabulated):
            self.beam.pattern.check_frequencies(np.concatenate(frequencies))
        self._feeds_of(polarisations, correlations=())

    def _feeds_of(self, polarisations: Sequence[str], correlations: Sequence[str]) -> tuple[Feeds, ...]:
        """The feeds whose beam each polarisation has. One that needs a Jones matrix is refused."""
        if not self.has_feeds:
            return ((),)
        others = [name for name in polarisations if name not in ("I", *PARALLEL_HANDS)]
        if others:
            raise ValueError(
                f"{' '.join(others)} through a beamfits file would need its full Jones matrix, which is not supported: "
                "use Stokes I or a parallel hand"
            )
        hands = tuple(name[0] for name in correlations if name in PARALLEL_HANDS)
        return tuple(hands if name == "I" else (name[0],) for name in polarisations)

    def _channels(
        self, track: Track, span: OpenSpan, frequency: np.ndarray, polarisations: Sequence[str]
    ) -> list[Channels]:
        feeds = self._feeds_of(polarisations, track.band.correlations)
        return [each._replace(view=each.view._replace(feeds=feeds)) for each in track.channels(span, frequency)]

    def spans(
        self, pieces: Iterable[AnySampling], rows_of: Mapping[Band, int], seen: Sky | SourceList
    ) -> Iterator[Span[AnySampling]]:
        for track, span in closed_spans(pieces, self.beam, seen):
            rows = {track.band: sum(len(piece.uvw) for piece in span.pieces)}
            yield Span(_drained(span.pieces), rows, channels=partial(self._channels, track, span))

    def _power(self, lmn: np.ndarray, view: View, frequency: float) -> np.ndarray:
        powers = [self.beam.pattern.power(lmn, view._replace(frequency=frequency), feeds) for feeds in view.feeds]
        return powers[0][None] if len(powers) == 1 else np.array(powers)

    def _factors(self, lmn: np.ndarray, view: View) -> np.ndarray:
        """Of the terms, as (term, feed, direction)."""
        if view.spectra is None:
            return self._power(lmn, view, view.frequency)[None]
        nodes, to_terms = view.spectra.quadrature
        return np.einsum("tn,nfk->tfk", to_terms, [self._power(lmn, view, node) for node in nodes.tolist()])

    def _lowest(self, view: View) -> float:
        return 0.0 if view.ground is None else self.beam.lowest_sine

    def footprint(self, view: View, directions: np.ndarray) -> Footprint:
        places = np.empty(len(directions), np.int64)
        lmn = np.empty((len(directions), 3))
        count = _turn_above(read_only(directions), view.axes, view.up @ view.axes, self._lowest(view), places, lmn)
        places = places[:count]
        lmn = lmn[:count]
        if not count:
            return Footprint([Term(np.zeros((len(view.feeds), 0)))], places, lmn)
        factors = self._factors(lmn, view)
        footprint = Footprint(_terms(factors, view), places, lmn)
        is_seen = (abs(factors[0]) > FAINTEST).any(axis=0)
        return footprint if is_seen.mean() > _NEARLY_ALL else footprint.take(np.flatnonzero(is_seen))

    def pixel_footprint(self, view: View, sky: Sky, gridding: Options) -> Footprint:
        pattern = self.beam.pattern
        maps = BeamMaps(
            view=view,
            lowest=self._lowest(view),
            axis=pattern.axis(view) if isinstance(pattern, Round) else None,
            factors=partial(self._factors, view=view),
            footprint=partial(self.footprint, view),
        )
        factors, places = maps.on(sky, len(view.spectra) if view.spectra else 1, gridding)
        return Footprint(_terms(factors, view), places)


def response_of(primary_beam: Any, min_elevation: Any) -> Response:
    """From the keywords of those names."""
    if primary_beam is None and min_elevation is None:
        return Uniform()
    return BeamResponse(PrimaryBeam.of(primary_beam, min_elevation))
