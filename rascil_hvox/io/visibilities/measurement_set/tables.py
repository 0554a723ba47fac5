"""A MeasurementSet's subtables: what its rows refer to."""

import math
import os
from typing import Any

import numpy as np

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import basis, frame_axes, icrs_of
from rascil_hvox.datamodels.units import conversion
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.visibilities.row_file import Field, SpectralWindow
from rascil_hvox.messages import warn

from .opening import open_table, text_in, texts

CORRELATIONS = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1))
# J2000 is taken for ICRS, as RASCIL and WSClean take it: radio positions are tied to ICRS calibrators.
_FRAMES = {"J2000": "icrs", "ICRS": "icrs", "B1950": "fk4", "GALACTIC": "galactic"}
_POLE_SLACK = 1e-7  # Radians: about what float32 adds to pi / 2.
_DIRECTION_CODES = dict(enumerate((
    "J2000", "JMEAN", "JTRUE", "APP", "B1950", "B1950_VLA", "BMEAN", "BTRUE", "GALACTIC", "HADEC", "AZEL", "AZELSW",
    "AZELGEO", "AZELSWGEO", "JNAT", "ECLIPTIC", "MECLIPTIC", "TECLIPTIC", "SUPERGAL", "ITRF", "TOPO", "ICRS",
)))  # fmt: skip


# casacore's codes for the frame of frequencies, and FITS's names. 0 is the rest frame, but more often was never set.
_SPECTRAL_FRAMES = dict(
    enumerate(("LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL"), 1)
)


def unit_factor(table: Any, column: str, unit: str) -> float:
    """The factor from a column's unit to `unit`. That must be the standard's, which is assumed if none is stated."""
    keywords = table.getcolkeywords(column)
    where = f"column {column} of {table.name()}"
    stated = {str(name).strip() for name in np.ravel(keywords.get("QuantumUnits", []))} - {""}
    if "VariableUnits" in keywords or len(stated) > 1:
        raise ValueError(f"{where} has several units, which is not supported")
    if not stated:
        return 1.0
    factor = conversion(stated.pop(), unit)
    if factor is None:
        raise ValueError(f"{where} is in {keywords['QuantumUnits'][0]!r}, which cannot be converted to {unit}")
    return factor


def _check_row(table: Any, row: int) -> None:
    if not 0 <= row < table.nrows():
        raise ValueError(f"the data refer to row {row} of the table {table.name()}, which has {table.nrows()} rows")


def read_window(path: PathLike, description: int, is_conjugated: bool) -> SpectralWindow:
    """Data that have the other antenna conjugated hold YX where they say XY."""
    with open_table(path, "DATA_DESCRIPTION") as table:
        _check_row(table, description)
        window = table.getcell("SPECTRAL_WINDOW_ID", description)
        setup = table.getcell("POLARIZATION_ID", description)
    with open_table(path, "SPECTRAL_WINDOW") as table:
        _check_row(table, window)
        frequency = table.getcell("CHAN_FREQ", window) * unit_factor(table, "CHAN_FREQ", "Hz")
        width = abs(table.getcell("CHAN_WIDTH", window)) * unit_factor(table, "CHAN_WIDTH", "Hz")
        frame = table.getcell("MEAS_FREQ_REF", window) if "MEAS_FREQ_REF" in table.colnames() else None
    if not (np.isfinite(frequency) & (frequency > 0)).all():
        raise ValueError(f"spectral window {window} of {path} has frequencies that are not positive and finite")
    with open_table(path, "POLARIZATION") as table:
        _check_row(table, setup)
        codes = table.getcell("CORR_TYPE", setup)
    names = [CORRELATIONS.get(code, f"type{code}") for code in codes]
    if is_conjugated:
        names = [name[::-1] if name in CORRELATIONS.values() else name for name in names]
    band = Band(frequency, width, tuple(names))
    return SpectralWindow(number=window, band=band, stored=len(frequency), specsys=_SPECTRAL_FRAMES.get(frame or 0))


def read_antennas(path: str, used: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows and columns of the antennas that have a name or are `used`."""
    with open_table(path, "ANTENNA") as table:
        if used.min() < 0 or used.max() >= table.nrows():
            raise ValueError(f"the data of {path} refer to antennas that are not among its {table.nrows()}")
        rows = np.union1d(np.flatnonzero([bool(name) for name in texts(table, "NAME")]), used)
        antennas = {}
        for key, column in ("names", "NAME"), ("mount", "MOUNT"), ("stations", "STATION"):
            antennas[key] = np.array(texts(table, column))[rows]
        for key, column in ("xyz", "POSITION"), ("diameter", "DISH_DIAMETER"), ("offset", "OFFSET"):
            antennas[key] = table.getcol(column)[rows] * unit_factor(table, column, "m")
    return rows, antennas


def frame_name(table: Any, column: str, row: int, default: str = "J2000") -> str:
    """The frame of a measure column, given once or row by row."""
    info = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in info:
        return str(info.get("Ref", default)).upper()
    code = table.getcell(info["VarRefCol"], row)
    names = _DIRECTION_CODES
    if "TabRefCodes" in info:
        names = dict(zip(info["TabRefCodes"], info["TabRefTypes"], strict=True))
    return str(code if isinstance(code, str) else names.get(code, f"code {code}")).upper()


def _uvw_turn(
    path: PathLike, stated: tuple[float, float], centre_frame: str, centre: tuple[float, float]
) -> np.ndarray | None:
    """`Field.turn`. `stated` is the phase centre in `centre_frame`, and `centre` is the same in ICRS."""
    with open_table(path) as table:
        label = frame_name(table, "UVW", 0)
    # Many files say ITRF, casacore's default, of what are J2000 coordinates.
    frame = "icrs" if label == "ITRF" else _FRAMES.get(label)
    if frame is None:
        raise ValueError(f"the UVW column of {path} is in the frame {label}; only {', '.join(_FRAMES)} can be imaged")
    if label == "ITRF" and _FRAMES[centre_frame] != "icrs":
        warn(f"{path} has a {centre_frame} phase centre and no sky frame for UVW; v is taken to point to J2000 north")
    if frame == "icrs":
        return None
    # At the frame's own pole, north is defined only by the stated longitude.
    towards = basis(*stated)[1] @ frame_axes(frame) if frame == _FRAMES[centre_frame] else frame_axes(frame)[2]
    north = basis(*centre) @ towards
    sin, cos = north[:2] / math.hypot(*north[:2])
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def field_names(path: PathLike) -> list[str]:
    with open_table(path, "FIELD") as table:
        return texts(table, "NAME")


def _pointing(table: Any, row: int) -> tuple[float, float] | None:
    """Rephasing moves PHASE_DIR, and leaves DELAY_DIR where the antennas pointed. Some writers leave it zero."""
    if not table.iscelldefined("DELAY_DIR", row):
        return None
    stated = table.getcell("DELAY_DIR", row).reshape(-1, 2)[:1]
    frame = frame_name(table, "DELAY_DIR", row)
    if not stated.any() or frame not in _FRAMES:
        return None
    if np.array_equal(stated, table.getcell("PHASE_DIR", row).reshape(-1, 2)):
        return None
    longitude, latitude = stated[0] * unit_factor(table, "DELAY_DIR", "rad")
    if not (math.isfinite(longitude) and abs(latitude) <= math.pi / 2):
        return None
    return icrs_of(longitude, latitude, _FRAMES[frame])


def _has_ephemeris(table: Any, row: int) -> bool:
    """An id with no ephemeris in the FIELD table's folder is only a writer's default."""
    if "EPHEMERIS_ID" not in table.colnames():
        return False
    prefix = f"EPHEM{table.getcell('EPHEMERIS_ID', row)}_"
    return any(prefix in name for name in os.listdir(table.name()))


def read_field(path: PathLike, row: int) -> Field:
    with open_table(path, "FIELD") as table:
        _check_row(table, row)
        name = text_in(table, "NAME", row)
        terms = table.getcell("PHASE_DIR", row).reshape(-1, 2) * unit_factor(table, "PHASE_DIR", "rad")
        frame = frame_name(table, "PHASE_DIR", row)
        pointing = _pointing(table, row) if "DELAY_DIR" in table.colnames() else None
        has_ephemeris = _has_ephemeris(table, row)
    if frame not in _FRAMES:
        raise ValueError(
            f"field {row} of {path} has its phase centre in the frame {frame}; only {', '.join(_FRAMES)} can be imaged"
        )
    if has_ephemeris or terms[1:].any():
        raise ValueError(
            f"field {row} of {path} has a moving phase centre (an ephemeris or a polynomial), which cannot be imaged"
        )
    longitude, latitude = terms[0]
    if not (math.isfinite(longitude) and abs(latitude) <= math.pi / 2 + _POLE_SLACK):
        raise ValueError(f"field {row} of {path} has an impossible phase centre {terms[0]}")
    centre = icrs_of(longitude, np.clip(latitude, -math.pi / 2, math.pi / 2), _FRAMES[frame])
    turn = _uvw_turn(path, stated=(longitude, latitude), centre_frame=frame, centre=centre)
    return Field(name=name, centre=centre, pointing=pointing, radesys="FK5" if frame == "J2000" else None, turn=turn)
