"""What the header and AIPS's tables say of a UVFITS file's windows, sources and antennas."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from rascil_hvox.datamodels.antenna import FIXED, NO_MOUNT, PHASED, Antenna, FeedAngles, mount_named
from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.polarisation import names_of_codes
from rascil_hvox.datamodels.site import Site, is_on_earth
from rascil_hvox.io.text import text_of
from rascil_hvox.io.visibilities.row_file import Field, SpectralWindow
from rascil_hvox.io.visibilities.sky_frames import field_at
from rascil_hvox.io.visibilities.time_scales import clock_ahead
from rascil_hvox.messages import warn

from .groups import Groups

_FK5_BEGINS = 1984.0  # By the FITS standard, an earlier equinox is one of FK4.
_PLANETARY_MOTION = 1 / 3600  # Degrees a day. Arbitrary: the nearest stars move a thirtieth as fast.
_CARD = 80  # Bytes.
# By MNTSTA. Only pyuvdata, which then writes HASMNT, has a code for a fixed antenna.
_MOUNTS = dict(enumerate(("alt-az", "equatorial", "orbiting", "x-y", "alt-az+nasmyth-r", "alt-az+nasmyth-l", PHASED)))
_PYUVDATA_MOUNTS = _MOUNTS | {7: FIXED}


def _tables(hdus: fits.HDUList, kind: str) -> list[Any]:
    return [hdu for hdu in hdus[1:] if hdu.name == f"AIPS {kind}" and hdu.data is not None and len(hdu.data)]


def _table(hdus: fits.HDUList, kind: str) -> Any:
    return next(iter(_tables(hdus, kind)), None)


def _texts(table: Any, column: str) -> list[str]:
    """From the stored bytes, since astropy decodes only ASCII."""
    return [text_of(value).strip() for value in table.data.view(np.ndarray)[column].tolist()]


def _numbers(table: Any, column: str) -> np.ndarray:
    """(row, 1 or more); zeros if there is no such column."""
    values = np.array(table.data[column], float) if column in table.columns.names else np.zeros(0)
    return values.reshape(len(table.data), -1) if values.size else np.zeros((len(table.data), 1))


def header_text(hdus: fits.HDUList, key: str, path: str) -> str:
    """A name in the primary header. astropy puts "?" for each byte that is not ASCII, so such a card is read again."""
    value = str(hdus[0].header.get(key, "")).strip()
    if "?" not in value:
        return value
    with open(path, "rb") as file:
        cards = [file.read(_CARD) for _ in range(hdus.fileinfo(0)["datLoc"] // _CARD)]
    found = (re.match(key.encode() + rb" *= *'((?:[^']|'')*)'", card) for card in cards)
    return next((text_of(match[1]).replace("''", "'").strip() for match in found if match), value)


def is_by_pyuvdata(hdus: fits.HDUList) -> bool:
    """By the cards in which it gives the telescope's place: some programs replace its line in the history."""
    return all(key in hdus[0].header for key in ("LAT", "LON", "ALT"))


def warn_of_tables(hdus: fits.HDUList, name: str) -> None:
    """Of those that are lost, and of those that would change the data and are not applied."""
    last = hdus.fileinfo(len(hdus) - 1)
    with open(name, "rb") as file:
        file.seek(last["datLoc"] + last["datSpan"])
        if file.read(1) == b"X":  # as XTENSION begins
            warn(f"{name} is cut short or damaged among its tables, so some are lost: copy it again")
    if _tables(hdus, "FG"):
        warn(f"the flags in the table AIPS FG of {name} are not applied: if they matter, apply them with AIPS's SPLIT")
    # Every file of several sources has a first CL table, which changes nothing.
    if _tables(hdus, "SU") and (_tables(hdus, "CL")[1:] or _tables(hdus, "SN") or _tables(hdus, "BP")):
        warn(f"the calibration in the tables AIPS CL, SN or BP of {name} is not applied: apply it with AIPS's SPLIT")
    if len({table.header.get("FREQ") for table in _tables(hdus, "AN")}) > 1:
        warn(
            f"the subarrays of {name} have different frequencies (FREQ in the tables AIPS AN), and the header's serves "
            "for all: split it into a file for each"
        )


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


def _field(name: str, ra: float, dec: float, frame: str, equinox: float) -> Field:
    """`ra` and `dec` are in degrees. Unless the frame is ICRS, the equinox tells it."""
    equinox = 2000 if frame == "ICRS" else equinox or 2000
    if not 1800 < equinox < 2500:  # AIPS writes -1 for apparent coordinates. The bounds are arbitrary.
        return Field.refused(name, f"has apparent coordinates (epoch {equinox:g}), which cannot be imaged")
    known = "icrs" if frame == "ICRS" else "fk4" if equinox < _FK5_BEGINS else "fk5"
    return field_at(name, math.radians(ra), math.radians(dec), known, equinox)


def _pointed(field: Field, ra: float, dec: float, *, frame: str, equinox: float) -> Field:
    """With the pointing that is stated apart from its phase centre. Writers that know none leave zeros."""
    pointing = _field(field.name, ra, dec, frame, equinox)
    is_stated = (ra or dec) and not pointing.refusal and pointing.centre != field.centre
    return field._replace(pointing=pointing.centre) if is_stated else field


def _listed_fields(table: Any, frame: str) -> dict[int, Field]:
    pointings = np.column_stack([_numbers(table, "RAOBS")[:, 0], _numbers(table, "DECOBS")[:, 0]])
    offsets = abs(_numbers(table, "FREQOFF")).max(axis=1)
    motions = np.hypot(_numbers(table, "PMRA")[:, 0], _numbers(table, "PMDEC")[:, 0])
    fields = {}
    for row, name in enumerate(_texts(table, "SOURCE")):
        number, ra, dec, equinox = (table.data[key][row].item() for key in ("ID. NO.", "RAEPO", "DECEPO", "EPOCH"))
        field = _field(name, ra, dec, frame, equinox)
        field = _pointed(field, *pointings[row].tolist(), frame=frame, equinox=equinox)
        if motions[row] > _PLANETARY_MOTION:
            field = field._replace(doubt="moves (PMRA, PMDEC): the image follows it, and its coordinates are nominal")
        if offsets[row]:
            doubt = f"has a frequency offset of {offsets[row]:.3g} Hz, which is ignored: apply it with AIPS's SPLIT"
            field = field._replace(doubt=doubt)
        fields[number] = field
    return fields


def read_fields(hdus: fits.HDUList, groups: Groups, path: str) -> dict[int, Field]:
    """By their numbers. The one source that the header describes is 0."""
    header = hdus[0].header
    frame = str(header.get("RADESYS", header.get("PHSFRAME", "FK5"))).strip().upper()
    if frame not in ("ICRS", "FK5", "FK4", ""):
        raise ValueError(f"its phase centre is in the frame {frame}; only ICRS, FK5 and FK4 can be imaged")
    table = _table(hdus, "SU")
    if table is not None and "SOURCE" in groups.names:
        return _listed_fields(table, frame)
    axes = {name.split("-")[0]: name for name in groups.axis}
    if not {"RA", "DEC"} <= axes.keys():
        raise ValueError("it has no RA and DEC axes, and no table of sources, to give its phase centre")
    ra, dec = (groups.card("CRVAL", axes[name], math.nan) for name in ("RA", "DEC"))
    stated = header.get("EQUINOX", header.get("EPOCH", 1950 if frame == "FK4" else 2000))
    equinox = 2000 if frame == "ICRS" else float(str(stated).strip().lstrip("JB"))
    field = _field(header_text(hdus, "OBJECT", path), ra, dec, frame, equinox)
    if not (ra or dec) and table is not None and len(table.data) == 1:
        return {0: next(iter(_listed_fields(table, frame).values()))}
    if not (ra or dec) and "SOURCE" in groups.names:
        field = field._replace(doubt="is put at RA 0, Dec 0, since the table AIPS SU is missing: copy the file again")
    pointing = (header.get(key) for key in ("OBSRA", "OBSDEC"))
    ra, dec = (value if isinstance(value, int | float) else math.nan for value in pointing)
    return {0: _pointed(field, ra, dec, frame=frame, equinox=equinox)}


def _hardware(table: Any, is_pyuvdatas: bool, oriented: FeedAngles | None, telescope: str) -> dict[int, Antenna]:
    """pyuvdata says whether it knew the mounts and the feeds. Before it did, it wrote placeholders."""
    has_mounts = table.header.get("HASMNT", not is_pyuvdatas) and "MNTSTA" in table.columns.names
    has_feeds = table.header.get("HASFEED", not is_pyuvdatas) and {"POLTYA", "POLTYB"} <= set(table.columns.names)
    mount_names = _PYUVDATA_MOUNTS if "HASMNT" in table.header else _MOUNTS
    codes = _numbers(table, "MNTSTA")[:, 0].astype(int).tolist()
    mounts = [mount_named(mount_names.get(code, ""), telescope) if has_mounts else NO_MOUNT for code in codes]
    feeds = [oriented] * len(codes)
    if has_feeds and not oriented:
        letters = zip(_texts(table, "POLTYA"), _texts(table, "POLTYB"), strict=True)
        angles = np.radians([_numbers(table, "POLAA")[:, 0], _numbers(table, "POLAB")[:, 0]]).T
        feeds = [
            FeedAngles.of_feeds(dict(zip(*pair, strict=True)), is_deliberate="HASFEED" in table.header)
            for pair in zip(letters, angles, strict=True)
        ]
    antennas = map(Antenna, _numbers(table, "DIAMETER")[:, 0].tolist(), mounts, feeds)
    return dict(zip(table.data["NOSTA"].tolist(), antennas, strict=True))


class Antennas(NamedTuple):
    site: Site
    names: dict[int, str]


def read_antennas(hdus: fits.HDUList, name: str, telescope: str) -> Antennas:
    oriented = FeedAngles.of_orientation(str(hdus[0].header.get("XORIENT", "")))
    table = _table(hdus, "AN")
    if table is None:
        return Antennas(Site(name, hardware={0: Antenna(feeds=oriented)}), names={})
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
    site = Site(
        name,
        position=centre,
        antennas={} if has_subarrays else dict(zip(numbers, positions, strict=True)),
        hardware=_hardware(table, is_by_pyuvdata(hdus), oriented, telescope),
    )
    return Antennas(site, names=dict(zip(numbers, _texts(table, "ANNAME"), strict=True)))


def read_clock(hdus: fits.HDUList, time: float, name: str) -> float:
    """The seconds by which the file's times, of which this is one, are ahead of UTC."""
    table = _table(hdus, "AN")
    header = {} if table is None else table.header
    scale = str(header.get("TIMSYS", header.get("TIMESYS", hdus[0].header.get("TIMESYS", "")))).strip()
    if scale in ("IAT", "TAI") and header.get("IATUTC"):
        return float(header["IATUTC"])
    return clock_ahead(scale, time, name)
