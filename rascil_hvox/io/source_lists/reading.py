"""Gives the columns of a source list their meanings."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT
from rascil_hvox.datamodels.sources import ShapeFrame, SourceList
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.messages import log, near_miss, warn

from .columns import KNOWN, POSITIONS, SPELLINGS, unquoted
from .positions import from_sexagesimal, parse_dec, parse_ra
from .table import LineError, Row, Table, has_format_line

Value = TypeVar("Value")
_OBSOLETE = re.compile(r"spectralindex(degree|:\d+)")
_WSCLEAN_NAME = re.compile(r"s\d+c\d+")  # its scale and its number
# This package once saved Gaussians without OrientationIsAbsolute. Its names and its digits tell those rows from others.
_OWN_NAME = re.compile(r"c\d+")
_OWN_RA = re.compile(r"\d\d:\d\d:\d\d\.\d{7}")
_SUFFIXES = (".txt", ".skymodel", ".sky", ".bbs")
_TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1"], True) | dict.fromkeys(["false", "f", "no", "n", "0"], False)
_ARCSEC = math.radians(1 / 3600)
# A FWHM. The visibilities' formula leaves out a Gaussian's value at its antipode, which is negligible up to this.
_WIDEST = math.radians(30)
_LOWEST_REFERENCE = 1e5  # Hz. A lower number was probably meant as MHz. Arbitrary.


def is_source_list(path: PathLike) -> bool:
    return os.path.isfile(path) and (os.fspath(path).lower().endswith(_SUFFIXES) or has_format_line(path))


def _number(text: str) -> float:
    try:
        value = float(text.replace("_", "?"))  # Python alone would read 1_0 as 10.
    except ValueError:
        raise ValueError("must be a number") from None
    if not math.isfinite(value):
        raise ValueError("must be finite")
    return value


def _numbers(text: str) -> list[float]:
    if text.startswith("[") != text.endswith("]"):
        raise ValueError("must be like [-0.7, 0.1]")
    inside = text.strip("[]").strip()
    terms = re.split(r"\s*[,;]\s*|\s+", inside) if inside else []
    return [_number(unquoted(term) or "0") for term in terms]  # An empty term keeps its place.


def _truth(text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise ValueError("must be true or false")
    return _TRUTHS[text.lower()]


def _width(text: str) -> float:
    width = _number(text) * _ARCSEC
    if not 0 <= width <= _WIDEST:
        raise ValueError(f"must be from 0 to {_WIDEST / _ARCSEC:.0f} arcseconds")
    return width


def _frequency(text: str) -> float:
    if _number(text) < _LOWEST_REFERENCE:
        raise ValueError("must be a frequency in Hz")
    return _number(text)


def _one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.upper() not in choices:
            raise ValueError(f"must be {' or '.join(choices)}")
        return text.upper()

    return parse


def _cell(row: Row, name: str, parse: Callable[[str], Value], default: Value | None = None) -> Value:
    """A cell's value. An empty one is an error, unless there is a default."""
    text = row.cells.get(name.lower())
    if text is None:
        if default is None:
            raise LineError(row.number, f"{name} is missing")
        return default
    try:
        return parse(text)
    except ValueError as error:
        raise LineError(row.number, f"{name} {error}, and is {text!r}") from None


def _coordinate(row: Row, name: str, parse: Callable[[str], float]) -> float:
    """Ra or Dec, from one column, or from those of its hours or degrees, its minutes and its seconds."""
    units = [unit for unit in "hd" if name.lower() + unit in row.cells]
    if not units:
        return _cell(row, name, parse)
    whole = _cell(row, name + units[0], _number)
    minutes, seconds = (_cell(row, name + part, _number, 0.0) for part in "ms")
    try:
        radians = from_sexagesimal(whole, minutes, seconds, degrees_per_unit=15 if units[0] == "h" else 1)
        return parse(f"{radians!r}rad")  # It checks the range.
    except ValueError as error:
        raise LineError(row.number, f"{name} {error}") from None


def _frame(row: Row) -> ShapeFrame:
    if "orientationisabsolute" in row.cells:
        return ShapeFrame.SPHERE if _cell(row, "OrientationIsAbsolute", _truth) else ShapeFrame.UV_PLANE
    name = row.cells.get("name", "")
    if _OWN_NAME.fullmatch(name) and _OWN_RA.fullmatch(row.cells.get("ra", "")):
        return ShapeFrame.SPHERE
    return ShapeFrame.IMAGE_PLANE if _WSCLEAN_NAME.match(name) else ShapeFrame.UNSTATED


def _shape(row: Row) -> dict[str, Any]:
    if _cell(row, "Type", _one_of("POINT", "GAUSSIAN"), default="POINT") == "POINT":
        return {"major": 0.0, "minor": 0.0, "orientation": 0.0, "frame": ShapeFrame.SPHERE}
    return {
        "major": _cell(row, "MajorAxis", _width),
        "minor": _cell(row, "MinorAxis", _width),
        "orientation": math.radians(_cell(row, "Orientation", _number, 0.0)),
        "frame": _frame(row),
    }


def _polarisation_from_q_and_u(row: Row, source: dict[str, Any]) -> dict[str, float]:
    """With a rotation measure, Q and U hold at ReferenceWavelength, or else at ReferenceFrequency."""
    i, q, u, _ = source["stokes"]
    rotation_measure = source["rotation_measure"]
    if "referencewavelength" in row.cells:
        wavelength = _cell(row, "ReferenceWavelength", _number)
        if any(source["terms"]):
            if wavelength <= 0:
                raise LineError(row.number, "ReferenceWavelength must be above 0 for a source with a SpectralIndex")
            i = _listed([source]).spectra(np.array([SPEED_OF_LIGHT / wavelength]))[0, 0, 0]
    else:
        wavelength = SPEED_OF_LIGHT / _cell(row, "ReferenceFrequency", _frequency) if rotation_measure else 0.0
    if not i:
        if rotation_measure:
            raise LineError(row.number, "a RotationMeasure turns a fraction of I, and I is 0")
        return {}
    return {
        "polarised_fraction": math.hypot(q, u) / i,
        "polarisation_angle": math.atan2(u, q) / 2 - rotation_measure * wavelength**2,
    }


def _source(row: Row) -> dict[str, Any]:
    """The fields of a `SourceList`."""
    _cell(row, "RefType", _one_of("J2000", "ICRS"), default="J2000")  # Only to refuse any other frame.
    terms: list[float] = _cell(row, "SpectralIndex", _numbers, [])
    source = {
        "ra": _coordinate(row, "Ra", parse_ra),
        "dec": _coordinate(row, "Dec", parse_dec),
        "stokes": [_cell(row, "I", _number), *(_cell(row, name, _number, 0.0) for name in "QUV")],
        "reference": _cell(row, "ReferenceFrequency", _frequency) if any(terms) else 1.0,
        "terms": terms,
        "is_logarithmic": _cell(row, "LogarithmicSI", _truth, True),
        "polarised_fraction": _cell(row, "PolarizedFraction", _number, 0.0),
        "polarisation_angle": _cell(row, "PolarizationAngle", _number, 0.0),
        "rotation_measure": _cell(row, "RotationMeasure", _number, 0.0),
        **_shape(row),
    }
    if source["polarised_fraction"]:
        if _cell(row, "ReferenceWavelength", _number, 0.0):
            raise LineError(row.number, "PolarizationAngle holds at wavelength 0, so ReferenceWavelength must be 0")
    elif "rotationmeasure" in row.cells and any(source["stokes"][1:3]):
        source |= _polarisation_from_q_and_u(row, source)
    return source


def _listed(sources: list[dict[str, Any]]) -> SourceList:
    if not sources:
        none = np.zeros(0)
        return SourceList.of_round(none, none, widths=none, coefficients=np.zeros((0, 1)), reference=1.0)
    most_terms = max(len(source["terms"]) for source in sources)
    padded = [source | {"terms": source["terms"] + [0.0] * (most_terms - len(source["terms"]))} for source in sources]
    return SourceList(
        **{field.name: np.array([source[field.name] for source in padded]) for field in fields(SourceList)}
    )


def _check_columns(table: Table) -> None:
    keys = [column.key for column in table.columns]
    for column in table.columns:
        if column.key in KNOWN and column.key != "dummy" and keys.count(column.key) > 1:
            raise LineError(table.format_number, f"the column {column.name} is named twice")
        if column.key in KNOWN or not column.key:
            continue
        if _OBSOLETE.fullmatch(column.key):
            raise LineError(table.format_number, f"the column {column.name} is obsolete: use SpectralIndex, as [a, b]")
        likely = near_miss(column.key, SPELLINGS.keys() - set(keys))
        if likely:
            raise LineError(table.format_number, f"unknown column {column.name}; did you mean {SPELLINGS[likely]}?")
        warn(f"the source list's column {column.name} is not known, and is ignored")
    for name in "ra", "dec":
        given = [key for key in keys if key in POSITIONS and key.startswith(name)]
        if (name in given and len(given) > 1) or {name + "h", name + "d"} <= set(given):
            raise LineError(table.format_number, f"the columns {', '.join(given)} give one coordinate twice")


def _source_rows(table: Table) -> list[Row]:
    """Without those that only declare a patch, whose I is the patch's brightness and no source."""
    has_names = any(column.key == "name" for column in table.columns)
    sources: list[Row] = []
    patches: list[Row] = []
    for row in table.rows():
        is_patch = "patch" in row.cells and "name" not in row.cells and (has_names or not _cell(row, "I", _number, 0.0))
        (patches if is_patch else sources).append(row)
    filled = {row.cells.get("patch") for row in sources}
    lost = [row for row in patches if row.cells["patch"] not in filled and _cell(row, "I", _number, 0.0)]
    if lost:
        warn(
            f"line {lost[0].number} of the source list has a flux but no Name, so it only declares the patch "
            f"{lost[0].cells['patch']}, which has no sources: if it is a source, name it"
        )
    return sources


def _warn_of_unused_q_and_u(rows: list[Row]) -> None:
    for row in rows:
        if _cell(row, "PolarizedFraction", _number, 0.0) and any(_cell(row, name, _number, 0.0) for name in "QU"):
            warn(f"on line {row.number} of the source list, PolarizedFraction replaces Q and U: give one or the other")
            return


def read_source_list(path: PathLike) -> SourceList:
    try:
        table = Table(path)
        _check_columns(table)
        rows = _source_rows(table)
        sources = _listed([_source(row) for row in rows])
    except ValueError as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None
    _warn_of_unused_q_and_u(rows)
    if not rows:
        log.info("%s lists no sources, so it predicts nothing", os.fspath(path))
    return sources
