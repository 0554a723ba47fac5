"""The column that a prediction is for: how it is stored, and whether it may be written."""

import os
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.io.visibilities.data_units import DataUnit
from rascil_hvox.messages import warn

from .main_table import MeasurementSet, unit_of
from .opening import open_parts, open_table

_RESERVED = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "IMAGING_WEIGHT", "FLOAT_DATA", "FLAG_CATEGORY", "FLAG_ROW", "UVW2")
# These give back what was put, and have written it once they are flushed. Dysco, for one, does neither.
_EXACT_MANAGERS = ("StandardStMan", "IncrementalStMan", "StManAipsIO", "Tiled")


class Target(NamedTuple):
    """What is known of the column before it is written."""

    name: str
    exists: bool
    dtype: type
    unit: DataUnit
    is_exact: bool  # see _EXACT_MANAGERS
    is_plain: bool  # not a selection or a multi-MS
    is_covered: bool  # every row of the tables that hold it will be written


def _check_new_name(table: Any, name: str) -> None:
    for taken in (*table.colnames(), *_RESERVED):
        if taken.upper() == name.upper():
            raise ValueError(f"a new column {name} would be mistaken for {taken}: choose another name")


def _check_existing(part: Any, ms: MeasurementSet, name: str) -> None:
    if part.coldatatype(name) not in ("complex", "dcomplex") or part.isscalarcol(name):
        raise ValueError(f"column {name} of {ms.name} does not hold visibilities, and will not be replaced")
    fixed = tuple(np.ravel(part.getcoldesc(name).get("shape", [])).tolist())
    shapes = {(len(band.frequency), len(band.correlations)) for band in ms.bands.values()}
    if fixed and not part.isvarcol(name) and fixed not in shapes:
        raise ValueError(f"column {name} of {ms.name} has cells of shape {fixed}, unlike the data's: choose another")


def survey_column(table: Any, parts: list[Any], ms: MeasurementSet, name: str) -> Target:
    holders = [part for part in parts if name in part.colnames()]
    if holders and len(holders) < len(parts):
        raise ValueError(f"only some of the tables that make up {ms.name} have a column {name}: predict into each")
    for part in holders:
        _check_existing(part, ms, name)
    if not holders:
        _check_new_name(parts[0], name)
    return Target(
        name=name,
        exists=bool(holders),
        unit=unit_of(holders[0], name, ms.name) if holders else DataUnit(),
        dtype=np.complex128 if holders and holders[0].coldatatype(name) == "dcomplex" else np.complex64,
        is_exact=all(part.getdminfo(name)["TYPE"].startswith(_EXACT_MANAGERS) for part in holders),
        is_plain=[os.path.realpath(part.name()) for part in parts] == [os.path.realpath(table.name())],
        is_covered=sum(tally.rows for tally in ms.selection.tallies.values()) == sum(part.nrows() for part in parts),
    )


def find_target(ms: MeasurementSet, name: str) -> Target:
    """Refuses a column that could not take visibilities."""
    with open_table(ms.path) as table, open_parts(table) as parts:
        target = survey_column(table, parts, ms, name)
        if not target.exists and "DATA" in ms.columns and unit_of(table, "DATA", ms.name) != target.unit:
            warn(f"the new column {name} of {ms.name} will be in Jy, and DATA is not: convert one before you subtract")
        return target
