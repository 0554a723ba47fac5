"""What the tables ANTENNA, FEED and POINTING say of a MeasurementSet's antennas."""

import bisect
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.antenna import Antenna, FeedAngles, mount_named
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.site import Site, are_dates, is_on_earth
from rascil_hvox.io.atomic import PathLike

from .opening import open_table, texts
from .tables import frame_name, read_field, unit_factor

_POINTINGS_TRIED = 32  # Rows of POINTING. Arbitrary.
_POINTING_SLACK = math.radians(0.3)  # Refraction, and the two meanings of the zenith, may add up to nearly this.
_FEED_SLACK = math.radians(1 / 60)  # A smaller BEAM_OFFSET is taken for a squint. Arbitrary.

Found = TypeVar("Found")


def _or_else(read: Callable[[], Found], nothing: Found) -> Found:
    """A missing or faulty subtable is no obstacle until a beam needs it."""
    try:
        return read()
    except (ValueError, OSError):
        return nothing


def _feeds(path: PathLike) -> dict[int, FeedAngles | None]:
    """By antenna, from the first row for each."""
    with open_table(path, "FEED") as table:
        is_deliberate = table.getkeywords().get("pyuvdata_has_feed")  # pyuvdata says whether it knew the angles.
        if not table.nrows() or is_deliberate is False:
            return {}
        radians = unit_factor(table, "RECEPTOR_ANGLE", "rad")
        feeds = {}
        numbers, rows = np.unique(table.getcol("ANTENNA_ID"), return_index=True)
        for number, row in zip(numbers.tolist(), rows.tolist(), strict=True):
            letters = table.getcell("POLARIZATION_TYPE", row)
            angles = table.getcell("RECEPTOR_ANGLE", row) * radians
            feeds[number] = FeedAngles.of_feeds(dict(zip(letters, angles, strict=False)), bool(is_deliberate))
        return feeds


def _site(path: PathLike, telescope: str | None, orientation: str) -> Site:
    # Every file of LOFAR's states 45 degrees, which DP3 takes out with the stations' beam, and leaves stated.
    feeds: dict[int, FeedAngles | None] = {} if telescope == "LOFAR" else _or_else(lambda: _feeds(path), {})
    with open_table(path, "ANTENNA") as table:
        if not table.nrows():
            return Site(os.fspath(path))
        positions = _or_else(lambda: table.getcol("POSITION") * unit_factor(table, "POSITION", "m"), np.zeros(0))
        diameters = table.getcol("DISH_DIAMETER") * unit_factor(table, "DISH_DIAMETER", "m")
        mounts = texts(table, "MOUNT") if "MOUNT" in table.colnames() else [""] * table.nrows()
    hardware = {
        number: Antenna(
            diameter=diameter,
            mount=mount_named(mount, telescope),
            feeds=FeedAngles.of_orientation(orientation) or feeds.get(number),
        )
        for number, (diameter, mount) in enumerate(zip(diameters.tolist(), mounts, strict=True))
    }
    return Site.of_antennas(os.fspath(path), positions.reshape(-1, 3), hardware)


def beam_offset(path: PathLike) -> tuple[int, float]:
    """The first row's feed, and the angle from the dishes' axes to its beam; 0 if that is not stated."""

    def read() -> tuple[int, float]:
        with open_table(path) as table:
            feed = table.getcell("FEED1", 0)
        with open_table(path, "FEED") as table:
            rows = np.flatnonzero(table.getcol("FEED_ID") == feed) if table.nrows() else np.zeros(0, int)
            if not len(rows):
                return feed, 0.0
            offsets = table.getcell("BEAM_OFFSET", int(rows[0])) * unit_factor(table, "BEAM_OFFSET", "rad")
        return feed, float(np.linalg.norm(offsets.mean(axis=0)))

    return _or_else(read, (0, 0.0))


def _tracked(table: Any, row: int, site: Site) -> np.ndarray | None:
    """The ICRS vector in a row of POINTING. One that does not track is a slew, or pyuvdata's placeholder."""
    stated = table.getcell("DIRECTION", row).ravel() * unit_factor(table, "DIRECTION", "rad")
    if not (table.getcell("TRACKING", row) and stated.size == 2 and stated.any()):
        return None
    frame = frame_name(table, "DIRECTION", row)
    time = table.getcell("TIME", row)
    if frame in ("AZEL", "AZELGEO") and is_on_earth(site.position) and are_dates(np.array(time)):
        north, east, up = basis(*stated)[2]
        return np.array([east, north, up]) @ site.ground_axes(time)
    return basis(*stated)[2] if frame in ("J2000", "ICRS") else None


def _pointing_offsets(path: PathLike, site: Site) -> Iterator[float]:
    """From the field's pointing, in some rows of POINTING. A split file keeps rows for times that it no longer has."""
    pointings: dict[int, np.ndarray] = {}
    with open_table(path) as main, open_table(path, "POINTING") as table:
        for row in range(0, table.nrows(), table.nrows() // _POINTINGS_TRIED + 1):
            tracked = _tracked(table, row, site)
            time = table.getcell("TIME", row)
            own = bisect.bisect_left(range(main.nrows() - 1), time, key=partial(main.getcell, "TIME"))
            if tracked is None or abs(main.getcell("TIME", own) - time) > main.getcell("INTERVAL", own):
                continue
            number = main.getcell("FIELD_ID", own)
            if number not in pointings:
                field = read_field(path, number)
                pointings[number] = basis(*field.pointing or field.centre)[2]
            yield math.acos(np.clip(tracked @ pointings[number], -1, 1))


def _with_pointing_doubt(path: PathLike, site: Site) -> Site:
    """The site, with any reason to think that its beams are not at their fields' pointings."""
    _, offset = beam_offset(path)
    if offset > _FEED_SLACK:
        return replace(site, pointing_doubt=f"its FEED table puts the beam {format_angle(offset)} off the dishes' axes")
    offset = _or_else(lambda: float(np.median(list(_pointing_offsets(path, site)) or [0.0])), 0.0)
    if not offset > _POINTING_SLACK:
        return site
    return replace(site, pointing_doubt=f"its POINTING table puts the dishes {format_angle(offset)} away")


def read_site(path: PathLike, telescope: str | None, orientation: str) -> Site:
    """`orientation` is where an older pyuvdata says that x lies, or is empty."""
    return _with_pointing_doubt(path, _or_else(lambda: _site(path, telescope, orientation), Site(os.fspath(path))))
