"""Gives the columns of a source list their meanings."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.messages import near_miss, warn

from .positions import parse_dec, parse_ra
from .table import LineError, Row, Table, has_format_line

Value = TypeVar("Value")
_KNOWN = (
    "Name Type Patch Ra Dec I Q U V ReferenceFrequency SpectralIndex LogarithmicSI MajorAxis MinorAxis Orientation "
    "OrientationIsAbsolute RotationMeasure PolarizedFraction PolarizationAngle RefType Category Dummy"
)
_COLUMNS = {name.lower(): name for name in _KNOWN.split()}
_UNSUPPORTED = re.compile(r"(ra|dec)[hdms]|referencewavelength|spectralindex(degree|:\d+)")
_SUFFIXES = (".txt", ".skymodel", ".sky", ".bbs")
_TRUTHS = {"true": True, "t": True, "1": True, "yes": True, "false": False, "f": False, "0": False, "no": False}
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
    return [_number(term) for term in re.split(r"[,;\s]+", text.strip("[] ")) if term]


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


def _source(row: Row) -> dict[str, Any]:
    """The fields of a `SourceList`."""
    is_gaussian = _cell(row, "Type", _one_of("POINT", "GAUSSIAN"), default="POINT") == "GAUSSIAN"
    _cell(row, "RefType", _one_of("J2000", "ICRS"), default="J2000")  # Only to refuse any other frame.
    position = {"ra": _cell(row, "Ra", parse_ra), "dec": _cell(row, "Dec", parse_dec)}
    stokes = [_cell(row, "I", _number), *(_cell(row, name, _number, 0.0) for name in "QUV")]
    terms: list[float] = _cell(row, "SpectralIndex", _numbers, [])
    rotation_measure = _cell(row, "RotationMeasure", _number, 0.0)
    fraction = _cell(row, "PolarizedFraction", _number, 0.0)
    if rotation_measure and not fraction and (stokes[1] or stokes[2]):
        raise LineError(row.number, "a RotationMeasure needs PolarizedFraction and PolarizationAngle, not Q and U")
    return position | {
        "major": _cell(row, "MajorAxis", _width) if is_gaussian else 0.0,
        "minor": _cell(row, "MinorAxis", _width) if is_gaussian else 0.0,
        "orientation": math.radians(_cell(row, "Orientation", _number, 0.0)),
        "is_from_north": _cell(row, "OrientationIsAbsolute", _truth, True),
        "stokes": stokes,
        "reference": _cell(row, "ReferenceFrequency", _frequency) if any(terms) else 1.0,
        "terms": terms,
        "is_logarithmic": _cell(row, "LogarithmicSI", _truth, True),
        "polarised_fraction": fraction,
        "polarisation_angle": _cell(row, "PolarizationAngle", _number, 0.0),
        "rotation_measure": rotation_measure,
    }


def _check_columns(table: Table) -> None:
    keys = [name.lower() for name in table.names]
    for name, key in zip(table.names, keys, strict=True):
        if key in _COLUMNS and key != "dummy" and keys.count(key) > 1:
            raise LineError(table.format_number, f"the column {name} is named twice")
        if key in _COLUMNS or not key:
            continue
        if _UNSUPPORTED.fullmatch(key):
            raise LineError(table.format_number, f"the column {name} is not supported")
        likely = near_miss(key, _COLUMNS.keys() - set(keys))
        if likely:
            raise LineError(table.format_number, f"unknown column {name}; did you mean {_COLUMNS[likely]}?")
        warn(f"the source list's column {name} is not known, and is ignored")


def _is_patch(row: Row) -> bool:
    """Whether the row only declares a patch, and is no source."""
    return "patch" in row.cells and "name" not in row.cells and not _cell(row, "I", _number, 0.0)


def read_source_list(path: PathLike) -> SourceList:
    try:
        table = Table(path)
        _check_columns(table)
        sources = [_source(row) for row in table.rows() if not _is_patch(row)]
        if not sources:
            raise ValueError("it lists no sources")
    except ValueError as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None
    most_terms = max(len(source["terms"]) for source in sources)
    for source in sources:
        source["terms"] += [0.0] * (most_terms - len(source["terms"]))
    return SourceList(
        **{field.name: np.array([source[field.name] for source in sources]) for field in fields(SourceList)}
    )
