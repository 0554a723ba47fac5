"""Sorts rows and channels into groups that share a view, by trying the beam in a few thousand of the sky's directions.

In time a group has one beam. Its errors there have both signs, in snapshots that are much alike, and so mostly cancel.
In frequency the beam is a line or a parabola, which needs far fewer transforms over a wide band than steps would.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Generic, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import AnySampling, Band
from rascil_hvox.datamodels.directions import Direction, basis, rotate
from rascil_hvox.datamodels.site import are_dates
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.imaging.response import Channels

from .beam import FAINTEST, PrimaryBeam
from .spectra import Polynomials
from .view import View, cosines

# The tolerances are shares of the peak among the probes, so that a field in the sidelobes is as right as any other.
# The values of these constants are arbitrary, unless they say otherwise.
TIME_TOLERANCE = 0.01  # How much the beam may change from a group's first time to its last.
FREQUENCY_TOLERANCE = 0.001  # How far it may be from a straight line between a group's end channels.
_HORIZON_SECONDS = 120.0  # A horizon that cuts the beam may move for so long in a group: half a degree.
_WIDEST_RATIO = 1.2  # Of a group's frequencies, so that no ripple hides between those that are tried.
# From this size on, a part has few samples for each pixel, and so fewer groups are worth a third term in each.
_CURVED_PIXELS = 1 << 22
_FLAT = 1e-5  # A beam that changes less over a group's channels is given no slope.
_PROBES = 4096  # Directions from all over the sky.
_POINTING_PROBES = 512  # More about the pointing, since a narrow beam could fall between the others.
_FREQUENCIES_TRIED = 5  # From a group's first channel to its last.
_LONG_SPAN_SECONDS = 10 * _HORIZON_SECONDS
_SAME_DIRECTION = math.cos(math.radians(1))  # A phase centre so near the zenith is taken to be at it.
_SHARE_OF_BEND = 2 / 3  # Derived: the greatest error of the line through Gauss's two nodes.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@cache
def _spiral() -> np.ndarray:
    """Unit vectors about (0, 0, 1), from a few arcseconds to a radian away, for a beam of any size."""
    radii = np.geomspace(1e-5, 1, _POINTING_PROBES)
    angles = math.tau * _GOLDEN_RATIO * np.arange(_POINTING_PROBES)
    return np.column_stack([np.sin(radii) * np.cos(angles), np.sin(radii) * np.sin(angles), np.cos(radii)])


class Probes(NamedTuple):
    directions: np.ndarray  # ICRS vectors
    weights: np.ndarray  # up to 1: how much the beam in each matters

    @staticmethod
    def of_sky(sky: Sky) -> "Probes":
        """Pixels from all over it."""
        pixels = np.unique((np.arange(_PROBES) * _GOLDEN_RATIO % 1 * sky.size).astype(int))
        lmn = sky.lmn(pixels)
        directions = rotate(lmn[np.isfinite(lmn[:, 2])], sky.basis)
        return Probes(directions, np.ones(len(directions)))

    @staticmethod
    def of_sources(sources: SourceList) -> "Probes":
        """The brightest, and others from all through the list."""
        directions = sources.icrs_vectors
        flux = abs(sources.stokes).max(axis=1)
        brightest = np.argsort(-flux)[: _PROBES // 2]
        spaced = np.arange(0, len(flux), 2 * len(flux) // _PROBES + 1)
        chosen = np.union1d(brightest, spaced)
        return Probes(directions[chosen], flux[chosen] / flux.max() if flux.any() else np.ones(len(chosen)))


def _peak(power: np.ndarray) -> float:
    return float(abs(power).max(initial=FAINTEST))


def _distinct(times: np.ndarray) -> np.ndarray:
    """In rising order. Rows come in runs of one time, so few need sorting."""
    return np.unique(np.append(times[0], times[1:][times[1:] != times[:-1]]))


class _Look(NamedTuple):
    """The beam at the probes at one time, and which of them are above the horizon."""

    power: np.ndarray
    is_up: np.ndarray


@dataclass(eq=False)
class OpenSpan(Generic[AnySampling]):
    """Rows of one band and phase centre, at times that share a beam. More rows may come."""

    first_look: _Look
    times: list[float]
    pieces: list[AnySampling] = field(default_factory=list)

    def takes(self, time: float, look: _Look) -> bool:
        """Whether the beam and the horizon at this time are near enough to those at the span's first."""
        tolerance = TIME_TOLERANCE * _peak(look.power[look.is_up | self.first_look.is_up])
        if abs(look.power - self.first_look.power).max(initial=0) > tolerance:
            return False
        has_crossed = look.is_up != self.first_look.is_up
        return abs(time - self.times[0]) <= _HORIZON_SECONDS or not (look.power[has_crossed] > tolerance).any()

    def middle(self) -> float:
        """The time at which its beam is taken.

        A long span uses one of its own times: the middle may fall between two nights, when the field has set.
        """
        first = min(self.times)
        middle = (first + max(self.times)) / 2
        if middle - first < _LONG_SPAN_SECONDS / 2:
            return middle
        return min(self.times, key=lambda time: abs(time - middle))


class Track(Generic[AnySampling]):
    """The spans of one band and phase centre that may still get rows."""

    def __init__(self, first: AnySampling, beam: PrimaryBeam, probes: Probes, seen: Sky | SourceList) -> None:
        self.band = first.band
        self._beam = beam
        self._no_rows = first.rows(np.arange(0))
        self._has_ground = beam.has_ground(first)
        beam.warn_of_antennas(first)
        self._span_of: dict[float, OpenSpan[AnySampling]] = {}
        self.spans: list[OpenSpan[AnySampling]] = []
        self._last_view: View | None = None
        self._may_curve = isinstance(seen, Sky) and seen.size >= _CURVED_PIXELS
        view = self._view_at(first.time[0])
        self._is_moving = beam.moves_over_the_sky(first)
        self._spread_probes = slice(len(probes.weights))  # Those that follow crowd about the pointing.
        if isinstance(seen, Sky):
            near = rotate(_spiral(), basis(*first.pointing or first.phase_centre))
            near = near[seen.nearest(rotate(near, seen.basis.T)) >= 0]
            probes = Probes(np.concatenate([probes.directions, near]), np.r_[probes.weights, np.ones(len(near))])
        self._probes = rotate(probes.directions, view.axes.T)
        self._weights = probes.weights
        self._steady_power = self._power(view) if beam.is_steady(first) else None

    def _power(self, view: View) -> np.ndarray:
        return self._weights * self._beam.pattern.power(self._probes, view, ())

    def _view_at(self, time: float) -> View:
        if self._last_view is None or self._last_view.time != time:
            self._last_view = self._beam.view(self._no_rows, float(time), self._has_ground)
        return self._last_view

    def _look(self, time: float) -> _Look:
        view = self._view_at(time)
        power = self._power(view) if self._steady_power is None else self._steady_power
        if view.ground is None:
            return _Look(power, is_up=np.ones(len(power), bool))
        return _Look(power, is_up=cosines(self._probes, view.ground[2]) >= self._beam.lowest_sine)

    def _span_for(self, time: float) -> OpenSpan[AnySampling]:
        if time not in self._span_of:
            look = self._look(time)
            if self.spans and self.spans[-1].takes(time, look):
                self.spans[-1].times.append(time)
            else:
                self.spans.append(OpenSpan(look, [time]))
            self._span_of[time] = self.spans[-1]
        return self._span_of[time]

    def add(self, chunk: AnySampling) -> None:
        times = _distinct(chunk.time) if self._has_ground else np.zeros(1)
        if self._has_ground and not are_dates(times):
            raise ValueError(f"some times of {chunk.site.name} are not between 1950 and 2100, so no beam can be placed")
        spans = [self._span_for(time) for time in times.tolist()]
        if len(set(spans)) == 1:
            spans[0].pieces.append(chunk)
            return
        inverse = np.searchsorted(times, chunk.time)
        for span in dict.fromkeys(spans):
            span.pieces.append(chunk.rows(np.array([each is span for each in spans])[inverse]))

    def close_before(self, time: float) -> list[OpenSpan[AnySampling]]:
        """Remove and return the spans that end before this time."""
        closed = [span for span in self.spans if max(span.times) < time]
        self.spans = [span for span in self.spans if span not in closed]
        for span in closed:
            for closed_time in span.times:
                del self._span_of[closed_time]
        return closed

    def _uv_axes(self, span: OpenSpan[AnySampling], view: View) -> np.ndarray | None:
        """The ground's, if most of what the span sees is nearer to the zenith than to the phase centre.

        Over a drift scan the array turns edge-on to its one phase centre. Its density there says nothing of the PSF
        overhead, and would make that depend on right ascension.
        """
        if not self._is_moving or view.ground is None or view.ground[2, 2] > _SAME_DIRECTION:
            return None
        power, is_up = (array[self._spread_probes] for array in span.first_look)
        middle = np.einsum("k,ki->i", power**2 * is_up, self._probes[self._spread_probes])
        return view.ground if middle @ view.ground[2] > middle[2] else None

    def channels(self, span: OpenSpan[AnySampling], frequency: np.ndarray) -> list[Channels]:
        """These frequencies in groups, each with its view."""
        view = self._view_at(span.middle())
        groups = [Channels(np.arange(len(frequency)), view._replace(frequency=float(frequency.mean())))]
        if self._beam.pattern.is_chromatic:
            groups = list(self._halved(view, frequency, np.argsort(frequency, kind="stable")))
        uv_axes = self._uv_axes(span, view)
        return [group._replace(uv_axes=uv_axes) for group in groups]

    def _powers(self, view: View, frequency: np.ndarray) -> np.ndarray:
        return np.array([self._power(view._replace(frequency=each)) for each in frequency.tolist()])

    def _fits(self, view: View, spectra: Polynomials, tried: np.ndarray) -> bool:
        """Whether the beam's expansion is as near to it as a line would be that just meets the tolerance."""
        nodes, to_terms = spectra.quadrature
        at_tried = np.transpose([spectra.at(degree, tried) for degree in range(len(spectra))])
        expanded = np.einsum("fn,nk->fk", at_tried @ to_terms, self._powers(view, nodes))
        power = self._powers(view, tried)
        return abs(expanded - power).max(initial=0) <= _SHARE_OF_BEND * FREQUENCY_TOLERANCE * _peak(power)

    def _terms_for(self, view: View, rising: np.ndarray) -> int | None:
        """How many the beam needs over these frequencies; None if they had better be halved."""
        if len(rising) > 2 and rising[-1] > _WIDEST_RATIO * rising[0]:
            return None
        shares = np.linspace(0, 1, _FREQUENCIES_TRIED)
        power = self._powers(view, rising[0] + shares * (rising[-1] - rising[0]))
        if np.ptp(power, axis=0).max(initial=0) <= _FLAT * _peak(power):
            return 1
        bend = abs(power - power[0] - np.outer(shares, power[-1] - power[0])).max(initial=0)
        allowed = FREQUENCY_TOLERANCE * _peak(power)
        if len(rising) <= 2 or bend <= allowed:
            return 2
        # Halving leaves a quarter of the bend. If once is enough, a third term would save too little.
        if not self._may_curve or bend <= 4 * allowed or len(np.unique(rising)) < 3:
            return None
        tried = np.linspace(rising[0], rising[-1], 2 * _FREQUENCIES_TRIED - 1)
        return 3 if self._fits(view, Polynomials.over(rising, 3), tried) else None

    def _halved(self, view: View, frequency: np.ndarray, rising: np.ndarray) -> Iterator[Channels]:
        """Halve the channels `rising`, which are in order of frequency, until a few terms serve each group."""
        own = frequency[rising]
        terms = self._terms_for(view, own)
        if terms is None:
            for half in np.array_split(rising, 2):
                yield from self._halved(view, frequency, half)
            return
        spectra = Polynomials.over(own, terms) if terms > 1 else None
        yield Channels(np.sort(rising), view._replace(frequency=float(own.mean()), spectra=spectra))


def closed_spans(
    chunks: Iterable[AnySampling], beam: PrimaryBeam, seen: Sky | SourceList
) -> Iterator[tuple[Track[AnySampling], OpenSpan[AnySampling]]]:
    """Each span as soon as the chunks have gone past it, so that a night of snapshots is never held at once.

    Dishes may come back to a pointing, so their spans stay open to the end.
    """
    probes = Probes.of_sky(seen) if isinstance(seen, Sky) else Probes.of_sources(seen)
    tracks: dict[tuple[Band, Direction, Direction | None, bool], Track[AnySampling]] = {}
    for chunk in chunks:
        if not len(chunk.uvw):
            continue
        key = chunk.band, chunk.phase_centre, chunk.pointing, chunk.is_drifting
        if key not in tracks:
            tracks[key] = Track(chunk, beam, probes, seen)
        tracks[key].add(chunk)
        if beam.moves_over_the_sky(chunk):
            for track in tracks.values():
                yield from ((track, span) for span in track.close_before(chunk.time.min() - _HORIZON_SECONDS))
            tracks = {key: track for key, track in tracks.items() if track.spans}
    for track in tracks.values():
        yield from ((track, span) for span in track.close_before(math.inf))
