"""What the header and AIPS's tables say of a UVFITS file's windows, sources and antennas."""

import math
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import basis, ra_dec
from rascil_hvox.datamodels.polarisation import names_of_codes
from rascil_hvox.datamodels.site import Site, is_on_earth, median_diameter
from rascil_hvox.io.visibilities.row_file import Field, SpectralWindow
from rascil_hvox.messages import warn

from .groups import Groups

_FK5_BEGINS = 1984.0  # By the FITS standard, an earlier equinox is one of FK4.


def _table(hdus: fits.HDUList, kind: str) -> Any:
    return next((hdu for hdu in hdus[1:] if hdu.name == f"AIPS {kind}" and len(hdu.data)), None)


def warn_of_flag_tables(hdus: fits.HDUList, name: str) -> None:
    if _table(hdus, "FG") is not None:
        warn(f"the flags in the table AIPS FG of {name} are not applied: if they matter, apply them with AIPS's SPLIT")


def read_windows(hdus: fits.HDUList, groups: Groups, setup: int) -> list[SpectralWindow]:
    """One for each IF, numbered from 0."""
    count = groups.length("IF")
    offsets = np.zeros(1)
    step = groups.card("CDELT", "FREQ", 1)
    widths = np.full(1, step)
    table = _table(hdus, "FQ")
    if table is not None:
        rows = [row for row in table.data if row["FRQSEL"] == setup] or table.data[:1]
        offsets, widths = (np.ravel(rows[0][name]).astype(float) for name in ("IF FREQ", "CH WIDTH"))
        if step < 0:  # casacore gives a lower sideband a positive width.
            sidebands = np.ravel(rows[0]["SIDEBAND"]) if "SIDEBAND" in table.columns.names else np.ones(len(widths))
            descends = (sidebands < 0) | (count == 1)
            widths[descends] = -abs(widths[descends])
        # The table's widths have single precision, so the header's is taken where they agree.
        widths[np.isclose(widths, step, rtol=1e-6, atol=0)] = step
    if len(offsets) != count:
        raise ValueError(f"it has {count} IFs, and no AIPS FQ table that gives their frequencies")
    codes = groups.card("CRVAL", "STOKES", 1) + groups.pixels("STOKES") * groups.card("CDELT", "STOKES", 1)
    correlations = names_of_codes(np.rint(codes).astype(int).tolist())
    pixels = groups.pixels("FREQ")
    reference = groups.card("CRVAL", "FREQ", 0)
    specsys = str(hdus[0].header.get("SPECSYS", "")).strip() or None
    windows = []
    for number, (offset, width) in enumerate(zip(offsets, widths, strict=True)):
        frequency = reference + offset + pixels * width
        band = Band(frequency=frequency, width=np.full(len(pixels), abs(width)), correlations=correlations)
        windows.append(SpectralWindow(number, band, stored=len(pixels), specsys=specsys))
    return windows


def _usable_field(name: str, ra: float, dec: float, equinox: float) -> Field:
    """`ra` and `dec` are in degrees. J2000 is taken for ICRS."""
    if not (math.isfinite(ra) and abs(dec) <= 90 + 1e-6):
        raise ValueError(f"its source {name!r} has an impossible position, RA {ra} and Dec {dec}")
    dec = min(max(dec, -90), 90)
    if equinox in (0, 2000):
        return Field(name, centre=(math.radians(ra) % math.tau, math.radians(dec)))
    if not 1800 < equinox < 2500:  # AIPS writes -1 for apparent coordinates. The bounds are arbitrary.
        raise ValueError(f"its source {name!r} has apparent coordinates (epoch {equinox:g}), which cannot be imaged")
    if equinox < _FK5_BEGINS:
        frame = {"frame": "fk4", "equinox": f"B{equinox}"}
    else:
        frame = {"frame": "fk5", "equinox": f"J{equinox}"}
    stated = SkyCoord(ra, dec, unit="deg", **frame)
    centre = ra_dec(stated)
    northward = SkyCoord(stated.directional_offset_by(0 * u.deg, 1 * u.arcmin).data, **frame)
    sin, cos, _ = basis(*centre) @ basis(*ra_dec(northward))[2]
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, math.hypot(sin, cos)]]) / math.hypot(sin, cos)
    return Field(name, centre, turn=turn)


def _field(name: str, ra: float, dec: float, equinox: float) -> Field:
    """A source that cannot be imaged is kept with its reason, so that the file's others still can be."""
    try:
        return _usable_field(name, ra, dec, equinox)
    except ValueError as error:
        return Field(name, centre=(0.0, 0.0), refusal=str(error))


def read_fields(hdus: fits.HDUList, groups: Groups) -> dict[int, Field]:
    """By their numbers. The one source of a file that has no SOURCE parameter is 0."""
    header = hdus[0].header
    frame = str(header.get("RADESYS", header.get("PHSFRAME", "FK5"))).strip().upper()
    if frame not in ("ICRS", "FK5", "FK4", ""):
        raise ValueError(f"its phase centre is in the frame {frame}; only ICRS, FK5 and FK4 can be imaged")
    table = _table(hdus, "SU")
    if table is not None and "SOURCE" in groups.names:
        if "FREQOFF" in table.columns.names and table.data["FREQOFF"].any():
            warn(f"a UVFITS source's frequency offset of {abs(table.data['FREQOFF']).max():.3g} Hz is ignored")
        return {
            int(row["ID. NO."]): _field(
                str(row["SOURCE"]).strip(), row["RAEPO"], row["DECEPO"], 2000 if frame == "ICRS" else row["EPOCH"]
            )
            for row in table.data
        }
    axes = {name.split("-")[0]: name for name in groups.axis}
    if not {"RA", "DEC"} <= axes.keys():
        raise ValueError("it has no RA and DEC axes, and no table of sources, to give its phase centre")
    ra, dec = (groups.card("CRVAL", axes[name], math.nan) for name in ("RA", "DEC"))
    stated = header.get("EQUINOX", header.get("EPOCH", 1950 if frame == "FK4" else 2000))
    equinox = 2000 if frame == "ICRS" else float(str(stated).strip().lstrip("JB"))
    return {0: _field(str(header.get("OBJECT", "")).strip(), ra, dec, equinox)}


class Antennas(NamedTuple):
    site: Site
    names: dict[int, str]
    clock_ahead: float  # seconds by which the file's times are ahead of UTC


def read_antennas(hdus: fits.HDUList, name: str) -> Antennas:
    stated = str(hdus[0].header.get("XORIENT", "")).strip().lower()
    x_is_east = stated[0] == "e" if stated else None
    table = _table(hdus, "AN")
    if table is None:
        return Antennas(Site(name, x_is_east=x_is_east), names={}, clock_ahead=0.0)
    header = table.header
    mirror = [1, -1, 1] if str(header.get("XYZHAND", "")).strip() == "LEFT" else 1
    centre = np.array([header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"]) * mirror
    positions = np.array(table.data["STABXYZ"], float) * mirror
    if centre.any():  # They are then offsets, on axes that are turned to the array's meridian.
        cos, sin = centre[:2] / (math.hypot(*centre[:2]) or 1)
        positions = centre + positions @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    elif is_on_earth(positions).any():
        centre = positions[is_on_earth(positions)].mean(axis=0)
    numbers = table.data["NOSTA"].tolist()
    has_subarrays = sum(hdu.name == "AIPS AN" for hdu in hdus) > 1  # Their numbers then name different antennas.
    diameter = None
    if "DIAMETER" in table.columns.names:
        diameter = median_diameter(np.array(table.data["DIAMETER"], float))
    site = Site(
        name,
        position=centre,
        antennas={} if has_subarrays else dict(zip(numbers, positions, strict=True)),
        dish_diameter=diameter,
        x_is_east=x_is_east,
    )
    clock = str(header.get("TIMSYS", header.get("TIMESYS", "UTC"))).strip()
    return Antennas(
        site,
        names=dict(zip(numbers, (str(each).strip() for each in table.data["ANNAME"]), strict=True)),
        clock_ahead=float(header.get("IATUTC", 0)) if clock in ("IAT", "TAI") else 0.0,
    )
