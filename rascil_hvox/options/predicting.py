"""What is predicted, and where it is written."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .data import FIELDS, FieldChoice
from .kinds import SKY_FRAME, TEXT, Kind, choice
from .record import Record, option


def _column_name(name: str, value: Any) -> str:
    if not (isinstance(value, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", value)):
        raise ValueError(f"{name}= must be a name of letters, digits and underscores, not {value!r}")
    return value


@dataclass(frozen=True, eq=False)
class ModelReading(Record):
    model_unit: str | None = option(
        None,
        choice("Jy/pixel", "Jy/sr", "K"),
        "Take every image among the models to be in this unit, whatever it says.",
    )
    model_column: Sequence[str | int] | str | int | None = option(
        None,
        Kind("str, int or a list of them", {"action": "append", "metavar": "NAME"}),
        "The columns to read, if the model is a HEALPix file with several.",
    )


@dataclass(frozen=True, eq=False)
class PredictOptions(ModelReading):
    column: str = option(
        "MODEL_DATA",
        TEXT._replace(check=_column_name),
        "The column to write. Replacing an existing one other than MODEL_DATA needs overwrite=True as well.",
    )
    field: FieldChoice = option(
        "all",
        FIELDS,
        "The fields, by number or name. Others keep their values; in a new column they get zeros, or DATA if it is "
        "CORRECTED_DATA.",
    )
    frame: str | None = option(None, SKY_FRAME, "The frame of a HEALPix model that does not state one.")
