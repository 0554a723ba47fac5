"""The frequency, width and restoring beam of each plane: in our own cards or table, and in CASA's BEAMS table."""

from typing import NamedTuple

import numpy as np
from astropy.io import fits

from rascil_hvox.datamodels.attributes import FORM_KEYS, SHAPE_KEYS, Beams
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.units import conversion

from .fits_common import exact_card
from .hdus import Hdu, TableColumn, table_hdu

MOST_PLANES = 998  # Of format version 1. A FITS table has at most 999 columns, and a keyword 8 characters.
_COMMENTS = {
    "FREQ": "[Hz] centre of a plane",
    "BAND": "[Hz] its width",
    **{key.upper(): "[deg] in this plane" for key in SHAPE_KEYS},
    **{key.upper(): "its Q, on the ICRS axes" for key in FORM_KEYS},
}
_BEAM_UNITS = {"BMAJ": "arcsec", "BMIN": "arcsec", "BPA": "deg"}


class Described(NamedTuple):
    """An image's planes, and their restoring beams."""

    planes: Planes
    beams: Beams | None

    def take(self, channels: np.ndarray, polarisation: tuple[str, ...]) -> "Described":
        bandwidth = None if self.planes.bandwidth is None else self.planes.bandwidth[channels]
        planes = Planes(self.planes.frequency[channels], polarisation, bandwidth)
        return Described(planes, None if self.beams is None else self.beams.take(channels))


def _beams_table(beams: Beams, polarisations: int) -> Hdu:
    """As CASA writes it, and radio-beam and spectral-cube read it."""
    pol, channel = np.indices((polarisations, len(beams.shapes))).reshape(2, -1)
    columns = [
        TableColumn(name, "E", beams.shapes[channel, k] * (3600 if unit == "arcsec" else 1), unit)
        for k, (name, unit) in enumerate(_BEAM_UNITS.items())
    ]
    columns += [TableColumn("CHAN", "J", channel), TableColumn("POL", "J", pol)]
    table = table_hdu("BEAMS", columns)
    table.header.update(NCHAN=len(beams.shapes), NPOL=polarisations)
    return table


def write_planes(header: fits.Header, described: Described, version: int) -> list[Hdu]:
    """Add the cards. Returns the tables that must follow the pixels."""
    planes, beams = described
    header["HVOXFMT"] = version, "rascil_hvox format version"
    header["POLNAMES"] = " ".join(planes.polarisation), "polarisation planes"
    header["NCHAN"] = len(planes.frequency), "frequency planes"
    columns = {"FREQ": planes.frequency}
    if planes.bandwidth is not None:
        columns["BAND"] = planes.bandwidth
    tables = []
    if beams is not None:
        for key, value in zip(SHAPE_KEYS, beams.shapes[0], strict=True):
            header.append(exact_card(key.upper(), value, "[deg] restoring beam at the centre"))
        if np.ptp(beams.shapes, axis=0).any():
            header["CASAMBM"] = True, "each plane's beam is in the table BEAMS"
            tables.append(_beams_table(beams, len(planes.polarisation)))
        if beams.forms is not None:
            header["BEAMVARY"] = "GAUSS3D", "exp(-d.Q.d/2), d = difference of unit vectors"
            columns |= {key.upper(): values for key, values in beams.columns().items()}
    if version > 1:
        listed = [TableColumn(name, "D", values) for name, values in columns.items()]
        return [*tables, table_hdu("PLANES", listed)]
    for plane in range(len(planes.frequency)):
        for name, values in columns.items():
            if np.isfinite(values[plane]):
                header.append(exact_card(f"{name}{plane + 1}", values[plane], _COMMENTS[name]), end=True)
    return tables


def _own_columns(header: fits.Header, hdus: fits.HDUList) -> dict[str, np.ndarray] | None:
    """What `write_planes` wrote for each plane; None if the file is not ours, or a part of that has been removed."""
    if not all(key in header for key in ("HVOXFMT", "NCHAN", "POLNAMES")):
        return None
    if header["HVOXFMT"] > 1:
        table = hdus["PLANES"].data if "PLANES" in hdus else None
        return None if table is None else {name: np.array(table[name], float) for name in table.names}
    numbers = range(1, header["NCHAN"] + 1)
    names = [name for name in _COMMENTS if name == "FREQ" or f"{name}1" in header]
    return {name: np.array([header.get(f"{name}{k}", np.nan) for k in numbers], float) for name in names}


def read_own_planes(header: fits.Header, hdus: fits.HDUList) -> Described | None:
    """The planes as we wrote them. Other software may since have cut them or put them in another order."""
    columns = _own_columns(header, hdus)
    if columns is None:
        return None
    planes = Planes(columns["FREQ"], tuple(header["POLNAMES"].split()), columns.get("BAND"))
    if "BEAMVARY" in header and all(key.upper() in columns for key in SHAPE_KEYS):
        beams = Beams.from_columns({name.lower(): values for name, values in columns.items()})
        if _agree_with_standard(beams, header, hdus):
            return Described(planes, beams)
    return Described(planes, read_standard_beams(header, hdus, len(planes.frequency)))


def _agree_with_standard(ours: Beams, header: fits.Header, hdus: fits.HDUList) -> bool:
    """Whether every major axis in the standard cards and table is one of ours, to the table's float32.

    Whoever smooths an image rewrites those, and leaves our own cards stale.
    """
    standard = [beams for beams in (_listed_beams(hdus), _single_beam(header, count=1)) if beams is not None]
    majors = (major for beams in standard for major in beams.shapes[:, 0])
    return all(np.isclose(major, ours.shapes[:, 0], rtol=1e-6, atol=0).any() for major in majors)


def _listed_beams(hdus: fits.HDUList) -> Beams | None:
    """Those of the first polarisation in the BEAMS table."""
    if "BEAMS" not in hdus or not set(_BEAM_UNITS) <= set(hdus["BEAMS"].columns.names):
        return None
    table = hdus["BEAMS"]
    rows = table.data[table.data["POL"] == table.data["POL"].min()] if "POL" in table.columns.names else table.data
    degrees = {name: conversion(table.columns[name].unit or unit, "deg") for name, unit in _BEAM_UNITS.items()}
    if None in degrees.values():
        raise ValueError("its BEAMS table has a unit that is not an angle")
    return Beams(np.column_stack([rows[name].astype(float) * factor for name, factor in degrees.items()]))


def _single_beam(header: fits.Header, count: int) -> Beams | None:
    shape = [header.get(key) for key in SHAPE_KEYS]
    if not all(isinstance(value, int | float) for value in shape):
        return None
    return Beams(np.tile(np.array(shape, float), (count, 1)))


def read_standard_beams(header: fits.Header, hdus: fits.HDUList, count: int) -> Beams | None:
    """From a BEAMS table that has these many planes, or else from BMAJ, BMIN and BPA."""
    listed = _listed_beams(hdus)
    return listed if listed is not None and len(listed.shapes) == count else _single_beam(header, count)
