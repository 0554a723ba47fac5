"""What telescopes and their software record in a MeasurementSet that changes the meaning of its data."""

import os
from collections.abc import Iterable

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.site import Site, median_diameter
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.messages import warn

from .opening import has_subtable, open_table
from .tables import unit_factor


def telescope_name(path: PathLike) -> str | None:
    if not has_subtable(path, "OBSERVATION"):
        return None
    with open_table(path, "OBSERVATION") as table:
        return (table.getcell("TELESCOPE_NAME", 0).strip() or None) if table.nrows() else None


def refuse_shifted_centre(path: PathLike) -> None:
    with open_table(path, "FIELD") as table:
        keywords = table.getkeywords()
    if keywords.get("WSCLEAN_DL") or keywords.get("WSCLEAN_DM"):
        raise ValueError(
            f"{path} was shifted off its phase centre by chgcentre -shiftback (keywords WSCLEAN_DL and WSCLEAN_DM of "
            "FIELD): run chgcentre again without that option"
        )


def hands_factor(path: PathLike) -> float:
    """What brings the file's correlations to the convention I = (XX + YY) / 2."""
    with open_table(path) as table:
        convention = table.getkeyword("pyuvdata_polconv") if "pyuvdata_polconv" in table.keywordnames() else "avg"
    if convention not in ("avg", "sum"):
        raise ValueError(f"{path} has the keyword pyuvdata_polconv = {convention!r}, which must be 'avg' or 'sum'")
    return 2.0 if convention == "sum" else 1.0


def warn_of_beam_offset(path: PathLike) -> None:
    """ASKAP phases each beam to its own centre, but FIELD gives that of the footprint. A mended file looks the same."""
    if "ASKAP" not in (telescope_name(path) or "").upper() or not has_subtable(path, "FEED"):
        return
    with open_table(path) as table:
        feed = table.getcell("FEED1", 0)
    with open_table(path, "FEED") as table:
        if not table.nrows():
            return
        rows = np.flatnonzero(table.getcol("FEED_ID") == feed)
        if not len(rows):
            return
        offset = table.getcell("BEAM_OFFSET", int(rows[0]))[0] * unit_factor(table, "BEAM_OFFSET", "rad")
    if offset.any():
        warn(
            f"{path} is from ASKAP, and its FEED table puts beam {feed} {format_angle(np.hypot(*offset))} from the "
            "centre in FIELD. Positions are wrong by that much unless FIELD has been corrected, as FixMS does"
        )


def warn_of_virtual_models(path: PathLike, fields: Iterable[int]) -> None:
    with open_table(path) as table:
        keywords = list(table.keywordnames())
    if has_subtable(path, "SOURCE"):
        with open_table(path, "SOURCE") as table:
            keywords += table.keywordnames()
    hidden = [str(field) for field in fields if f"definedmodel_field_{field}" in keywords]
    if hidden:
        warn(
            f"{path} has a virtual model for field {', '.join(hidden)}, which CASA will use in place of MODEL_DATA: "
            "remove it with CASA's delmod(vis, otf=True, scr=False)"
        )


def dish_diameter(path: PathLike) -> float | None:
    """The median, in metres."""
    with open_table(path, "ANTENNA") as table:
        if not table.nrows():
            return None
        diameters = table.getcol("DISH_DIAMETER") * unit_factor(table, "DISH_DIAMETER", "m")
    return median_diameter(diameters)


def read_site(path: PathLike) -> Site:
    """A faulty ANTENNA table is no obstacle until a beam needs it."""
    try:
        with open_table(path, "ANTENNA") as table:
            positions = table.getcol("POSITION") * unit_factor(table, "POSITION", "m")
        return Site.of_antennas(os.fspath(path), positions.reshape(-1, 3), dish_diameter(path))
    except (ValueError, OSError):
        return Site(os.fspath(path))
