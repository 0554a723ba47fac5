"""Where an array stands, and how the ground there lies among the stars. All of it is ERFA's, so no network is used."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import erfa
import numpy as np

from .antenna import FIXED, X_NORTH, Antenna, FeedAngles
from .directions import basis

DAY = 86400.0
_TT_MINUS_UTC = 69.184  # Seconds, since 2017. An error of a minute moves nothing by a milliarcsecond.
# What lies outside these generous bounds is taken for a placeholder, or for a value in another frame.
_LEAST_RADIUS = 6.35e6  # Metres, from the Earth's centre to its surface.
_GREATEST_RADIUS = 6.39e6
_EARLIEST = 33282 * DAY  # MJD in seconds: the year 1950.
_LATEST = 88069 * DAY  # 2100
_SPEED_OF_LIGHT = 173.1446  # au a day


def to_itrf(time: float, ut1_minus_utc: float = 0.0) -> np.ndarray:
    """The matrix that turns an ICRS vector to the Earth's axes, at an MJD in seconds. The pole does not wander."""
    return erfa.c2t06a(erfa.DJM0, (time + _TT_MINUS_UTC) / DAY, erfa.DJM0, (time + ut1_minus_utc) / DAY, 0.0, 0.0)


def sidereal_time(time: float) -> float:
    """Apparent, at Greenwich, in radians."""
    return float(erfa.gst06a(erfa.DJM0, time / DAY, erfa.DJM0, (time + _TT_MINUS_UTC) / DAY))


def earth_velocity(time: float) -> np.ndarray:
    """The Earth's velocity over the speed of light. Added to a direction, it gives the apparent one."""
    _, barycentric = erfa.epv00(erfa.DJM0, (time + _TT_MINUS_UTC) / DAY)
    return barycentric["v"] / _SPEED_OF_LIGHT


def is_on_earth(positions: np.ndarray) -> np.ndarray:
    radii = np.linalg.norm(positions, axis=-1)
    return (radii > _LEAST_RADIUS) & (radii < _GREATEST_RADIUS)


def are_dates(times: np.ndarray) -> bool:
    return bool(times.min() > _EARLIEST and times.max() < _LATEST)


def geodetic_position(longitude: float, latitude: float, height: float) -> np.ndarray:
    """ITRF metres, from radians and metres."""
    return erfa.gd2gc(erfa.WGS84, longitude, latitude, height)


@dataclass(frozen=True, eq=False)
class Site:
    """What an input says of its array. It may be wrong: see `imaging/beams/horizon.py`."""

    name: str  # of the input
    position: np.ndarray = field(default_factory=lambda: np.full(3, np.nan))  # ITRF, metres
    antennas: dict[int, np.ndarray] = field(default_factory=dict)  # by number, ITRF; empty if they are in another frame
    hardware: dict[int, Antenna] = field(default_factory=dict)  # by number
    pointing_doubt: str | None = None  # why the dishes may not point where their field says

    @staticmethod
    def of_antennas(name: str, positions: np.ndarray, hardware: dict[int, Antenna]) -> "Site":
        """From ITRF positions, numbered from 0. Files often have rows of zeros for antennas that are not there."""
        real = np.flatnonzero(is_on_earth(positions))
        if not len(real):
            return Site(name, hardware=hardware)
        antennas = dict(zip(real.tolist(), positions[real], strict=True))
        return Site(name, position=positions[real].mean(axis=0), antennas=antennas, hardware=hardware)

    def using(self, numbers: Iterable[int]) -> "Site":
        """With the hardware of these antennas alone; of all, if it lists none of them."""
        used = {number: self.hardware[number] for number in numbers if number in self.hardware}
        return replace(self, hardware=used or self.hardware)

    @cached_property
    def diameters(self) -> list[float]:
        """Those that are stated, in metres."""
        return [antenna.diameter for antenna in self.hardware.values() if 0 < antenna.diameter < math.inf]

    @cached_property
    def dish_diameter(self) -> float | None:
        """The median."""
        return float(np.median(self.diameters)) if self.diameters else None

    @cached_property
    def mounts(self) -> set[str]:
        return {antenna.mount for antenna in self.hardware.values()}

    @property
    def stares(self) -> bool:
        """Whether its antennas point at the zenith, wherever the data are phased."""
        return self.mounts == {FIXED}

    @cached_property
    def moves(self) -> bool:
        """Whether any antenna is on a mount that moves."""
        return any(antenna.moves for antenna in self.hardware.values())

    @cached_property
    def feeds(self) -> set[FeedAngles]:
        """The distinct ones that are stated."""
        return {antenna.feeds for antenna in self.hardware.values() if antenna.feeds}

    @cached_property
    def x_is_east(self) -> bool | None:
        """Whether the X dipoles lie nearer east than north; None if that is not stated."""
        return bool(np.mean([math.cos(2 * feeds.x) for feeds in self.feeds]) < 0) if self.feeds else None

    @cached_property
    def stokes_signs(self) -> tuple[float, ...] | None:
        """As those of `FeedAngles`, which all antennas must share. Feeds that are not stated lie as the IAU has it."""
        signs = {(antenna.feeds or X_NORTH).stokes_signs() for antenna in self.hardware.values()}
        return None if len(signs) > 1 else next(iter(signs), X_NORTH.stokes_signs())

    @property
    def longitude(self) -> float:
        return math.atan2(self.position[1], self.position[0])

    def ground_axes(self, time: float, ut1_minus_utc: float = 0.0) -> np.ndarray:
        """Rows: east, north and up, as ICRS vectors."""
        longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, self.position)
        return basis(longitude, latitude) @ to_itrf(time, ut1_minus_utc)
