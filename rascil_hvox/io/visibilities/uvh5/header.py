"""The Header group of a UVH5 file, in any of its versions."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.polarisation import names_of_codes
from rascil_hvox.datamodels.site import Site, geodetic_position, median_diameter
from rascil_hvox.io.hdf5 import text_of
from rascil_hvox.io.visibilities.row_file import SpectralWindow


def text(header: Any, key: str, default: str = "") -> str:
    return text_of(header[key][()]).strip() if key in header else default


def read_windows(header: Any) -> tuple[list[SpectralWindow], np.ndarray]:
    """The windows, and the window's number for each of a row's channels. Old files have an axis for the window."""
    if "flex_spw_polarization_array" in header:
        raise ValueError("its windows hold different polarisations: use pyuvdata's remove_flex_pol")
    frequency = np.array(header["freq_array"], float)
    widths = abs(np.broadcast_to(header["channel_width"][()], frequency.shape)).ravel()
    if "flex_spw_id_array" in header:
        numbers = np.array(header["flex_spw_id_array"])
    else:
        numbers = np.repeat(np.ravel(header["spw_array"]), frequency.shape[-1])[: frequency.size]
    correlations = names_of_codes(np.ravel(header["polarization_array"]).tolist())
    windows = []
    for number in np.unique(numbers).tolist():
        channels = np.flatnonzero(numbers == number)
        band = Band(frequency.ravel()[channels], widths[channels], correlations)
        windows.append(SpectralWindow(number, band, stored=len(channels)))
    return windows, numbers


class Phasing(NamedTuple):
    name: str
    centre: Direction | None  # None for the zenith
    is_projected: bool  # whether w has been taken out of the phases
    refusal: str | None = None


def _usable_phasing(entry: dict[str, Any]) -> Phasing:
    name = text_of(entry.get("cat_name", ""))
    kind = text_of(entry["cat_type"])
    if kind == "unprojected":
        return Phasing(name, centre=None, is_projected=False)
    if kind == "driftscan" and np.allclose([entry["cat_lon"], entry["cat_lat"]], [0, math.pi / 2], rtol=0, atol=1e-7):
        return Phasing(name, centre=None, is_projected=True)
    if kind != "sidereal":
        raise ValueError(f"its phase centre {name!r} moves ({kind}): phase it to a fixed one with pyuvdata")
    frame = text_of(entry.get("cat_frame") or "icrs").lower()
    if frame != "icrs" and (frame != "fk5" or entry.get("cat_epoch") not in (None, 2000)):
        raise ValueError(f"its phase centre {name!r} is in the frame {frame}: phase it in ICRS with pyuvdata")
    if any(entry.get(key) for key in ("cat_pm_ra", "cat_pm_dec")):
        raise ValueError(f"its phase centre {name!r} has a proper motion: phase it to a fixed one with pyuvdata")
    ra = float(entry["cat_lon"]) % math.tau
    dec = float(entry["cat_lat"])
    if not (math.isfinite(ra) and abs(dec) <= math.pi / 2 + 1e-7):  # The slack is float32's rounding of the pole.
        raise ValueError(f"its phase centre {name!r} is impossible: {(ra, dec)}")
    return Phasing(name, centre=(ra, dec), is_projected=True)


def _phasing(entry: dict[str, Any]) -> Phasing:
    """A phase centre that cannot be imaged is kept with its reason, so that the file's others still can be."""
    try:
        return _usable_phasing(entry)
    except ValueError as error:
        return Phasing(text_of(entry.get("cat_name", "")), centre=(0.0, 0.0), is_projected=True, refusal=str(error))


def _contents(group: Any) -> dict[str, Any]:
    return {key: item[()] for key, item in group.items() if getattr(item, "shape", None) is not None}


def read_phasings(header: Any) -> dict[int, Phasing]:
    """By their numbers. The one of an old file is 0."""
    if "phase_center_catalog" not in header:
        old = _contents({key: header[key] for key in header if key.startswith("phase_center_")})
        entry = {
            "cat_name": text(header, "object_name"),
            "cat_type": "sidereal" if text(header, "phase_type") == "phased" else "unprojected",
            "cat_lon": old.get("phase_center_ra"),
            "cat_lat": old.get("phase_center_dec"),
            "cat_frame": old.get("phase_center_frame"),
            "cat_epoch": old.get("phase_center_epoch"),
        }
        if text(header, "phase_type") not in ("phased", "drift"):
            raise ValueError("it does not say whether it is phased")
        return {0: _phasing(entry)}
    phasings = {}
    for key, item in header["phase_center_catalog"].items():
        if hasattr(item, "items"):
            phasings[int(key)] = _phasing(_contents(item))
        else:  # Some releases of pyuvdata wrote each as JSON, under its name.
            entry = {"cat_name": key} | json.loads(item[()])
            kind = {"unphased": "unprojected"}.get(entry["cat_type"], entry["cat_type"])
            phasings[int(entry["cat_id"])] = _phasing(entry | {"cat_type": kind})
    return phasings


def _x_is_east(header: Any) -> bool | None:
    if "feed_array" in header and "feed_angle" in header:
        angles = np.array(header["feed_angle"])[np.char.lower(np.array(header["feed_array"], "S")) == b"x"]
        return bool(abs(np.sin(angles)).mean() > math.sqrt(0.5)) if len(angles) else None
    stated = text(header, "x_orientation").lower()
    return stated[0] == "e" if stated[:1] in ("e", "n") else None


def read_site(header: Any, name: str) -> Site:
    longitude, latitude, height = (float(header[key][()]) for key in ("longitude", "latitude", "altitude"))
    is_on_earth = text(header, "telescope_frame", "itrs").lower() == "itrs" and math.isfinite(longitude + latitude)
    centre = np.full(3, np.nan)
    if is_on_earth:
        centre = geodetic_position(math.radians(longitude), math.radians(latitude), height)
    antennas = {}
    if "antenna_positions" in header:
        numbers = np.ravel(header["antenna_numbers"]).tolist()
        antennas = dict(zip(numbers, centre + header["antenna_positions"], strict=True))
    diameter = None
    if "antenna_diameters" in header:
        diameter = median_diameter(np.ravel(header["antenna_diameters"]).astype(float))
    return Site(name, position=centre, antennas=antennas, dish_diameter=diameter, x_is_east=_x_is_east(header))
