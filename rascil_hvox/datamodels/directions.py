"""Directions as ICRS unit vectors."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from rascil_hvox.deferred import coordinates
from rascil_hvox.gridder import SPEED_OF_LIGHT as SPEED_OF_LIGHT

Direction = tuple[float, float]  # Right ascension and declination; ICRS, radians.


def ra_dec(direction: coordinates.SkyCoord) -> tuple[float, float]:
    """ICRS, in radians."""
    if not isinstance(direction, coordinates.SkyCoord) or not direction.isscalar:
        raise TypeError(f"a centre must be one astropy SkyCoord, not {direction!r}")
    icrs = direction if direction.frame.name == "icrs" else direction.icrs
    ra, dec = float(icrs.spherical.lon.rad), float(icrs.spherical.lat.rad)
    if not math.isfinite(ra + dec):
        raise ValueError(f"a centre must be finite, not RA {ra}, Dec {dec}")
    return ra, dec


def icrs_of(longitude: float, latitude: float, frame: str) -> Direction:
    """From radians in an astropy frame."""
    if frame == "icrs":
        return float(longitude % math.tau), float(latitude)
    return ra_dec(coordinates.SkyCoord(longitude, latitude, unit="rad", frame=frame))


def basis(ra: float, dec: float) -> np.ndarray:
    """Rows: the l (east), m (north) and n axes about a direction."""
    sin_ra, cos_ra = math.sin(ra), math.cos(ra)
    sin_dec, cos_dec = math.sin(dec), math.cos(dec)
    return np.array(
        [
            [-sin_ra, cos_ra, 0],
            [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
            [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
        ]
    )


def angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude (0 to 2 pi) and latitude, in radians, of vectors (..., 3)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def rotate(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`vectors @ matrix`. BLAS is avoided: its threads go on spinning, on cores that the gridder needs."""
    x, y, z = vectors.T
    out = np.empty((len(vectors), matrix.shape[1]))
    for k, (a, b, c) in enumerate(matrix.T):
        out[:, k] = a * x + b * y + c * z
    return out


@lru_cache
def frame_axes(frame: str) -> np.ndarray:
    """Rows: the x, y and z axes of an astropy frame, in ICRS."""
    if frame == "icrs":
        return np.eye(3)
    axes = coordinates.SkyCoord(coordinates.CartesianRepresentation(np.eye(3)), frame=frame)
    return axes.icrs.cartesian.xyz.value.T
