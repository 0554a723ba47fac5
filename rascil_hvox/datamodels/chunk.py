"""A chunk of visibilities: what every reader yields, and all that the measurement operator sees of the data."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .directions import Direction
from .site import Site

NO_ANTENNA = -1
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing
AnySampling = TypeVar("AnySampling", bound="Sampling")


@dataclass(frozen=True, eq=False)
class Band:
    """The channels and correlations that some rows share."""

    frequency: np.ndarray  # (channel,), Hz
    width: np.ndarray  # (channel,), Hz
    correlations: tuple[str, ...]
    origin: str | None = None  # the file, for messages

    def channels(self, selection: slice | np.ndarray) -> "Band":
        return replace(self, frequency=self.frequency[selection], width=self.width[selection])


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where and when some rows of one band and one phase centre were measured. Predict needs no more."""

    uvw: np.ndarray  # (row, 3), metres; minus a MeasurementSet's UVW column
    time: np.ndarray  # (row,), the middle of each integration, MJD in seconds; NaN if not known
    antenna1: np.ndarray  # (row,); NO_ANTENNA if not known
    antenna2: np.ndarray
    band: Band
    phase_centre: Direction
    # Only primary beams, the horizon and the signs of Stokes parameters need these.
    site: Site = field(default=Site("the input"), kw_only=True)
    pointing: Direction | None = field(default=None, kw_only=True)  # None for the phase centre
    is_drifting: bool = field(default=False, kw_only=True)  # The antennas then point at the zenith instead.

    @property
    def shape(self) -> tuple[int, int, int]:
        """Rows, channels and correlations."""
        return len(self.uvw), len(self.band.frequency), len(self.band.correlations)

    def rows(self: "AnySampling", selection: slice | np.ndarray) -> "AnySampling":
        arrays = {name: value[selection] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def in_channels(self, selection: slice | np.ndarray) -> "Sampling":
        """The same rows in some of their channels, without any values."""
        own: dict[str, Any] = {name: getattr(self, name) for name in Sampling.__dataclass_fields__}
        return replace(Sampling(**own), band=self.band.channels(selection))

    def has_one_antenna(self) -> np.ndarray:
        """For each row: whether it has one antenna twice."""
        return (self.antenna1 == self.antenna2) & (self.antenna1 != NO_ANTENNA)

    def is_autocorrelation(self) -> np.ndarray:
        """For each row: whether it has one antenna twice, or no baseline."""
        u, v, w = self.uvw.T
        return self.has_one_antenna() | ((u == 0) & (v == 0) & (w == 0))

    def baseline_draws(self) -> np.ndarray:
        """For each row, a random number from 0 to 1 that belongs to its two antennas, in every file and process."""
        low = np.minimum(self.antenna1, self.antenna2).astype(np.uint64)
        high = np.maximum(self.antenna1, self.antenna2).astype(np.uint64)
        bits = (low << np.uint64(32)) + high
        for _ in range(3):
            bits *= _SCRAMBLER
            bits ^= bits >> np.uint64(32)
        return (bits >> np.uint64(11)) / 2.0**53

    def is_placed(self) -> np.ndarray:
        """For each row: whether its uvw is finite."""
        u, v, w = np.isfinite(self.uvw).T
        return u & v & w

    def placed_uvw(self) -> np.ndarray:
        """uvw, with zeros in the rows where it is not finite."""
        if np.isfinite(self.uvw).all():
            return self.uvw
        return np.where(self.is_placed()[:, None], self.uvw, 0)


@dataclass(frozen=True, eq=False)
class Chunk(Sampling):
    """Rows with their values. Each array is (row, channel, correlation), in the reader's dtype, and not a copy."""

    data: np.ndarray  # Jy
    weight: np.ndarray
    flag: np.ndarray  # not zero where flagged

    def fetch(self) -> None:
        """Do now what must be done in the order of the file, so that chunks can then be `read` in any order."""

    def read(self, rows: slice | np.ndarray = slice(None)) -> "Chunk":
        """Some rising rows, in memory. A file's chunk may have left them in the file until now."""
        return self.rows(rows)

    def channels(self, selection: slice) -> "Chunk":
        return replace(
            self,
            band=self.band.channels(selection),
            data=self.data[:, selection],
            weight=self.weight[:, selection],
            flag=self.flag[:, selection],
        )
