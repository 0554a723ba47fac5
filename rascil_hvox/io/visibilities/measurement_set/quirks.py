"""What telescopes and their software record in a MeasurementSet that changes the meaning of its data."""

from collections.abc import Iterable
from typing import NamedTuple

from rascil_hvox.angles import format_angle
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.messages import warn

from .antennas import beam_offset
from .opening import has_subtable, open_table, text_in


def telescope_name(path: PathLike) -> str | None:
    if not has_subtable(path, "OBSERVATION"):
        return None
    with open_table(path, "OBSERVATION") as table:
        return (text_in(table, "TELESCOPE_NAME", 0).strip() or None) if table.nrows() else None


def refuse_shifted_centre(path: PathLike) -> None:
    with open_table(path, "FIELD") as table:
        shifts = [table.getkeyword(name) for name in table.keywordnames() if name in ("WSCLEAN_DL", "WSCLEAN_DM")]
    if any(shifts):
        raise ValueError(
            f"{path} was shifted off its phase centre by chgcentre -shiftback (keywords WSCLEAN_DL and WSCLEAN_DM of "
            "FIELD): run chgcentre again without that option"
        )


class PyuvdataKeywords(NamedTuple):
    is_writer: bool  # The weights are then its nsamples.
    hands: str  # whether Stokes I is the "avg" or the "sum" of the parallel hands
    orientation: str  # of the x dipoles, in its older releases; or empty
    is_conjugated: bool  # whether the data keep its conjugation, and not that of a MeasurementSet


def _has_pyuvdatas_history(path: PathLike) -> bool:
    if not has_subtable(path, "HISTORY"):
        return False
    try:
        with open_table(path, "HISTORY") as table:
            return bool(table.nrows()) and "pyuvdata" in table.getcol("APPLICATION")
    except (OSError, ValueError):  # A damaged history is no reason to refuse the data.
        return False


def pyuvdata_keywords(path: PathLike) -> PyuvdataKeywords:
    with open_table(path) as table:
        names = {name for name in table.keywordnames() if name.startswith("pyuvdata_")}
        stated = {name: table.getkeyword(name) for name in names - {"pyuvdata_extra"}}
    hands = stated.get("pyuvdata_polconv", "avg")
    if hands not in ("avg", "sum"):
        raise ValueError(f"{path} has the keyword pyuvdata_polconv = {hands!r}, which must be 'avg' or 'sum'")
    # Its older releases never flipped the conjugation, and did not say so. Only the history tells of them.
    is_older = "pyuvdata_flip_conj" not in stated and _has_pyuvdatas_history(path)
    return PyuvdataKeywords(
        is_writer=bool(names) or is_older,
        hands=hands,
        orientation=str(stated.get("pyuvdata_xorient", "")),
        is_conjugated=is_older or not stated.get("pyuvdata_flip_conj", True),
    )


def warn_of_beam_offset(path: PathLike, telescope: str | None) -> None:
    """ASKAP phases each beam to its own centre, but FIELD gives that of the footprint. A mended file looks the same."""
    if "ASKAP" not in (telescope or "").upper():
        return
    feed, offset = beam_offset(path)
    if offset:
        warn(
            f"{path} is from ASKAP, and its FEED table puts beam {feed} {format_angle(offset)} from the "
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
