"""A MeasurementSet's subtables: what its rows refer to. No TaQL is used here or elsewhere."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import basis, frame_axes, ra_dec
from rascil_hvox.io.atomic import PathLike

CORRELATIONS = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1))
# J2000 is taken for ICRS, as RASCIL and WSClean take it: radio positions are tied to ICRS calibrators.
_FRAMES = {"J2000": "icrs", "ICRS": "icrs", "B1950": "fk4", "GALACTIC": "galactic"}
_DIRECTION_CODES = dict(enumerate((
    "J2000", "JMEAN", "JTRUE", "APP", "B1950", "B1950_VLA", "BMEAN", "BTRUE", "GALACTIC", "HADEC", "AZEL", "AZELSW",
    "AZELGEO", "AZELSWGEO", "JNAT", "ECLIPTIC", "MECLIPTIC", "TECLIPTIC", "SUPERGAL", "ITRF", "TOPO", "ICRS",
)))  # fmt: skip


@contextmanager
def open_table(path: PathLike, subtable: str = "", writable: bool = False) -> Iterator[Any]:
    """casacore's errors come out as ValueError or OSError, with the path."""
    from casacore.tables import table

    name = os.path.abspath(path)
    if not os.path.exists(name):
        raise FileNotFoundError(f"there is no MeasurementSet {path}")
    if not os.path.isfile(os.path.join(name, "table.dat")):
        raise ValueError(f"{path} is not a MeasurementSet")
    if os.path.expandvars(name) != name or "::" in name:
        raise ValueError(f"casacore would read part of the path {name} as a variable or a subtable: rename it")
    if writable and not all(os.access(item, os.W_OK) for item in (name, os.path.join(name, "table.dat"))):
        raise PermissionError(f"{path} is read-only")
    try:
        with table(name, readonly=not writable, lockoptions="default" if writable else "usernoread", ack=False) as main:
            if not subtable:
                yield main
                return
            if subtable not in main.keywordnames():
                raise ValueError(f"{path} is not a MeasurementSet: it has no {subtable} table")
            with table(main.getkeyword(subtable), lockoptions="usernoread", ack=False) as opened:
                yield opened
    except RuntimeError as error:
        raise OSError(f"cannot {'write' if writable else 'read'} {path}: {' '.join(str(error).split())}") from None


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    centre: tuple[float, float]  # ICRS
    turn: np.ndarray | None  # from the UVW column to axes towards ICRS east and north, where they differ


def _check_row(table: Any, row: int, name: str) -> None:
    if not 0 <= row < table.nrows():
        raise ValueError(f"the data refer to row {row} of the {name} table, which has {table.nrows()} rows")


def read_band(path: PathLike, description: int) -> Band:
    with open_table(path, "DATA_DESCRIPTION") as table:
        _check_row(table, description, "DATA_DESCRIPTION")
        window, setup = table.getcell("SPECTRAL_WINDOW_ID", description), table.getcell("POLARIZATION_ID", description)
    with open_table(path, "SPECTRAL_WINDOW") as table:
        _check_row(table, window, "SPECTRAL_WINDOW")
        frequency, width = table.getcell("CHAN_FREQ", window), abs(table.getcell("CHAN_WIDTH", window))
    if not (np.isfinite(frequency) & (frequency > 0)).all():
        raise ValueError(f"spectral window {window} of {path} has frequencies that are not positive and finite")
    with open_table(path, "POLARIZATION") as table:
        _check_row(table, setup, "POLARIZATION")
        codes = table.getcell("CORR_TYPE", setup)
    return Band(frequency, width, tuple(CORRELATIONS.get(code, f"type{code}") for code in codes))


def _frame_name(table: Any, column: str, row: int) -> str:
    """The frame of a measure column, given once or row by row."""
    info = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in info:
        return str(info.get("Ref", "J2000")).upper()
    code = table.getcell(info["VarRefCol"], row)
    names = (
        dict(zip(info["TabRefCodes"], info["TabRefTypes"], strict=True)) if "TabRefCodes" in info else _DIRECTION_CODES
    )
    return str(code if isinstance(code, str) else names.get(code, f"code {code}")).upper()


def _uvw_turn(
    path: PathLike, stated: tuple[float, float], centre_frame: str, centre: tuple[float, float]
) -> np.ndarray | None:
    with open_table(path) as table:
        label = _frame_name(table, "UVW", 0)
    # Many files say ITRF, casacore's default, of what are J2000 coordinates.
    frame = "icrs" if label == "ITRF" else _FRAMES.get(label)
    if frame is None:
        raise ValueError(f"the UVW column of {path} is in the frame {label}; only {', '.join(_FRAMES)} can be imaged")
    if label == "ITRF" and _FRAMES[centre_frame] != "icrs":
        warnings.warn(
            f"{path} has a {centre_frame} phase centre and no sky frame for UVW; v is taken to point to J2000 north",
            stacklevel=2,
        )
    if frame == "icrs":
        return None
    # At the frame's own pole, north is defined only by the stated longitude.
    towards = basis(*stated)[1] @ frame_axes(frame) if frame == _FRAMES[centre_frame] else frame_axes(frame)[2]
    north = basis(*centre) @ towards
    sin, cos = north[:2] / math.hypot(*north[:2])
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def field_names(path: PathLike) -> list[str]:
    with open_table(path, "FIELD") as table:
        return list(table.getcol("NAME")) if table.nrows() else []


def read_field(path: PathLike, row: int) -> Field:
    with open_table(path, "FIELD") as table:
        _check_row(table, row, "FIELD")
        name = table.getcell("NAME", row)
        terms = table.getcell("PHASE_DIR", row)
        frame = _frame_name(table, "PHASE_DIR", row)
        in_degrees = "deg" in table.getcolkeywords("PHASE_DIR").get("QuantumUnits", [])
        # An id with no ephemeris attached is only a writer's default.
        ephemeris = "EPHEMERIS_ID" in table.colnames() and f"EPHEM{table.getcell('EPHEMERIS_ID', row)}_" in " ".join(
            os.listdir(table.name())
        )
    terms = np.reshape(np.radians(terms) if in_degrees else terms, (-1, 2))
    if frame not in _FRAMES:
        raise ValueError(
            f"field {row} of {path} has its phase centre in the frame {frame}; only {', '.join(_FRAMES)} can be imaged"
        )
    if ephemeris or terms[1:].any():
        raise ValueError(
            f"field {row} of {path} has a moving phase centre (an ephemeris or a polynomial), which cannot be imaged"
        )
    longitude, latitude = terms[0]
    if not (math.isfinite(longitude) and abs(latitude) <= math.pi / 2 + 1e-7):
        raise ValueError(f"field {row} of {path} has an impossible phase centre {terms[0]}")
    centre = ra_dec(SkyCoord(longitude, np.clip(latitude, -math.pi / 2, math.pi / 2), unit="rad", frame=_FRAMES[frame]))
    return Field(name, centre, _uvw_turn(path, (longitude, latitude), frame, centre))
