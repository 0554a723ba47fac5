"""A field from a position in the sky frame that a UVFITS or UVH5 file names. Its v points to that frame's north."""

import math
from typing import Any

import astropy.units as u
import numpy as np

from rascil_hvox.datamodels.directions import basis, ra_dec
from rascil_hvox.deferred import coordinates

from .row_file import Field

_POLE_SLACK = 1e-7  # Radians: about what float32 adds to pi / 2.


def _astropy_frame(frame: str, equinox: float | None) -> dict[str, Any] | None:
    """None for ICRS, and for J2000, which is taken for it."""
    if frame == "icrs" or (frame == "fk5" and equinox in (None, 2000)):
        return None
    return {"frame": frame, "equinox": f"B{equinox or 1950}" if frame == "fk4" else f"J{equinox}"}


def field_at(name: str, longitude: float, latitude: float, frame: str, equinox: float | None) -> Field:
    """Radians. A field that cannot be imaged is kept with its reason, so that the file's others still can be."""
    if frame not in ("icrs", "fk5", "fk4"):
        return Field.refused(name, f"is in the frame {frame}: phase it in ICRS")
    if not (math.isfinite(longitude) and abs(latitude) <= math.pi / 2 + _POLE_SLACK):
        return Field.refused(name, f"has an impossible position, ({longitude}, {latitude}) radians")
    latitude = min(max(latitude, -math.pi / 2), math.pi / 2)
    keywords = _astropy_frame(frame, equinox)
    if keywords is None:
        return Field(name, centre=(longitude % math.tau, latitude), radesys="FK5" if frame == "fk5" else None)
    stated = coordinates.SkyCoord(longitude, latitude, unit="rad", **keywords)
    centre = ra_dec(stated)
    northward = coordinates.SkyCoord(stated.directional_offset_by(0 * u.deg, 1 * u.arcmin).data, **keywords)
    sin, cos, _ = basis(*centre) @ basis(*ra_dec(northward))[2]
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, math.hypot(sin, cos)]]) / math.hypot(sin, cos)
    return Field(name, centre, turn=turn)
