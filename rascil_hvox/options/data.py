"""Which of an input's data are wanted."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .kinds import TEXT, Kind, choice
from .record import Record, option

FieldChoice = int | str | Sequence[int | str] | None
WindowChoice = int | Sequence[int] | None
RangeChoice = Sequence[int] | None


def _as_indices(values: Any) -> Any:
    """As an array; or None, unless all are whole numbers from 0 up."""
    import numpy as np

    array = np.array(values, object)
    return array if all(isinstance(value, numbers.Integral) and int(value) >= 0 for value in array.ravel()) else None


def _windows(name: str, value: Any) -> Any:
    indices = _as_indices(value)
    if indices is None or not indices.size:
        raise ValueError(f"{name}= takes the numbers of spectral windows, from 0, not {value!r}")
    return value


def _range(name: str, value: Any) -> Any:
    indices = _as_indices(value)
    if indices is None or indices.shape != (2,) or indices[0] >= indices[1]:
        raise ValueError(f"{name}= takes the first index, from 0, and one beyond the last, not {value!r}")
    return value


FIELDS = Kind("int, str or a list of them", {"action": "append", "metavar": "N"})
_WINDOWS = Kind("int or list of int", {"type": int, "action": "append", "metavar": "N"}, _windows)
_RANGE = Kind("(int, int)", {"type": int, "nargs": 2, "metavar": ("FIRST", "STOP")}, _range)


@dataclass(frozen=True, eq=False)
class DataChoice(Record):
    field: FieldChoice = option(
        None, FIELDS, 'The fields, by number or name, or "all". A file with several fields needs it.'
    )
    data_column: str | None = option(
        None, TEXT, "Of a MeasurementSet. By default CORRECTED_DATA if it exists, or else DATA."
    )
    weight_column: str | None = option(
        None,
        choice("WEIGHT", "WEIGHT_SPECTRUM"),
        "Of a MeasurementSet. By default WEIGHT_SPECTRUM where it has values, or else WEIGHT.",
    )
    spw: WindowChoice = option(None, _WINDOWS, "The spectral windows of a file, counted from 0; by default all.")
    channel_range: RangeChoice = option(
        None,
        _RANGE,
        "The first channel of each window, counted from 0 in the file's order, and the one after the last.",
    )
    time_range: RangeChoice = option(
        None, _RANGE, "The first of each input's distinct times, counted from 0, and the one after the last."
    )
