"""The Header group of a UVH5 file, in any of its versions."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.antenna import Antenna, FeedAngles, mount_named
from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.polarisation import names_of_codes
from rascil_hvox.datamodels.site import Site, geodetic_position
from rascil_hvox.io.text import text_of
from rascil_hvox.io.visibilities.row_file import Field, SpectralWindow
from rascil_hvox.io.visibilities.sky_frames import field_at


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
    field: Field  # If it drifts, its centre is still to be chosen.
    is_projected: bool = True  # whether w has been taken out of the phases


def _phasing(entry: dict[str, Any]) -> Phasing:
    name = text_of(entry.get("cat_name", ""))
    kind = text_of(entry["cat_type"])
    zenith = Field(name, centre=(0.0, 0.0), is_drifting=True)
    if kind in ("unprojected", "unphased"):
        return Phasing(zenith, is_projected=False)
    if kind == "driftscan" and np.allclose([entry["cat_lon"], entry["cat_lat"]], [0, math.pi / 2], rtol=0, atol=1e-7):
        return Phasing(zenith)
    remedy = "phase it to a fixed one with pyuvdata"
    if kind != "sidereal":
        return Phasing(Field.refused(name, f"moves, or is near ({kind}): {remedy}"))
    if any(entry.get(key) for key in ("cat_pm_ra", "cat_pm_dec")):
        return Phasing(Field.refused(name, f"has a proper motion: {remedy}"))
    if entry.get("cat_lon") is None or entry.get("cat_lat") is None:
        return Phasing(Field.refused(name, "has no position"))
    frame = text_of(entry.get("cat_frame") or "icrs").lower()
    return Phasing(field_at(name, float(entry["cat_lon"]), float(entry["cat_lat"]), frame, entry.get("cat_epoch")))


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
            entry = {"cat_name": key} | json.loads(text_of(item[()]))
            phasings[int(entry["cat_id"])] = _phasing(entry)
    return phasings


def _for_each_antenna(header: Any, key: str, count: int, default: Any) -> list[Any]:
    """Some writers give one value for all."""
    stated = np.ravel(header[key][()]).tolist() if key in header else []
    return stated if len(stated) == count else (stated[:1] or [default]) * count


def _feeds(header: Any, count: int) -> list[FeedAngles | None]:
    if "feed_array" not in header or "feed_angle" not in header:
        return [FeedAngles.of_orientation(text(header, "x_orientation"))] * count
    return [
        FeedAngles.of_feeds(dict(zip(map(text_of, letters), angles, strict=True)), is_deliberate=True)
        for letters, angles in zip(header["feed_array"][()], header["feed_angle"][()], strict=True)
    ]


def _hardware(header: Any, numbers: list[int]) -> dict[int, Antenna]:
    telescope = text(header, "telescope_name")
    diameters = _for_each_antenna(header, "antenna_diameters", len(numbers), default=0.0)
    mounts = _for_each_antenna(header, "mount_type", len(numbers), default="")
    return {
        number: Antenna(diameter=float(diameter), mount=mount_named(text_of(mount), telescope), feeds=feeds)
        for number, diameter, mount, feeds in zip(
            numbers, diameters, mounts, _feeds(header, len(numbers)), strict=False
        )
    }


def read_site(header: Any, name: str) -> Site:
    longitude, latitude, height = (float(header[key][()]) for key in ("longitude", "latitude", "altitude"))
    is_on_earth = text(header, "telescope_frame", "itrs").lower() == "itrs" and math.isfinite(longitude + latitude)
    centre = np.full(3, np.nan)
    if is_on_earth:
        centre = geodetic_position(math.radians(longitude), math.radians(latitude), height)
    numbers = np.ravel(header["antenna_numbers"]).tolist()
    antennas = {}
    if "antenna_positions" in header:
        antennas = dict(zip(numbers, centre + header["antenna_positions"], strict=True))
    return Site(name, position=centre, antennas=antennas, hardware=_hardware(header, numbers))
