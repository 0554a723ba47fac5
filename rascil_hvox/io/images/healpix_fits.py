"""HEALPix FITS files: ours, and those of other software."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from astropy.io import fits

from rascil_hvox.datamodels.attributes import with_beams
from rascil_hvox.datamodels.healpix import (
    Scheme,
    check_scheme,
    checked_pixels,
    make_healpix_image,
    scheme_of,
)
from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.units import standard_unit
from rascil_hvox.deferred import xr
from rascil_hvox.io.atomic import PathLike, replacing

from .fits_common import UnstatedFrameError, exact_card, naming_faults, open_fits, write_units
from .hdus import Hdu, TableColumn, empty_primary_hdu, table_hdu, write_fits
from .plane_cards import MOST_PLANES, Described, read_own_planes, read_standard_beams, write_planes
from .text_cards import read_provenance, write_provenance

if TYPE_CHECKING:
    from rascil_hvox.datamodels.image_classes import HealpixImage

UNSEEN = -1.6375e30  # HEALPix's mark for a pixel with no value.
_BLANK_TOLERANCE = 1e-5  # Relative, as in healpy: the mark may have passed through float32.
_FRAMES = {  # The spellings of COORDSYS. We write the first.
    "icrs": ("C", "Q", "CEL", "CELESTIAL", "EQU", "EQ", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "galactic": ("G", "GAL", "GALACTIC"),
}
_INDEX_COLUMNS = ("PIXEL", "PIX")


def _column_names(planes: Planes) -> list[str]:
    if len(planes.frequency) == 1:
        return list(planes.polarisation)
    return [f"{planes.polarisation[pol]}_{channel + 1}" for channel, pol in np.ndindex(planes.shape)]


def _column(name: str, plane: np.ndarray, unit: str | None) -> TableColumn:
    return TableColumn(name, "E" if plane.dtype == np.float32 else "D", plane, unit, blank=UNSEEN)


def _map_table(columns: list[TableColumn], scheme: Scheme) -> Hdu:
    nside, order, frame, indices = scheme
    whole = len(indices) == 12 * nside**2 and bool((indices[1:] > indices[:-1]).all())
    index = [] if whole else [TableColumn("PIXEL", "K", indices)]
    table = table_hdu("SKYMAP", [*index, *columns])
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING=order.upper(),
        NSIDE=nside,
        COORDSYS=_FRAMES[frame][0],
        BAD_DATA=UNSEEN,
        INDXSCHM="IMPLICIT" if whole else "EXPLICIT",
        OBJECT="FULLSKY" if whole else "PARTIAL",
    )
    table.header.update({"FIRSTPIX": 0, "LASTPIX": len(indices) - 1} if whole else {"OBS_NPIX": len(indices)})
    return table


def healpix_hdus(image: PlainImage) -> list[Hdu]:
    """Planes for which one table has no room go on in further ones, each of which healpy can read."""
    scheme = image.layout
    assert isinstance(scheme, Scheme)
    planes = image.planes
    attrs = image.attrs
    named = zip(_column_names(planes), np.ndindex(planes.shape), strict=True)
    columns = [_column(name, image.pixels[plane], attrs.get("unit")) for name, plane in named]
    maps = [_map_table(columns[at : at + MOST_PLANES], scheme) for at in range(0, len(columns), MOST_PLANES)]
    for number, table in enumerate(maps[1:], 2):
        table.header["EXTVER"] = number
    header = maps[0].header
    for name in "ra", "dec":
        if name in attrs:
            header.append(exact_card(f"CEN{name.upper()}", attrs[name], "[rad] centre of the field, ICRS"))
    write_units(header, attrs)
    write_provenance(header, attrs | {"object": None})  # In a HEALPix table, OBJECT says whether it is the whole sky.
    tables = write_planes(header, Described(planes, image.beams), version=1 if len(maps) == 1 else 2)
    primary = empty_primary_hdu()
    write_provenance(primary.header, attrs)
    if attrs.get("radesys") == "FK5":
        primary.header.update(RADESYS="FK5", EQUINOX=2000.0)
    return [primary, *maps, *tables]


def write_healpix_image(image: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a FITS file that healpy reads, with a column per plane.

    Parameters
    ----------
    image : HealpixImage
        With `pixels` as (frequency, polarisation, pixel). NaN is written as UNSEEN.
    path : str or Path
        The file appears whole or not at all, and is gzipped if its name ends in .gz.
    overwrite : bool
        Replace a file that exists.
    """
    scheme_of(image)  # Refuses any other image.
    hdus = healpix_hdus(PlainImage.of(image))
    with replacing([path], overwrite) as (draft,):
        write_fits(hdus, draft)


def find_healpix_table(hdus: fits.HDUList) -> Any:
    tables = (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU))
    return next((hdu for hdu in tables if {"NSIDE", "ORDERING", "PIXTYPE"} & set(hdu.header)), None)


def _frame(header: fits.Header, given: str | None) -> str:
    stated = str(header.get("COORDSYS", "")).strip().upper()
    found = next((frame for frame, spellings in _FRAMES.items() if stated in spellings), None)
    if stated in ("", "UNKNOWN"):
        if given is None:
            raise UnstatedFrameError('its sky frame is not stated (no COORDSYS): pass frame= with "icrs" or "galactic"')
        return given
    if found is None:
        meaning = " (ecliptic)" if stated.startswith("E") else ""
        raise ValueError(f"its sky frame is COORDSYS={stated}{meaning}; only ICRS and galactic maps are read")
    if given not in (None, found):
        raise ValueError(f"its sky frame is {found}, not {given}")
    return found


def _stokes(name: str) -> str | None:
    """The Stokes parameter that a column's name stands for, if any. In maps of the CMB, T stands for I."""
    match = re.fullmatch(r"(?:STOKES_?)?([TIQUV])(?:[-_ ]?(?:STOKES|POLARI[SZ]ATION))?|(T)EMPERATURE", name.upper())
    return (match[1] or match[2]).replace("T", "I") if match else None


def _foreign_planes(names: list[str]) -> Planes:
    """Columns named for Stokes parameters are polarisations; any others are planes of unknown frequency."""
    stokes = [_stokes(name) or "" for name in names]
    if all(stokes) and len(set(stokes)) == len(stokes):
        return Planes(np.array([np.nan]), tuple(stokes))
    return Planes(np.full(len(names), np.nan), ("I",))


def _values(table: Any, name: str) -> np.ndarray:
    """A column as floats, with NaN for its blanks."""
    column = np.asarray(table.data[name]).reshape(-1)
    if column.dtype.kind not in "fiub":
        raise ValueError(f"its column {name} does not hold real numbers")
    values: np.ndarray = column.astype(np.float32 if column.dtype.str[1:] == "f4" else np.float64)
    tolerance = _BLANK_TOLERANCE if column.dtype.kind == "f" else 0
    for blank in UNSEEN, table.header.get("BAD_DATA"):
        if isinstance(blank, int | float):
            values[abs(values - blank) <= tolerance * abs(blank)] = np.nan
    null = table.columns[name].null
    if isinstance(null, int):  # It marks a stored integer, before TSCAL and TZERO.
        values[np.asarray(table.data.view(np.ndarray)[name]).reshape(-1) == null] = np.nan
    return values


def _indices(table: Any, nside: int, index_column: str | None, count: int) -> np.ndarray:
    if index_column:
        indices = np.asarray(table.data[index_column]).reshape(-1)
        whole_numbers = indices.dtype.kind == "f" and (indices == np.rint(indices)).all()
        return checked_pixels(indices.astype(np.int64) if whole_numbers else indices, nside)
    first = table.header.get("FIRSTPIX", 0)
    last = table.header.get("LASTPIX", 12 * nside**2 - 1)
    if count == 12 * nside**2:
        return np.arange(count)
    if count != last + 1 - first:
        raise ValueError(f"it holds {count} values and no PIXEL column, but nside {nside} has {12 * nside**2} pixels")
    return checked_pixels(np.arange(first, last + 1), nside)


def _chosen(names: list[str], columns: Sequence[str | int] | str | int | None) -> list[str]:
    if columns is None:
        return names
    known = {name.upper(): name for name in names} | {str(k): name for k, name in enumerate(names)}
    chosen = []
    for column in [columns] if isinstance(columns, str | int) else columns:
        if str(column).upper() not in known:
            raise ValueError(f"it has no column {column!r}; its columns are {', '.join(names)}")
        chosen.append(known[str(column).upper()])
    return chosen


def _own_planes(own: Described, available: list[str], chosen: list[str]) -> Described | None:
    """The planes that some columns of a file of ours hold; None if other software has made them something else."""
    written = _column_names(own.planes)
    if not set(available) <= set(written):
        if len(available) != len(written):
            return None
        written = available  # They have only been renamed.
    place_of = dict(zip(written, np.ndindex(own.planes.shape), strict=True))
    places = [place_of[name] for name in chosen]
    channels, pols = (list(dict.fromkeys(numbers)) for numbers in zip(*places, strict=True))
    if places != [(channel, pol) for channel in channels for pol in pols]:
        raise ValueError(f"the columns {', '.join(chosen)} are not the same polarisations of each frequency in turn")
    return own.take(np.array(channels), tuple(own.planes.polarisation[pol] for pol in pols))


def _attrs(hdus: fits.HDUList, header: fits.Header, frame: str) -> dict[str, Any]:
    """The image's attributes, except its unit."""
    ours = "HVOXFMT" in header
    attrs: dict[str, Any] = {name: text for name, text in read_provenance(header).items() if name != "object"}
    attrs |= read_provenance(hdus[0].header)
    if hdus[0].header.get("RADESYS") == "FK5":
        attrs["radesys"] = "FK5"
    attrs |= {name: header[f"CEN{name}"] for name in ("ra", "dec") if ours and f"CEN{name}" in header}
    convention = str(header.get("POLCCONV", "unknown")).strip()
    if not ours and frame != "icrs":  # Other software refers Q and U of a galactic map to galactic north.
        convention += ", galactic north"
    return attrs | {"polarisation_convention": convention}


def _order_and_index_column(table: Any) -> tuple[str, str | None]:
    """The order, "ring" or "nested", and the name of the column that lists the pixels, if there is one."""
    names = list(table.columns.names)
    ordering = str(table.header.get("ORDERING", "")).strip().upper()
    indexing = str(table.header.get("INDXSCHM", "")).strip().upper()
    if ordering == "NUNIQ" or "UNIQ" in map(str.upper, names):
        raise ValueError("it is a multi-order (NUNIQ) map, which is not supported: rasterise it to one nside first")
    if indexing not in ("", "IMPLICIT", "EXPLICIT"):
        raise ValueError(f"its index scheme INDXSCHM={indexing} is not supported")
    if ordering not in ("RING", "NEST", "NESTED"):
        raise ValueError(f"its ORDERING must be RING or NESTED, not {ordering or 'missing'}")
    index_column = next((name for name in names if name.upper() in _INDEX_COLUMNS), None)
    if index_column is None and indexing == "EXPLICIT":
        index_column = names[0]
    return "ring" if ordering == "RING" else "nested", index_column


def read_healpix_table(
    hdus: fits.HDUList, table: Any, frame: str | None, columns: Sequence[str | int] | str | int | None
) -> HealpixImage:
    header = table.header
    order, index_column = _order_and_index_column(table)
    tables = [hdu for hdu in hdus if hdu.name == "SKYMAP"] if header.get("HVOXFMT") == 2 else [table]
    table_of = {name: each for each in tables or [table] for name in each.columns.names if name != index_column}
    available = list(table_of)
    chosen = _chosen(available, columns)
    if not chosen:
        raise ValueError("it has no column of values")
    frame = _frame(header, frame)
    values = np.stack([_values(table_of[name], name) for name in chosen])
    nside = header.get("NSIDE") or 0
    if not nside and not index_column:  # It can then only be the whole sphere.
        nside = math.isqrt(values.shape[1] // 12)
    check_scheme(nside, order, frame)
    indices = _indices(table, nside, index_column, values.shape[1])
    if len(indices) != values.shape[1]:
        raise ValueError(f"it lists {len(indices)} pixels for {values.shape[1]} values")

    own = read_own_planes(header, hdus)
    described = own and _own_planes(own, available, chosen)
    if described is None:
        foreign = _foreign_planes(chosen)
        described = Described(foreign, read_standard_beams(header, hdus, len(foreign.frequency)))
    planes, beams = described
    units = {standard_unit(table_of[name].columns[name].unit or header.get("BUNIT")) for name in chosen}
    attrs = _attrs(hdus, header, frame) | {"unit": units.pop() if len(units) == 1 else "mixed"}
    pixels = values.reshape(*planes.shape, -1)
    image = make_healpix_image(pixels, indices, planes, nside=nside, order=order, frame=frame, **attrs)
    return cast("HealpixImage", with_beams(image, beams))


def read_healpix_image(
    path: PathLike, *, frame: str | None = None, columns: Sequence[str | int] | str | int | None = None
) -> HealpixImage:
    """Read a HEALPix FITS file, ours or another program's. UNSEEN pixels become NaN.

    Parameters
    ----------
    path : str or Path
        The FITS file, which may be gzipped.
    frame : {"icrs", "galactic"}, optional
        The sky frame of a HEALPix file that does not state one. It must agree with a frame that is stated.
    columns : str, int or a list of them, optional
        The HEALPix columns to read, by name or by number (from 0, not counting the pixel index). By default, all.

    Returns
    -------
    HealpixImage
        With `pixels` as (frequency, polarisation, pixel), in the file's unit.
    """
    with open_fits(path) as hdus, naming_faults(path):
        table = find_healpix_table(hdus)
        if table is None:
            raise ValueError("it holds no HEALPix table")
        return read_healpix_table(hdus, table, frame=frame, columns=columns)
