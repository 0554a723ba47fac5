"""Phases the data of an array that only stares at the zenith."""

import math
from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.directions import Direction, angles, basis, rotate
from rascil_hvox.datamodels.site import DAY, Site, earth_velocity, sidereal_time
from rascil_hvox.messages import warn

_MOST_UT1_MINUS_UTC = 1.0  # Seconds. Leap seconds keep it below 0.9.
_MOST_SIDEREAL_ERROR = 120.0  # Seconds. Some writers leave out precession, which makes about 80.


def ut1_minus_utc(site: Site, time: float, local_sidereal_time: float) -> float:
    """Seconds, by what a file says of its sidereal time; 0 if that cannot be right."""
    turns = math.remainder(local_sidereal_time - site.longitude - sidereal_time(time), math.tau) / math.tau
    if abs(turns * DAY) > _MOST_SIDEREAL_ERROR:
        warn(
            f"the sidereal times of {site.name} are {abs(turns) * DAY:.0f} s from what its dates and longitude give. "
            "The sky is placed by those: if they are wrong, correct time_array or longitude"
        )
    return turns * DAY if abs(turns * DAY) < _MOST_UT1_MINUS_UTC else 0.0


@dataclass(frozen=True, eq=False)
class Drift:
    site: Site
    centre: Direction
    clock_error: float  # UT1 - UTC, in seconds

    @staticmethod
    def to_zenith(site: Site, time: float, clock_error: float) -> "Drift":
        ra, dec = angles(site.ground_axes(time, clock_error)[2] - earth_velocity(time))
        return Drift(site, (float(ra), float(dec)), clock_error)

    def _apparent_axes(self, time: float) -> np.ndarray:
        """The centre's (l, m, n) axes, turned by the aberration there."""
        east, _, towards = basis(*self.centre)
        towards = towards + earth_velocity(time)
        towards /= np.linalg.norm(towards)
        north = np.cross(towards, east)
        north /= np.linalg.norm(north)
        return np.array([np.cross(north, towards), north, towards])

    def uvw(self, baselines: np.ndarray, times: np.ndarray) -> np.ndarray:
        """uvw about the centre, from baselines as (east, north, up)."""
        uvw = np.empty(baselines.shape)
        order = np.argsort(times, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
            time = times[rows[0]]
            matrix = self.site.ground_axes(time, self.clock_error) @ self._apparent_axes(time).T
            uvw[rows] = rotate(baselines[rows], matrix)
        return uvw
