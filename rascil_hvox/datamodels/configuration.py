"""What a Visibility says of its instrument. What RASCIL's schema has no place for is kept in its attribute `meta`."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np

from rascil_hvox.deferred import coordinates, xr

from .antenna import Antenna, FeedAngles, mount_named
from .directions import Direction
from .site import Site, is_on_earth

_NAME = "a Visibility"
_FEEDS = "FEED_ANGLES"
_POINTING = "POINTING"
_DRIFTING = "DRIFTING"


def instrument_meta(antennas: list[Antenna], pointing: Direction | None, is_drifting: bool) -> dict[str, Any]:
    """Only plain numbers, since RASCIL stores `meta` as Python's source."""
    feeds = {number: tuple(antenna.feeds) for number, antenna in enumerate(antennas) if antenna.feeds}
    stated = {_FEEDS: feeds, _POINTING: pointing and tuple(map(float, pointing)), _DRIFTING: bool(is_drifting)}
    return {key: value for key, value in stated.items() if value}


def instrument_meta_in(source: str) -> dict[str, Any]:
    """What `instrument_meta` gave, from the Python source of a whole `meta`. Only literals are read; nothing is run."""
    try:
        meta = ast.literal_eval(source)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return {}
    return {key: meta[key] for key in (_FEEDS, _POINTING, _DRIFTING) if isinstance(meta, dict) and key in meta}


def _meta(vis: xr.Dataset) -> dict[str, Any]:
    meta = vis.attrs.get("meta")
    return meta if isinstance(meta, dict) else {}


def pointing_of(vis: xr.Dataset) -> Direction | None:
    stated = _meta(vis).get(_POINTING)
    return None if stated is None else (stated[0], stated[1])


def is_drifting(vis: xr.Dataset) -> bool:
    return bool(_meta(vis).get(_DRIFTING))


def _antennas(configuration: xr.Dataset, feeds: dict[int, tuple[float, float]]) -> dict[int, Antenna]:
    diameters, mounts = (
        dict(enumerate(np.ravel(configuration[name].values).tolist())) if name in configuration else {}
        for name in ("diameter", "mount")
    )
    telescope = str(configuration.attrs.get("name"))
    return {
        number: Antenna(
            diameter=float(diameters.get(number, 0)),
            mount=mount_named(str(mounts.get(number, "")), telescope),
            feeds=FeedAngles(*feeds[number]) if number in feeds else None,
        )
        for number in diameters | mounts
    }


def _whole_site(vis: xr.Dataset) -> Site:
    """RASCIL's own arrays have positions on local axes, and only their location says where they are."""
    configuration = vis.attrs.get("configuration")
    if not isinstance(configuration, xr.Dataset):
        return Site(_NAME)
    hardware = _antennas(configuration, _meta(vis).get(_FEEDS, {}))
    if "xyz" in configuration and is_on_earth(configuration["xyz"].values).any():
        return Site.of_antennas(_NAME, configuration["xyz"].values, hardware)
    location = configuration.attrs.get("location")
    if not isinstance(location, coordinates.EarthLocation):
        return Site(_NAME, hardware=hardware)
    position = np.array([axis.to_value("m") for axis in location.geocentric]).reshape(3)
    return Site(_NAME, position=position, hardware=hardware)


def site_of(vis: xr.Dataset) -> Site:
    """With the hardware of the antennas that have data. The rows of any other have no baseline."""
    site = _whole_site(vis)
    if len(set(site.hardware.values())) < 2 or not {"antenna1", "antenna2"} <= vis.variables.keys():
        return site
    has_data = (vis["uvw"] != 0).any(["time", "spatial"]).values
    return site.using(np.union1d(vis["antenna1"].values[has_data], vis["antenna2"].values[has_data]).tolist())
