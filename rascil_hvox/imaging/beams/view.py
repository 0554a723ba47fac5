"""A view: how the antennas see the sky in some samples, which share a pointing, a time and a range of frequency."""

from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.site import Site

from .spectra import Polynomials

# The feeds whose mean beam a plane has, such as ("X", "Y") for Stokes I; () for all that there are.
Feeds = tuple[str, ...]


class View(NamedTuple):
    """Vectors are on the (l, m, n) axes of the samples' phase centre."""

    axes: np.ndarray  # rows: l, m and n, as ICRS vectors
    pointing: np.ndarray
    ground: np.ndarray | None  # rows: east, north and up; None where the horizon is not known
    site: Site
    time: float  # MJD in seconds
    frequency: float  # Hz, the mean of its channels
    spectra: Polynomials | None = None  # in which the beam is expanded; None if it is the same in all the channels
    feeds: tuple[Feeds, ...] = ((),)  # of each polarisation plane, or one for all

    @property
    def up(self) -> np.ndarray:
        """Zero where the horizon is not known."""
        return np.zeros(3) if self.ground is None else self.ground[2]


class Pattern(Protocol):
    """A power beam, with a peak of 1, that knows nothing of the horizon."""

    @property
    def needs_ground(self) -> bool: ...

    @property
    def is_steady(self) -> bool:
        """Whether it stays the same on the sky as time passes."""

    @property
    def is_chromatic(self) -> bool: ...

    @property
    def has_feeds(self) -> bool:
        """Whether the parallel hands differ."""

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray: ...


def cosines(lmn: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """`lmn @ vector`, without BLAS and its threads."""
    return np.einsum("ki,i->k", lmn, vector)
