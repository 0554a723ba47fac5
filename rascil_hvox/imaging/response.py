"""A response says how the instrument sees the sky. It cuts the samples into patches, and gives each a footprint.

A patch is some rows and channels over which the response is a short sum of terms:

    R(direction, frequency) = sum over terms of on_sky(direction) spectrum(frequency)

Each term is one transform. Rows are cut first, into spans, as they are read; then each span's channels are cut.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.chunk import AnySampling, Band
from rascil_hvox.datamodels.sky import SinSky, Sky
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options


class Term(NamedTuple):
    """A factor that is None is 1, and costs nothing."""

    on_sky: np.ndarray | None = None  # (1 or polarisation, place)
    spectrum: Callable[[np.ndarray], np.ndarray] | None = None  # from frequencies in Hz to a factor for each


def times(values: np.ndarray, factor: np.ndarray | None) -> np.ndarray:
    """A product whose `factor` may be a term's None. The values are then not copied."""
    return values if factor is None else values * factor


class Footprint(NamedTuple):
    """What a patch sees of some directions, and the response there."""

    terms: Sequence[Term]
    places: np.ndarray | None = None  # the indices of the directions that are seen, rising; None for all
    lmn: np.ndarray | None = None  # (place, 3), about the patch's phase centre; None on the pixels of a sky

    @property
    def is_empty(self) -> bool:
        return self.places is not None and not len(self.places)

    @property
    def nbytes(self) -> int:
        arrays = self.places, self.lmn, *(term.on_sky for term in self.terms)
        return sum(array.nbytes for array in arrays if array is not None)

    def take(self, chosen: np.ndarray | slice) -> "Footprint":
        """Some of its places."""
        terms = [term if term.on_sky is None else term._replace(on_sky=term.on_sky[:, chosen]) for term in self.terms]
        return Footprint(terms, *(None if array is None else array[chosen] for array in (self.places, self.lmn)))

    def power(self, frequency: np.ndarray) -> np.ndarray:
        """The sum of the terms, as an array that broadcasts to (polarisation, place, channel)."""
        total = np.zeros((1, 1, 1))
        for on_sky, spectrum in self.terms:
            factor = np.ones((1, 1, 1)) if on_sky is None else on_sky[..., None]
            total = total + (factor if spectrum is None else factor * spectrum(frequency))
        return total


class Channels(NamedTuple):
    """The channels of a span that make one patch."""

    numbers: np.ndarray  # rising
    view: Any  # What the response needs to make the patch's footprint. It is small, and can be sent to a worker.
    # Rows: the axes of the uv plane in which it is weighted, and their normal. None for those of its phase centre.
    uv_axes: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Span(Generic[AnySampling]):
    """Rows over which the response does not change with time."""

    pieces: Iterable[AnySampling]  # They can be gone through once.
    rows_of: Mapping[Band, int]  # how many rows the pieces have in each band
    # Cuts some of its frequencies into patches, for transforms of the named polarisations.
    channels: Callable[[np.ndarray, Sequence[str]], list[Channels]]


class Response(Protocol):
    @property
    def is_uniform(self) -> bool:
        """Whether it is the same in every sample, so that all bands and phase centres can share one transform."""

    @property
    def has_feeds(self) -> bool:
        """Whether the parallel hands see the sky differently."""

    def check(self, bands: Iterable[Band], polarisations: Sequence[str]) -> None:
        """Refuse frequencies, or flux in polarisations, that it cannot be applied to."""

    def spans(
        self, pieces: Iterable[AnySampling], rows_of: Mapping[Band, int], seen: Sky | SourceList
    ) -> Iterator[Span[AnySampling]]:
        """All the rows, in spans over which the response towards `seen` is steady to its tolerance."""

    def footprint(self, view: Any, directions: np.ndarray) -> Footprint:
        """On some ICRS unit vectors, of which any may be NaN."""

    def pixel_footprint(self, view: Any, sky: Sky, gridding: Options) -> Footprint:
        """On the pixels of a sky, as precise as its transforms need. It has no places if the whole mesh is quicker."""


@dataclass(frozen=True)
class Uniform:
    """No instrument: one patch with one term. A source of 1 Jy peaks at 1 everywhere, as in WSClean."""

    pixel_factor: np.ndarray | None = None  # (1, size)
    is_uniform = True
    has_feeds = False

    @staticmethod
    def over_n(sky: SinSky) -> "Uniform":
        """With the factor 1/n that ng applies to the pixels of a SIN grid; 0 beyond the horizon."""
        n = sky.n()
        return Uniform(pixel_factor=np.reciprocal(n, out=n)[None])

    def check(self, bands: Iterable[Band], polarisations: Sequence[str]) -> None:
        pass

    def spans(
        self, pieces: Iterable[AnySampling], rows_of: Mapping[Band, int], seen: Sky | SourceList
    ) -> Iterator[Span[AnySampling]]:
        yield Span(pieces, rows_of, channels=lambda frequency, _: [Channels(np.arange(len(frequency)), view=None)])

    def footprint(self, view: None, directions: np.ndarray) -> Footprint:
        return Footprint([Term()])

    def pixel_footprint(self, view: None, sky: Sky, gridding: Options | None = None) -> Footprint:
        return Footprint([Term(on_sky=self.pixel_factor)])
