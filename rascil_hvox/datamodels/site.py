"""Where an array stands, and how the ground there lies among the stars. All of it is ERFA's, so no network is used."""

import math
from dataclasses import dataclass, field

import erfa
import numpy as np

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
    dish_diameter: float | None = None  # metres
    x_is_east: bool | None = None  # whether the X dipole lies east to west; None if it is not stated

    @staticmethod
    def of_antennas(name: str, positions: np.ndarray, dish_diameter: float | None) -> "Site":
        """From ITRF positions, numbered from 0. Files often have rows of zeros for antennas that are not there."""
        real = np.flatnonzero(is_on_earth(positions))
        if not len(real):
            return Site(name, dish_diameter=dish_diameter)
        antennas = dict(zip(real.tolist(), positions[real], strict=True))
        return Site(name, position=positions[real].mean(axis=0), antennas=antennas, dish_diameter=dish_diameter)

    @property
    def longitude(self) -> float:
        return math.atan2(self.position[1], self.position[0])

    def ground_axes(self, time: float, ut1_minus_utc: float = 0.0) -> np.ndarray:
        """Rows: east, north and up, as ICRS vectors."""
        longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, self.position)
        return basis(longitude, latitude) @ to_itrf(time, ut1_minus_utc)


def median_diameter(diameters: np.ndarray) -> float | None:
    """The median of the diameters that are stated; None if none is."""
    stated = diameters[np.isfinite(diameters) & (diameters > 0)]
    return float(np.median(stated)) if len(stated) else None
